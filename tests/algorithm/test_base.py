import json

import numpy as np
import plain
import pytest

from cdash_plans.algorithm import (
    Optimiser,
    PhaseMap,
    PhaseStep,
    Settings,
    Wavefront,
    Zernike,
    mode_frequencies,
)
from cdash_plans.algorithm.base import base_cycles, next_order_share
from cdash_plans.algorithm.wavefront import as_base
from devices import FlatnessMap
from devices.hologram import Encoder, Encoding

SIZE = 120
Y, X = (2 * np.indices((SIZE, SIZE)) - (SIZE - 1)) / SIZE
R2 = X**2 + Y**2
PUPIL = R2 <= 1


def speckle(seed, phase_only=False, **more):
    weights = np.random.default_rng(seed).normal(size=(13, 2)) @ [1, 1j]
    return Wavefront(mode_frequencies(13), weights, phase_only, **more)


BASES = {
    "zernike": Zernike({4: 0.8, 7: -0.5}),
    "map": PhaseMap(np.angle(np.exp(4j * (X * Y + X)))[::2, ::3]),
    "correction": speckle(7, base=Zernike([0, 0.3])),
}


@pytest.mark.parametrize(
    ("index", "closed_form"),
    [
        (1, 1),
        (2, 2 * X),
        (3, 2 * Y),
        (4, 3**0.5 * (2 * R2 - 1)),
        (5, 6**0.5 * 2 * X * Y),
        (6, 6**0.5 * (X**2 - Y**2)),
        (7, 8**0.5 * (3 * R2 - 2) * Y),
        (10, 8**0.5 * (X**3 - 3 * X * Y**2)),
        (11, 5**0.5 * (6 * R2**2 - 6 * R2 + 1)),
        (22, 7**0.5 * (20 * R2**3 - 30 * R2**2 + 12 * R2 - 1)),
    ],
)
def test_zernike_modes_follow_noll(index, closed_form):
    assert np.abs(Zernike({index: 1}).phase(SIZE) - closed_form)[PUPIL].max() < 1e-5


@pytest.mark.parametrize("size", [2, 3, 47, 48])
def test_a_sum_of_modes_of_every_symmetry_on_odd_and_even_sizes(size):
    y, x = (2 * np.indices((size, size)) - (size - 1)) / size
    # The corners continue the rim.
    y, x = (part / np.maximum(np.hypot(y, x), 1) for part in (y, x))
    expected = 0.6 * x - 1.4 * y + 6**0.5 * (2 * x * y + 0.5 * (x**2 - y**2))
    phase = Zernike({2: 0.3, 3: -0.7, 5: 1, 6: 0.5}).phase(size)
    np.testing.assert_allclose(phase, expected, atol=1e-5)


def test_zernike_modes_are_orthonormal():
    modes = np.array([Zernike({index: 1}).phase(SIZE)[PUPIL] for index in range(1, 46)])
    np.testing.assert_allclose(modes @ modes.T / PUPIL.sum(), np.eye(45), atol=0.03)


def test_a_wrapped_map_is_stretched_without_seams():
    y, x = (2 * np.indices((30, 40)) + 1) / np.array([30, 40])[:, None, None] - 1
    field = Wavefront.uniform(np.angle(np.exp(1j * (9 * x - 5 * y)))).field(SIZE)
    np.testing.assert_allclose(field, np.exp(1j * (9 * X - 5 * Y)), atol=1e-3)


@pytest.mark.parametrize("kind", BASES)
def test_a_base_multiplies_the_field_and_survives_json(kind):
    based = speckle(1, base=BASES[kind])
    product = speckle(1).field(SIZE) * Wavefront.uniform(BASES[kind]).field(SIZE)
    expected = product / np.sqrt(np.mean(np.abs(product) ** 2))
    np.testing.assert_allclose(based.field(SIZE), expected, atol=1e-5)
    again = Wavefront.from_dict(json.loads(json.dumps(based.to_dict())))
    np.testing.assert_array_equal(again.field(SIZE), based.field(SIZE))


