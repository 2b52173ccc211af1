import numpy as np
import pytest
import tifffile
from bluesky.utils import FailedStatus
from interrupting import run_interrupted
from ophyd.sim import SynAxis
from ophyd.utils import LimitError
from scipy.ndimage import map_coordinates

from cdash_plans import (
    Wavefront,
    apply_correction,
    cdash,
    correct_patches,
    load_correction,
    load_image,
    scan_image,
    write_tiff,
)
from cdash_plans.correction.prefixes import stream_prefixes
from devices import SoftPhotodiode, SoftPMT
from sim_devices import DetectorDefects, Sample


def test_a_clear_image_shows_the_beads_where_they_are(scope):
    rig = scope(sample="beads", aberration=0)
    image = rig(scan_image, *rig.galvos, size=[10, 16], pixel_size=1, center=[3, -5])
    assert (image.uncorrected.shape, image.corrected) == ((10, 16), None)
    where = np.array(np.meshgrid(image.y, image.x, indexing="ij")) / rig.specimen.pixel
    dye = map_coordinates(rig.specimen.dye, where + len(rig.specimen.dye) // 2, order=1)
    assert np.corrcoef(dye.ravel(), image.uncorrected.ravel())[0, 1] > 0.95
    assert [galvo.position for galvo in rig.galvos] == [0, 0]


def test_an_image_says_what_it_could_not_allow_for(scope):
    rig = scope(detectors=DetectorDefects(pmt_polarity=-1))
    field = {"size": 2, "pixel_size": 1, "correction": Wavefront.uniform()}

    def remarks(**options):
        rig(scan_image, *rig.galvos, **field, **options)
        return [words in rig.record.stop["reason"] for words in ("is negative", "not scaled")]

    assert remarks() == [False, False]
    assert remarks(compare=False) == [True, False]
    assert remarks(photodiode=None) == [False, True]


def test_a_correction_holds_only_within_the_isoplanatic_patch(scope):
    rig = scope()
    correction = rig(cdash, num_modes=50)
    corrected = rig.signal_at_unit_power
    image = rig(scan_image, *rig.galvos, size=[5, 55], pixel_size=5, correction=correction)
    (gain,) = image.corrected / image.uncorrected
    assert gain[5] == pytest.approx(correction.enhancement, rel=0.15)
    assert max(gain[0], gain[-1]) < gain[5] / 4
    assert rig.signal_at_unit_power == pytest.approx(corrected)


def test_patches_brighten_the_whole_field_and_keep_the_beads_in_line(scope, RE):
    rig = scope(sample=Sample("beads", footprint=150))
    field = {"size": [6, 30], "pixel_size": 1}
    options = {"patches": [1, 3], "num_modes": 50, "strategy": "plain"}
    stitched = rig(correct_patches, *rig.galvos, **field, **options)
    record = rig.record
    assert record.column("patches", "started_from").tolist() == ["", *["patch_0_1_"] * 2]
    assert np.array_equal(load_image(record).corrected, stitched.corrected)
    central = load_correction(record, stream_prefix="patch_0_1_")
    for x, prefix in ((-12, "patch_0_0_"), (1, "patch_0_1_"), (99, "patch_0_2_")):
        RE(apply_correction(rig.slm, record, at=(0, x)))
        expected = load_correction(record, stream_prefix=prefix).kept
        assert np.array_equal(rig.slm.frame, rig.slm.encode(expected))
    with pytest.raises(ValueError, match=r"at must be \(y, x\)"):
        RE(apply_correction(rig.slm, record, at=(0, 0, 0)))
    single = rig(scan_image, *rig.galvos, **field, correction=central, compare=False)
    assert single.uncorrected is None
    for side in (np.s_[:, :6], np.s_[:, -6:]):
        assert stitched.corrected[side].max() > 8 * stitched.uncorrected[side].max()
        assert stitched.corrected[side].max() > 2 * single.corrected[side].max()
        pair = stitched.corrected[side].ravel(), single.corrected[side].ravel()
        assert np.corrcoef(*pair)[0, 1] > 0.7


def test_a_patch_without_a_guide_keeps_its_neighbours_correction(scope):
    rig = scope(sample="bead", aberration=1)
    options = {"size": [4, 60], "pixel_size": 2, "patches": [1, 3], "num_modes": 13}
    image = rig(correct_patches, *rig.galvos, **options)
    verdicts = rig.record.column("patches", "verdict").tolist()
    assert verdicts == ["corrected", "no guide star", "no guide star"]
    assert stream_prefixes(rig.record) == ["patch_0_1_"]
    assert np.isfinite(image.corrected).all()
    assert rig.record.stop["reason"].startswith("Kept the correction in 1 of 3 patches.")


def test_the_pixels_before_a_fault_are_kept_with_their_raw_readings(scope):
    rig = scope()
    rig.pmt = SoftPMT(iter([5.0, 6.0, 7.0]).__next__)
    with pytest.raises(FailedStatus):
        rig(scan_image, *rig.galvos, size=2, pixel_size=1, photodiode=None)
    (row,) = rig.record.rows("primary")
    for pixels in (load_image(rig.record).uncorrected, row["pmt"]):
        assert np.array_equal(pixels, [[5, 6], [7, np.nan]], equal_nan=True)


def test_any_positioners_scan_and_pauses_leave_no_mark(scope, RE):
    rig, y, x = scope(), SynAxis(name="y", delay=0.001), SynAxis(name="x")
    pmt = SoftPMT(lambda: (100 * y.position + x.position) * rig.laser.shutter.get(), dwell=0.002)
    plan = scan_image(pmt, rig.slm, y, x, size=8, pixel_size=1, laser=rig.laser)
    image, count = run_interrupted(RE, plan, seed=2, gap=0.03)
    assert count > 3
    assert np.array_equal(image.uncorrected, 100 * image.y[:, None] + image.x)
    assert image.pixel_micrometres == 1000  # SynAxis moves in mm.


def test_pixels_are_scaled_to_one_power_and_bad_ones_are_counted(scope):
    rig, powers, counts = scope(), iter([2.0, 1.0, 0.0, 4.0]), iter([40.0, 10.0, 0.0, 160.0])
    pmt, photodiode = SoftPMT(counts.__next__, saturation=100), SoftPhotodiode(powers.__next__)
    rig.pmt = pmt
    image = rig(scan_image, *rig.galvos, size=2, pixel_size=1, photodiode=photodiode)
    assert np.array_equal(image.uncorrected, [[40, 40], [np.nan, 40]], equal_nan=True)
    assert rig.record.stop["reason"] == "1 pixels saturated the PMT. 1 pixels had no light."


@pytest.mark.parametrize(("scale", "micrometres"), [(None, 0.4), (25, 10)])
def test_tiff_holds_both_images_and_the_pixel_size(scope, tmp_path, scale, micrometres):
    rig = scope()
    correction = rig(cdash, num_modes=5, num_iterations=1)
    options = {"size": [0.8, 1.2], "pixel_size": 0.4, "correction": correction, "scale": scale}
    image = rig(scan_image, *rig.galvos, **options)
    write_tiff(rig.runs[-1], tmp_path / "image.tif")
    with tifffile.TiffFile(tmp_path / "image.tif") as tiff:
        assert np.allclose(tiff.asarray(), [image.uncorrected, image.corrected])
        assert tiff.pages[0].resolution == pytest.approx((1 / micrometres,) * 2)
        assert tiff.imagej_metadata["unit"] == "um"
        assert tiff.imagej_metadata["Labels"] == ["uncorrected", "corrected"]


@pytest.mark.parametrize("options", [{"md": {"time": 1}}, {"pixel_size": 0}])
def test_a_refused_image_leaves_the_slm_alone(scope, options):
    rig = scope()
    options = {"size": 4, "pixel_size": 1, "correction": Wavefront.uniform({4: 1})} | options
    frames = rig.slm.frame_count.get()
    with pytest.raises(ValueError, match=r"time|pixel_size"):
        rig(scan_image, *rig.galvos, **options)
    assert rig.slm.frame_count.get() == frames


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"size": 200}, LimitError, "outside the limits"),
        ({"pixel_size": 0}, ValueError, "pixel_size"),
        ({"pixel_size": 1e-9}, ValueError, "size / pixel_size"),
        ({"center": 3}, ValueError, "center"),
        ({"patches": 11}, ValueError, "patches"),
        ({"pixel_size": 10 / 4096, "patches": 4096}, ValueError, "patches .* 1 to 32"),
        ({"center": range(10**12)}, ValueError, "center"),
        ({"num_modes": 2000, "strategy": "plain"}, ValueError, "iris"),
    ],
)
def test_bad_arguments_move_nothing(scope, options, error, message):
    rig = scope()
    with pytest.raises(error, match=message):
        rig(correct_patches, *rig.galvos, **{"size": 10, "pixel_size": 1, "num_modes": 9} | options)
    assert (rig.runs, rig.truth.get().dose, rig.galvo_x.position) == ([], 0, 0)
