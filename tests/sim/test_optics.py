"""The optics, against closed forms."""

import math
from functools import partial

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j1

from cdash_plans.algorithm.modes import axis_wave
from sim_devices.optics import (
    PAPER_GRID,
    Decorrelation,
    Grid,
    Relay,
    ScreenSystem,
    TwoComponentMedium,
    VolumeSystem,
    fluctuating_medium,
    letter_r,
    random_blocks,
    smooth_screen,
    thick_medium,
    thin_medium,
)

GRID = Grid()
rng = np.random.default_rng


def slab(index, thickness=8):
    everywhere = np.ones((thickness, GRID.samples, GRID.samples), bool)
    return TwoComponentMedium(GRID, everywhere, index, 60, thickness)


def wave(system, rows, columns):
    return np.outer(*axis_wave((rows, columns), system.grid)).astype(np.complex64)


def brightest(system, field):
    """In wavelengths from the axis."""
    focus = system.focus(field)
    return (
        np.array(np.unravel_index(focus.argmax(), focus.shape)) - len(focus) // 2
    ) * system.pixel


@pytest.mark.parametrize(
    "system", [ScreenSystem(np.zeros((64, 64)), padding=4), VolumeSystem(slab(1.33))]
)
def test_a_clear_round_pupil_gives_the_airy_pattern(system):
    focus = system.focus(system.uniform())
    axis = len(focus) // 2
    v = 2 * np.pi * 0.5 * system.pixel * np.arange(1, 12)
    assert focus[axis, axis] == pytest.approx(1, abs=1e-4)
    assert focus[axis, axis + 1 : axis + 12] == pytest.approx((2 * j1(v) / v) ** 2, abs=0.003)
    assert system.scattering_events() == pytest.approx(0, abs=1e-5)


def test_a_slab_aberrates_as_the_debye_integral_says():
    def ray(sine):
        extra = math.sqrt(1.5**2 - sine**2) - math.sqrt(1.33**2 - sine**2)
        return 8 * sine * np.exp(2j * np.pi * 40 * extra)

    system = VolumeSystem(slab(1.5, thickness=40))
    on_axis = system.focal_field(system.uniform())[64, 64]
    expected = quad(ray, 0, 0.5, complex_func=True)[0]
    assert abs(expected) < 0.85
    assert on_axis == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("medium", [thin_medium, thick_medium, fluctuating_medium])
@pytest.mark.parametrize("conjugate", [None, 32])
def test_media_scatter_and_conserve_energy(medium, conjugate):
    system = VolumeSystem(medium(GRID, rng(0)), conjugate)
    field = wave(system, 2, -1)
    clear = np.sum(np.abs(system.clear_focal_field(field)) ** 2)
    assert system.focus(field).sum() == pytest.approx(clear, rel=0.015)
    assert system.scattering_events() > 0.4


def test_a_tilt_moves_the_focus_as_a_ray_would():
    pupil, sample = VolumeSystem(slab(1.33)), VolumeSystem(slab(1.33), 64)
    # One cycle across the pupil is wavelength / (2 NA), and the image is inverted.
    assert brightest(pupil, wave(pupil, 6, -3)) == pytest.approx([-6, 3], abs=0.3)
    for_a_cycle = 64 / (1.33 * sample.grid * GRID.pitch)
    assert brightest(sample, wave(sample, 0, 5)) == pytest.approx([0, 5 * for_a_cycle], abs=0.7)
    assert sample.strehl(sample.uniform()) == pytest.approx(1, abs=1e-3)


def test_the_strehl_ratio_finds_a_peak_between_samples():
    system = VolumeSystem(slab(1.33))
    between = wave(system, 0.3, 0.3)
    assert system.focus(between).max() < 0.7
    assert system.strehl(between) == pytest.approx(1, abs=0.02)


