"""Guide stars, shifts and fine detail in plain arrays, whose truth is known."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift, uniform_filter1d

from cdash_plans import find_guide_stars, scan_image
from cdash_plans.imaging.mosaic import blend, cut_into_patches, tile_around
from cdash_plans.scanning.comparison import find_shift, fine_detail

PIXEL = 0.4
Y, X = (np.mgrid[:200, :240] - np.array([99.5, 119.5])[:, None, None]) * PIXEL


def spot(y, x, height, sigma=0.6):
    return height * np.exp(-((Y - y) ** 2 + (X - x) ** 2) / (2 * sigma**2))


def counted(mean, seed=0):
    return np.random.default_rng(seed).poisson(mean).astype(np.uint16)


def texture(seed, side=64):
    return np.maximum(gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 2), 0)


def test_small_bright_spots_come_first_and_a_hot_pixel_is_no_star():
    soma = gaussian_filter(400.0 * (np.hypot(Y + 20, X + 25) < 8), 1)
    dendrite = 300 * np.exp(-((Y - 30) ** 2) / 0.5)
    image = counted(20 + soma + dendrite + spot(10, -30, 300) + spot(-12, 18, 200))
    image[100, 120] = 30_000
    stars = find_guide_stars(image, PIXEL, count=50)
    assert np.allclose(stars[:2], [(10, -30), (-12, 18)], atol=PIXEL)
    assert all(np.hypot(y + 20, x + 25) < 9 or abs(y - 30) < 1 for y, x in stars[2:])


@pytest.mark.parametrize(("clip", "saturation"), [(4095, None), (3000, None), (9999, 2500)])
def test_a_saturated_spot_is_no_star(clip, saturation):
    image = np.minimum(counted(20 + spot(5, 5, 8000) + spot(-20, 10, 300)), clip)
    stars = find_guide_stars(image, PIXEL, saturation=saturation)
    assert np.allclose(stars, [(-20, 10)], atol=PIXEL)


@pytest.mark.parametrize("mean", [0, 0.3, 5, 1000])
def test_noise_has_no_stars(mean):
    assert find_guide_stars(counted(np.full(Y.shape, mean)), PIXEL) == []


def test_an_offset_and_unknown_pixels_change_nothing():
    image = counted(5 + spot(10, -30, 60)) - 32768.0
    image[:20] = np.nan
    assert np.allclose(find_guide_stars(image, PIXEL), [(10, -30)], atol=PIXEL)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.zeros((3, 9, 9)), 1), "one plane"),
        ((np.zeros((9, 9)),), "pixel_size"),
        (("image.tif", 1), "2D array"),
        ((np.zeros((9, 9)), 1, 0), "count"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        find_guide_stars(*arguments)


def test_the_stars_of_a_scan_are_places_of_the_scanner(scope):
    rig = scope(sample="beads", aberration=0)
    image = rig(scan_image, scanner=rig.scanner, size=24, pixel_size=0.4, center=[20, -10])
    stars = find_guide_stars(image)
    assert len(stars) == 5
    assert all(np.hypot(*(rig.specimen.beads - star).T).min() < 0.8 for star in stars)


@pytest.mark.parametrize("moved", [(0, 0), (2.3, -0.6), (-14.5, 11.2)])
def test_a_shift_is_found_between_a_dim_blurred_image_and_a_sharp_one(moved):
    scene = texture(1, 128)
    blurred = counted(5 + 100 * gaussian_filter(scene, 1.5))[32:96, 32:96]
    sharp = counted(5 + 500 * shift(scene, moved, order=1), 1)[32:96, 32:96]
    assert find_shift(blurred + 900.0, sharp + 900.0) == pytest.approx(moved, abs=0.4)


def test_no_shift_is_found_without_common_structure():
    noise = counted(np.full((64, 64), 50)).astype(float)
    assert find_shift(noise, 100 * texture(1)) is None
    assert find_shift(np.ones((64, 64)), np.ones((64, 64))) is None


@pytest.mark.parametrize("smoothing", [1, 3])
def test_fine_detail_leaves_out_noise_and_glow_and_knows_its_error(smoothing):
    def seen(image):
        return fine_detail(uniform_filter1d(image.astype(float), smoothing, axis=1))

    scene = 40 * texture(2)
    true = seen(scene).power
    powers, errors = np.transpose([seen(counted(scene + 100, seed)) for seed in range(100)])
    assert powers.mean() == pytest.approx(true, abs=4 * powers.std() / 10)
    assert errors.mean() == pytest.approx(powers.std(), rel=0.35)


def test_shifted_patches_of_unequal_brightness_blend_without_a_seam():
    scene = 0.2 + texture(3, 140)
    reference, tiles = scene[10:130, 10:130], []
    for (row, column), patch in cut_into_patches((120, 120), 2).items():
        rows, columns = tile_around(patch, (120, 120), [2, 2])
        seen = np.roll(scene, (3 * row - 2, 4 * column), (0, 1))[10:130, 10:130]
        tiles.append((rows.start, columns.start, (2 + 2 * column) * seen[rows, columns]))
    mosaic = blend(reference, tiles)
    assert np.isfinite(mosaic).all()
    gain = (mosaic / reference)[4:-4, 4:-4]
    assert gain[:, 0] == pytest.approx(2) and gain[:, -1] == pytest.approx(4)
    assert np.abs(np.diff(gain, axis=1)).max() < 0.2
