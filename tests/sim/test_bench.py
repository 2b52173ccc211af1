"""The bench's shortcuts give what the plain computation gives."""

import numpy as np
import pytest

from cdash_plans import cdash
from cdash_plans.algorithm import PhaseStep, Settings, Wavefront, mode_frequencies, optimise
from cdash_plans.frames import GreyFrame
from sim_devices import SimulatedMicroscope
from sim_devices.bench import Bench, IdealField
from sim_devices.ideal import IdealMicroscope
from sim_devices.optics import Grid, ScreenSystem, VolumeSystem, smooth_screen, thin_medium


def screen():
    return ScreenSystem(smooth_screen(24, 2, 0.1, np.random.default_rng(0)))


@pytest.mark.parametrize("phase_only", [False, True])
def test_the_ideal_modulator_shows_the_field_asked_for(phase_only):
    weights = np.random.default_rng(0).normal(size=(20, 2)) @ [1, 1j]
    reference = Wavefront(mode_frequencies(20), weights, phase_only)
    modulator = IdealField(17)
    for target in (PhaseStep(reference, (-3, 1), 0.3, 1.0), reference, Wavefront.uniform()):
        np.testing.assert_allclose(modulator(target), target.field(17), atol=1e-5)


@pytest.mark.parametrize("strategy", ["plain", "adaptive"])
@pytest.mark.parametrize(("bead_diameter", "nonlinearity"), [(None, 2), (3, 3)])
def test_the_transmission_matrix_gives_every_read(strategy, bead_diameter, nonlinearity):
    options = {"bead_diameter": bead_diameter, "nonlinearity": nonlinearity}
    exact, fast = Bench(screen(), **options), Bench(screen(), shortcut_modes=30, **options)
    fast.read_field = None

    def read(target):
        assert fast.read(target) == pytest.approx(exact.read(target), rel=2e-3, abs=1e-7)
        return exact.read(target) / exact.power(target) ** nonlinearity

    settings = Settings(
        num_modes=30, num_iterations=2, nonlinearity=nonlinearity, strategy=strategy
    )
    assert exact.score(optimise(read, settings)) > 3 * exact.score(Wavefront.uniform())


def test_a_perfect_focus_scores_1_and_wasted_light_does_not_count():
    bench = Bench(ScreenSystem(np.zeros((24, 24))))
    assert bench.score(Wavefront.uniform()) == pytest.approx(1)
    dome = Wavefront(mode_frequencies(5), [1, 0.2, 0.2, 0.2, 0.2])
    assert bench.power(dome) > 1.1
    assert bench.score(dome) == pytest.approx(bench.read(dome) / bench.power(dome) ** 2)


def test_the_ideal_microscope_runs_the_plan_and_refuses_frames(RE):
    rig = IdealMicroscope(Bench(screen()))
    correction = RE(
        cdash(rig.pmt, rig.slm, strategy="plain", num_modes=20, num_iterations=1)
    ).plan_result
    direct = optimise(rig.bench.read, Settings(num_modes=20, num_iterations=1))
    np.testing.assert_allclose(correction.spectrum(), direct.spectrum(), atol=1e-5)
    with pytest.raises(TypeError, match="only wavefronts"):
        rig.slm.set(GreyFrame(np.zeros((24, 24), int)))


def test_the_ideal_microscope_gives_every_phase_step_the_same_power():
    rig = IdealMicroscope(Bench(ScreenSystem(np.zeros((24, 24)))), photons=1)
    for phase in (0, 2):
        rig.slm.set(PhaseStep(Wavefront.uniform(), (0, 0), 0.3, phase)).wait()
        rig.pmt.trigger().wait()
        assert rig.pmt.read()["pmt"]["value"] == pytest.approx(1)


def test_the_microscope_takes_a_volume():
    system = VolumeSystem(thin_medium(Grid(), np.random.default_rng(0)))
    rig = SimulatedMicroscope(system=system, shape=(200, 200), pattern_size=200)
    assert rig.truth.get().strehl == pytest.approx(system.strehl(system.uniform()), rel=0.01)
