"""What is worked out from a wavefront alone, against closed forms."""

import math

import numpy as np
import pytest

from cdash_plans.algorithm import Wavefront, Zernike, mode_frequencies
from cdash_plans.algorithm.aperture import (
    at_safe_power,
    flattened,
    hot_spot_gain,
    open_share,
    pupil_power_range,
)
from cdash_plans.algorithm.focus import Objective, Place


def speckle(seed, num_modes=400):
    weights = np.random.default_rng(seed).normal(size=(num_modes, 2)) @ [1, 1j]
    return Wavefront(mode_frequencies(num_modes), weights)


def test_speckle_has_the_open_share_and_the_hot_spots_of_a_rayleigh_amplitude():
    speckles = list(map(speckle, range(8)))
    assert np.mean(list(map(open_share, speckles))) == pytest.approx(math.pi / 4, abs=0.01)
    assert np.median([hot_spot_gain(each, 2) for each in speckles]) == pytest.approx(2, abs=0.15)
    assert (open_share(Wavefront.uniform()), hot_spot_gain(Wavefront.uniform(), 3)) == (
        pytest.approx(1),
        pytest.approx(1),
    )


def test_a_narrow_beam_gets_the_most_from_light_in_the_middle():
    """The amplitude is 1 + cos(pi x), across a pupil of radius 1."""
    stripe = Wavefront(np.array([(0, 0), (0, 1), (0, -1)]), np.array([1, 0.5, 0.5]))
    y, x = np.mgrid[-1:1:500j, -1:1:500j]
    intensity = (1 + np.cos(np.pi * x)) ** 2 / 1.5
    inside = np.hypot(y, x) <= 1
    beams = inside, inside * np.exp(-2 * (x**2 + y**2) / 0.7**2)
    expected = [np.average(intensity, weights=beam) for beam in beams]
    assert pupil_power_range(stripe) == pytest.approx(expected, rel=0.02)
    assert pupil_power_range(at_safe_power(stripe))[1] == pytest.approx(1)


def test_flattening_keeps_the_phase_and_opens_the_aperture():
    rough = speckle(0, 30)
    flat = flattened(rough, 0.3, mode_frequencies(600))
    expected = rough.field(64) * np.abs(rough.field(64)) ** -0.7
    assert abs(np.vdot(expected, flat.field(64))) / np.linalg.norm(expected) / 64 > 0.99
    assert open_share(flat) > 0.95 > 0.85 > open_share(rough)


@pytest.mark.parametrize("place", [(0, 0, 0), (6.5, 0, 0), (-3, 1.2, -2.1)])
def test_the_place_of_a_converging_wave_is_its_centre(place):
    objective = Objective(0.92, 0.8, 1.33)
    size = 96
    v, u = (np.indices((size, size)) - (size - 1) / 2) / (size / 2) * 0.8
    along = np.sqrt(1.33**2 - np.minimum(u**2 + v**2, 0.8**2))
    z, y, x = place
    wave = Wavefront.uniform(2 * np.pi / 0.92 * (v * y + u * x - along * z))
    (found,) = objective.focus_places(wave)
    assert objective.distance(found) == pytest.approx(place, abs=0.06)
    moved = Wavefront.uniform(objective.move(found))
    inside = np.hypot(u, v) <= 0.8
    assert abs(np.mean((wave.field(size) * moved.field(size).conj())[inside])) > 0.995


def test_a_second_focus_is_found_beside_the_first():
    two = Wavefront(np.array([(0, 0), (4, -3)]), np.array([1, 0.6]))
    first, second = Objective().focus_places(two)
    assert first == pytest.approx((0, 0, 0), abs=0.1)
    assert second == pytest.approx((0, 4 * math.pi / 2, -3 * math.pi / 2), abs=0.1)


def test_without_an_objective_a_place_is_in_radians():
    objective = Objective()
    (found,) = objective.focus_places(Wavefront.uniform(Zernike({2: 1.0, 3: -2.0})))
    assert (objective.unit, objective.distance(found)) == (
        "rad",
        pytest.approx(Place(0, -2, 1), abs=0.02),
    )
