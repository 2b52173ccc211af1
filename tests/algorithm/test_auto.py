"""The auto and the adaptive strategy on an ideal modulator, against the true focus."""

import math

import numpy as np
import pytest

from cdash_plans.algorithm import Optimiser, Settings, Wavefront, Zernike
from cdash_plans.algorithm.aperture import open_share
from cdash_plans.algorithm.auto.estimates import Estimates
from cdash_plans.algorithm.auto.fading import Fading
from cdash_plans.algorithm.auto.noise import Noise
from cdash_plans.algorithm.auto.stored import StoredWeights
from cdash_plans.algorithm.auto.trials import Result
from cdash_plans.algorithm.base import base_cycles
from cdash_plans.algorithm.probes import Stop
from sim_devices.bench import Bench
from sim_devices.optics import ScreenSystem, smooth_screen

SMOOTH = Zernike({5: 0.7, 7: -0.6, 11: 0.5}).phase(32)


class Run:
    """A whole run with shot noise. `each(run)` is called after every measurement."""

    def __init__(self, screen, photons=300, gain=1, each=None, start=None, **options):
        system = ScreenSystem(screen, absorber=options.pop("absorber", 1.0))
        self.bench = bench = Bench(system, bead_diameter=options.pop("bead_diameter", None))
        self.brightness = photons / bench.score(Wavefront.uniform())
        self.dose, self.measurements = 0.0, []
        rng = np.random.default_rng(0)
        self.settings = Settings(**{"strategy": "auto", "iris_radius": 8} | options)
        self.optimiser = optimiser = Optimiser(self.settings, gain * photons, start)
        while probe := optimiser.ask():
            means = np.array([bench.read(s) / bench.power(s) ** 2 for s in probe.steps])
            excitation = optimiser.excitation
            counts = rng.poisson(excitation * self.brightness * means)
            self.measurements.append(optimiser.tell(gain * counts / excitation, excitation))
            self.dose += excitation * len(counts)
            if each:
                each(self)

    @property
    def strehl(self):
        return self.bench.strehl(self.optimiser.correction)


def speckle(seed):
    return smooth_screen(32, 2.5, 0.08, np.random.default_rng(seed))


@pytest.mark.parametrize(("photons", "least"), [(20, 0.85), (1000, 0.95)])
def test_a_smooth_aberration_is_corrected_and_the_run_stops_by_itself(photons, least):
    run = Run(SMOOTH, photons)
    assert run.strehl > least
    assert run.optimiser.stop_reason == Stop.CONVERGED or photons < 100


def test_speckle_is_focused_through_an_open_aperture():
    run = Run(speckle(1), dose_budget=1200)
    assert run.bench.strehl(Wavefront.uniform()) < 0.15 and run.strehl > 0.65
    assert open_share(run.optimiser.correction) > 0.85


def test_amplitude_is_given_where_an_absorber_earns_it():
    half = np.indices((32, 32))[1] >= 16
    run = Run(0 * SMOOTH, 1000, absorber=half, bead_diameter=1, dose_budget=600)
    # The phase alone can give no more than the quarter that the run began with.
    assert run.strehl > 0.38


def test_a_perfect_focus_is_hardly_touched():
    run = Run(0 * SMOOTH)
    assert run.strehl > 0.98
    assert run.dose < 1000


def test_the_detectors_unit_changes_nothing():
    counts, volts = (Run(speckle(2), gain=gain, dose_budget=300) for gain in (1, 2.0**-14))
    np.testing.assert_allclose(
        *(run.optimiser.correction.field(16) for run in (counts, volts)), atol=1e-4
    )


def test_bright_light_is_dimmed_and_dim_light_is_not():
    bright, dim = (Run(speckle(1), photons, num_iterations=1) for photons in (3000, 3))
    assert bright.dose < 0.5 * dim.dose


def test_the_stored_weights_give_the_correction_after_every_measurement():
    start = Wavefront(np.array([(0, 0), (1, 0)]), np.array([1, 0.3j]), base={6: 0.2})
    stored = {}

    def compare(run):
        weights = stored.setdefault("weights", StoredWeights(run.settings, start))
        last = run.measurements[-1]
        weights.note(last.mode, last.weight, last.exponent)
        shown = run.optimiser.correction
        np.testing.assert_allclose(weights.correction.field(16), shown.field(16), atol=1e-4)

    run = Run(speckle(3), each=compare, start=start, num_iterations=1)
    assert {np.sign(each.mode + 1) for each in run.measurements} == {-1, 0, 1}