def test_a_correction_as_a_base_keeps_its_amplitude():
    field = Wavefront.uniform(BASES["correction"]).field(SIZE)
    np.testing.assert_allclose(field, BASES["correction"].field(SIZE), atol=1e-5)


@pytest.mark.parametrize("phase_only", [False, True])
@pytest.mark.parametrize("kind", BASES)
def test_the_kernel_draws_a_base_as_algorithm_1_would(kind, phase_only):
    flatness = np.random.default_rng(0).uniform(0, 6, (SIZE, SIZE))
    square = {"shape": (SIZE, SIZE), "pattern_size": SIZE, "pattern_center": (SIZE // 2,) * 2}
    encoder = Encoder(Encoding(**square, grating_period=6, flatness_map=FlatnessMap(flatness)))
    based = speckle(2, phase_only, base=BASES[kind])
    for target in (PhaseStep(based, (1, -2), 0.3, 1.0), speckle(3), based, based.dimmed(0.5)):
        alpha = 0.2 * getattr(target, "transmission", 1)
        wanted = (plain.phi_slm(target.field(SIZE), alpha, 6) + flatness) * 128 / np.pi
        assert np.abs((encoder.frame(target) - wanted + 128) % 256 - 128).max() < 1.5


@pytest.mark.parametrize("size", [SIZE, 61])
def test_the_kernel_follows_zernike_terms_that_change_from_frame_to_frame(size):
    square = {"shape": (size, size), "pattern_size": size, "pattern_center": (size // 2,) * 2}
    encoder = Encoder(Encoding(**square, grating_period=4))
    centre = Zernike(dict(enumerate(np.random.default_rng(0).normal(0, 0.1, 50), start=2)))
    shaped, bias, nothing = speckle(7), Zernike({5: 0.4}), Zernike({4: 0})
    bases = [(centre,), (centre, bias), (shaped, centre), (shaped,), (bias, shaped), (nothing,), ()]
    for base in [*bases, *reversed(bases)]:
        target = speckle(2, base=base)
        # One that is prepared and never drawn must not pass for drawn.
        encoder.prepare_patterns([target])
        wanted = plain.phi_slm(target.field(size), 0.2, 4) * 128 / np.pi
        assert np.abs((encoder.frame(target) - wanted + 128) % 256 - 128).max() < 1.5


@pytest.mark.parametrize(
    ("base", "cycles"),
    [
        ({2: np.pi * 3}, 6),
        ([Zernike({2: np.pi * 3}), Zernike({2: -np.pi})], 4),
        (np.pi * 7 * Y, 7),
        (Wavefront(np.array([[3, 4]]), [1]), 5),
    ],
)
def test_a_tilt_needs_an_iris_of_its_frequency(base, cycles):
    assert base_cycles(as_base(base)) == pytest.approx(cycles, rel=0.02)


@pytest.mark.parametrize(
    ("base", "cause"),
    [("flat", "base must be"), ({0: 1}, "Noll"), ([np.nan], "finite"), (np.eye(3) * 1j, "phase")],
)
def test_a_bad_base_is_named(base, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        as_base(base)


@pytest.mark.parametrize("kind", BASES)
def test_a_start_that_holds_the_base_does_not_get_it_twice(kind):
    start = Wavefront.from_dict(speckle(4, base=[BASES[kind], Zernike({5: 1})]).to_dict())
    for base in (BASES[kind], None):
        first = Optimiser(Settings(num_modes=13), 1.0, start, base).correction
        np.testing.assert_allclose(first.field(SIZE), start.field(SIZE), atol=1e-5)


def test_the_share_of_a_steep_defocus_that_meets_the_next_order_is_that_of_two_discs():
    # The slopes of a defocus fill a disc. With its rim at the next order, they overlap in a lens.
    rim = 4 * np.sqrt(3) / np.pi
    lens = 4 * np.arccos(7 / 8) + np.arccos(1 / 4) - np.sqrt(15) / 2
    assert next_order_share((Zernike({4: 20 / rim}),), 10) == pytest.approx(lens / 4 / np.pi, 0.05)
    assert next_order_share((Zernike({4: 9 / rim}),), 10) == 0
