"""Samples with depth, against closed forms and a plain sum of plane waves."""

import math
import time

import numpy as np
import pytest

from cdash_plans.algorithm import Wavefront
from cdash_plans.algorithm.zernike import Zernike
from sim_devices import Pupil, Sample, SimulatedMicroscope
from sim_devices.optics import Grid, ScreenSystem, VolumeSystem, smooth_screen, thin_medium
from sim_devices.optics.depth import FocalVolume
from sim_devices.optics.system import disc

WAVELENGTH, APERTURE, WATER = 0.92, 0.8, 1.33


def rig_of(sample, **changes):
    small = {"shape": (200, 240), "pattern_size": 160, "grating_period": 8}
    quiet = {"shot_noise": False, "drift": 0, "aberration": 0}
    return SimulatedMicroscope(sample=sample, **small | quiet | changes)


def screen(phase, **options):
    return ScreenSystem(phase, numerical_aperture=APERTURE, **options)


def wave_vectors(grid):
    """In radians a micrometre, as (z, y, x), for a pupil that is imaged upside down."""
    y, x = (np.mgrid[:grid, :grid] - (grid - 1) / 2) / (grid / 2) * APERTURE
    z = np.sqrt(np.maximum(WATER**2 - y**2 - x**2, 0))
    return 2 * np.pi / WAVELENGTH * np.array([z, -y, -x])


def read(rig):
    rig.pmt.trigger().wait()
    return rig.pmt.value.get()


def test_each_voxel_is_the_sum_of_the_plane_waves():
    rng = np.random.default_rng(0)
    phase = smooth_screen(32, 2, 0.08, rng)
    volume = FocalVolume(screen(phase))
    offset = np.array([0.6, -0.1, 0.12])
    volume.displace(offset)
    found = volume.intensity(np.ones((32, 32), np.complex64))
    for index in rng.integers((4, 24, 24), (13, 40, 40), (20, 3)):
        place = ((index - (8, 32, 32)) * volume.voxel - offset) * WAVELENGTH
        waves = np.exp(1j * (phase + np.tensordot(place, wave_vectors(32), 1)))
        assert found[*index] == pytest.approx(abs(waves[disc(32, 32)].mean()) ** 2, abs=1e-5)


def test_the_truth_finds_a_perfect_focus_between_the_voxels():
    place = np.array([3.7, -1.0, 2.15])
    truth = rig_of("volume", system=screen(-np.tensordot(place, wave_vectors(32), 1))).truth.get()
    assert truth.strehl == pytest.approx(1, abs=0.005)
    assert (truth.focus_z, truth.focus_y, truth.focus_x) == pytest.approx(place, abs=0.04)


@pytest.mark.parametrize("across", [0.1, 0.14, 0.75])
def test_a_tilt_leaves_the_strehl_ratio_of_a_thin_sample_as_it_is(across):
    place = np.array([0, across, -across])
    truth = rig_of("bead", system=screen(-np.tensordot(place, wave_vectors(32), 1))).truth.get()
    assert truth.strehl == pytest.approx(1, abs=0.005)
    scale = Sample("bead").wavelength / WAVELENGTH
    assert (truth.focus_z, truth.focus_y, truth.focus_x) == pytest.approx(place * scale, abs=0.04)


def test_a_weak_aberration_follows_marechal():
    assert rig_of("cell", low_orders=0.3).truth.get().strehl == pytest.approx(
        math.exp(-(0.3**2)), abs=0.015
    )


def test_a_narrower_aperture_gives_a_uniform_volume_almost_the_same_signal():
    volume = FocalVolume(screen(np.zeros((32, 32))))
    full, narrow = (disc(32, across) / np.sqrt(disc(32, across).sum()) for across in (32, 22))
    wide_focus, long_focus = volume.intensity(full), volume.intensity(narrow)
    assert long_focus.max() / wide_focus.max() == pytest.approx((22 / 32) ** 2, rel=0.03)
    assert (long_focus**2).sum() / (wide_focus**2).sum() == pytest.approx(1, abs=0.12)