def test_nothing_leaves_the_iris():
    run = Run(3 * SMOOTH, iris_radius=4, num_iterations=1)
    correction = run.optimiser.correction
    assert 2 < base_cycles(correction.base) < 4
    assert np.hypot(*correction.frequencies.T).max() < 4


def test_it_stops_when_the_target_bleaches():
    def bleach(run):
        run.brightness *= 0.997

    run = Run(speckle(1), 1000, each=bleach, bead_diameter=3)
    assert run.optimiser.stop_reason == Stop.FADING
    assert run.dose < run.settings.dose_budget / 3
    assert run.strehl > 2 * run.bench.strehl(Wavefront.uniform())


def test_a_target_that_moves_is_followed():
    def move(run):
        run.bench.move(0, min(max(len(run.measurements) - 150, 0) / 100, 3))

    run = Run(speckle(1), 1000, each=move, bead_diameter=3, dose_budget=1000)
    assert len(run.measurements) > 450
    still = Run(speckle(1), 1000, bead_diameter=3, dose_budget=1000)
    assert run.bench.score(run.optimiser.correction) > 0.7 * still.bench.score(
        still.optimiser.correction
    )


def test_adaptive_is_the_plane_waves_alone_for_a_set_number_of_measurements():
    run = Run(speckle(1), 100, strategy="adaptive", num_modes=120, num_iterations=3)
    assert len(run.measurements) == 360
    assert run.optimiser.correction.weights.size <= 120
    assert not any(each.mode < -3 for each in run.measurements)
    assert run.strehl > 0.5


@pytest.mark.parametrize("signal", [0.0, -1.0])
def test_darkness_gives_the_uniform_beam(signal):
    optimiser = Optimiser(Settings(strategy="auto", num_modes=20, num_iterations=1), signal)
    while probe := optimiser.ask():
        optimiser.tell([signal] * len(probe.steps))
    np.testing.assert_allclose(optimiser.correction.field(8), 1, atol=1e-5)


def test_the_noise_model_finds_shot_noise_at_any_excitation():
    rng, noise = np.random.default_rng(0), Noise()
    found = []
    for number in range(2000):
        excitation = 0.25 if number % 2 else 1
        reads = rng.poisson(400 * excitation, 2) / excitation
        noise.note(reads.var(ddof=1), reads.mean(), excitation)
        found.append(noise.relative(100, 0.5))
    assert np.mean(found) == pytest.approx(1 / 50, rel=0.1)


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_estimates_shrink_noise_away_and_keep_what_is_real(spread):
    rng = np.random.default_rng(0)
    truth = rng.normal(0, spread, 200)
    estimates = Estimates(np.zeros(200), np.arange(200) // 20 + 1, np.full(200, 0.01), 0.3)
    for mode, value in enumerate(truth):
        estimates.add(mode, rng.normal(value, 0.1), 0.01)
    least_possible = 1 / (1 / 0.01 + 1 / spread**2) if spread else 0
    # Believing every measurement would leave 0.01.
    assert np.mean((estimates.weights - truth) ** 2) < least_possible + 0.003


def test_calcium_transients_are_not_taken_for_fading():
    rng, fading = np.random.default_rng(0), Fading()
    for number in range(200):
        transient = 2 * math.exp(-(number % 40) / 3)
        fading.note(Wavefront.uniform(), rng.poisson(100 * (1 + transient)), 0.01)
        assert fading.trial() is None


@pytest.mark.parametrize(("again", "has_faded"), [(100, False), (50, True)])
def test_the_target_has_faded_only_if_the_best_frame_gives_less_too(again, has_faded):
    fading, best = Fading(), Wavefront.uniform()
    for frame, signal in 12 * [(best, 100)] + 12 * [(Wavefront.uniform(), 50)]:
        fading.note(frame, signal, 0.01)
    trial = fading.trial()
    assert all(frame is best for frame in trial.frames) and not fading.has_faded
    trial.learn(Result(np.array([again]), 0.01))
    assert fading.has_faded == has_faded


@pytest.mark.parametrize("photons", [3, 10, 100])
def test_a_still_target_behind_a_good_focus_is_not_said_to_fade(photons):
    run = Run(0.2 * SMOOTH, photons, bead_diameter=3, dose_budget=1500)
    assert run.optimiser.stop_reason != Stop.FADING