def test_a_seed_is_one_medium_on_both_grids():
    coarse, fine = (VolumeSystem(thin_medium(grid, rng(3))) for grid in (GRID, PAPER_GRID))
    assert (fine.medium.inclusions[:, ::2, ::2] == coarse.medium.inclusions).mean() > 0.999
    assert fine.medium.inclusions.mean() == pytest.approx(0.5, abs=0.1)
    a, b = coarse.focal_field(coarse.uniform()), fine.focal_field(fine.uniform())[::2, ::2]
    assert abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b) > 0.9
    assert thick_medium(PAPER_GRID, rng(0)).inclusions.shape == (64, 256, 256)


def test_an_axial_section_is_the_cone():
    system = VolumeSystem(slab(1.33))
    heights, amplitude = system.axial_section(system.uniform())
    assert np.diff(heights) == pytest.approx(-1)
    assert heights[amplitude.max(axis=1).argmax()] == 0
    row = amplitude[heights == 50][0]
    lit = np.count_nonzero(row > np.median(row[54:74]) / 2) * GRID.pitch
    assert lit == pytest.approx(100 * math.tan(math.asin(0.5 / 1.33)), rel=0.1)


def test_scanning_a_volume_is_moving_it():
    medium = thin_medium(GRID, rng(1))
    moved = TwoComponentMedium(GRID, np.roll(medium.inclusions, -5, axis=2), 1.5, 64, 4)
    system = VolumeSystem(medium)
    system.aim(0, 5 * GRID.pitch)
    assert np.array_equal(
        system.focus(system.uniform()), VolumeSystem(moved).focus(system.uniform())
    )


def test_a_fluctuating_region_acts_as_an_obstacle_on_average():
    system = VolumeSystem(fluctuating_medium(GRID, rng(0)))
    on_axis = []
    for _ in range(60):
        system.advance()
        on_axis.append(system.focal_field(system.uniform())[64, 64])
    covered = (
        system.medium.region.sum() * GRID.pitch**2 / (np.pi / 4 * system.cone_diameter(32) ** 2)
    )
    assert np.mean(on_axis).real == pytest.approx(1 - covered, abs=0.06)
    assert np.std(on_axis) > 0.01


def test_scattering_events_of_a_gaussian_screen_are_its_variance():
    system = ScreenSystem(rng(0).normal(0, 1.2, (128, 128)), square=True)
    assert system.scattering_events() == pytest.approx(1.2**2, rel=0.05)


def test_an_absorber_leaves_its_open_share_of_the_amplitude():
    system = ScreenSystem(np.zeros((32, 32)), absorber=~random_blocks(32, 8, rng(0)), square=True)
    assert system.strehl(system.uniform()) == pytest.approx(0.25)
    assert 0.2 < letter_r(64, 64).mean() < 0.6


def test_a_screen_decorrelates_exponentially():
    draw = partial(smooth_screen, 64, 2.0, 0.01, rng(0))
    system = ScreenSystem(first := draw(), decorrelation=Decorrelation(20, draw))
    for _ in range(10):
        system.advance()
    system.advance(10)
    assert np.mean(first * system.phase) / 4 == pytest.approx(1 / math.e, abs=0.08)
    assert system.phase.std() == pytest.approx(2, rel=0.08)


@pytest.mark.parametrize(("size", "carrier"), [(100, 0), (93, 18.6)])
def test_the_relay_passes_the_waves_inside_its_iris_alone(size, carrier):
    relay = Relay(size, (60, 60), 9.3, 25, carrier)
    inside, outside = (np.outer(*axis_wave((n, carrier - 6), size)) for n in (7, 8))
    expected = np.outer(*axis_wave((7, -6), 25))
    assert np.abs(relay.field(inside + outside) - expected).max() < 1e-4


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: VolumeSystem(thin_medium(Grid(64), rng(0))), "wider than the grid"),
        (lambda: Grid(127), "even"),
        (lambda: ScreenSystem(np.zeros((4, 5))), "square"),
        (lambda: VolumeSystem(slab(1.4), conjugate=0), "conjugate"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