def test_defocus_and_the_focus_drive_reach_the_same_cell():
    rig = rig_of(Sample("cell", cell_diameter=5, cell_at=(6, 0, 0)))
    beside = read(rig)
    rig.slm.set(Wavefront.uniform(Zernike({4: 3.1}))).wait()
    by_defocus, truth = read(rig), rig.truth.get()
    assert truth.focus_z == pytest.approx(6, abs=0.3)
    rig.slm.set(Wavefront.uniform()).wait()
    rig.focus_drive.set(truth.focus_z).wait()
    assert read(rig) > 5 * beside
    assert by_defocus / truth.pupil_power**2 == pytest.approx(read(rig) / 16, rel=0.1)


def test_light_from_the_surface_ignores_the_phase():
    rigs = [rig_of(Sample("volume", surface=surface)) for surface in (0, 1)]
    for rig in rigs:
        assert read(rig) == pytest.approx(1000, rel=0.03)
        rig.slm.set(Wavefront.uniform(Zernike({5: 1.0}))).wait()
    power = rigs[0].truth.get().pupil_power / 4
    without, with_surface = (read(rig) / power**2 for rig in rigs)
    assert without < 750
    assert with_surface == pytest.approx(without / 2 + 500, rel=0.03)


def test_a_gaussian_beam_keeps_the_pupil_power_and_widens_the_focus():
    flat, gaussian = rig_of("volume"), rig_of("volume", pupil=Pupil(waist=0.7))
    assert gaussian.truth.get().pupil_power == pytest.approx(4, rel=0.02)
    assert gaussian.truth.get().strehl == pytest.approx(1, abs=0.01)
    peak = 2 * 0.7**2 * math.tanh(1 / (2 * 0.7**2))
    assert flat.focus()[8].sum() / gaussian.focus()[8].sum() == pytest.approx(peak, rel=0.02)


def test_three_photons_in_a_volume():
    rig = rig_of("cell", nonlinearity=3)
    before = read(rig)
    rig.laser.set(10).wait()
    assert read(rig) == pytest.approx(before / 8)
    assert (rig.truth.get().laser_power, rig.truth.get().peak_laser_power) == (10, 20)


def test_neurons_have_dark_nuclei_and_dark_vessels():
    rig = rig_of("neurons")
    nucleus = read(rig)
    rig.galvo_x.set(4).wait()
    assert read(rig) > 1.5 * nucleus
    dye = rig.specimen.region(np.array([-10, -200, -200]), np.array([20, 400, 400]))
    assert np.median(dye) == pytest.approx(0.1)
    assert (dye == 0).any() and 0.02 < (dye > 0.4).mean() < 0.1


def test_a_bleached_hole_stays_where_it_was_burnt():
    rig = rig_of(Sample("volume", bleaching=0.05))
    for _ in range(20):
        read(rig)
    centre = rig.specimen.region(np.zeros(3, int), np.ones(3, int))
    assert centre.item() == pytest.approx(0.95**20, rel=0.04)
    hole = rig.truth.get().bleached
    rig.galvo_y.set(30).wait()
    assert rig.truth.get().bleached == 0
    rig.galvo_y.set(0).wait()
    assert rig.truth.get().bleached == pytest.approx(hole) and hole > 0


def test_light_bleaches_without_a_read_until_the_shutter_closes(monkeypatch):
    clock = [time.perf_counter()]
    fake_time = type("Clock", (), {"perf_counter": staticmethod(lambda: clock[0])})
    monkeypatch.setattr("sim_devices.microscope.time", fake_time)
    rig = rig_of(Sample("volume", bleaching_per_second=0.1))
    clock[0] += 3
    rig.laser.shutter.put(0)
    clock[0] += 100
    assert rig.truth.get().exposure == pytest.approx(3 * 4**2, rel=0.03)
    centre = rig.specimen.region(np.zeros(3, int), np.ones(3, int))
    assert centre.item() == pytest.approx(0.9**3, rel=0.02)


def test_depth_needs_a_screen():
    with pytest.raises(TypeError, match="ScreenSystem"):
        rig_of("cell", system=VolumeSystem(thin_medium(Grid(), np.random.default_rng(0))))
