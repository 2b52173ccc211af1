"""Auto under a heartbeat, at every pace of the reads."""

import math

import numpy as np
import pytest

from cdash_plans.algorithm import Optimiser, Settings, Wavefront, Zernike
from cdash_plans.algorithm.auto.pulse import Pulse
from cdash_plans.algorithm.auto.pulse_watch import PulseWatch
from sim_devices.bench import Bench
from sim_devices.optics import ScreenSystem, smooth_screen

# In radians a read: a pulse of 10 Hz with reads of 10, 17, 33 and 49 ms.
RATES = [0.63, 1.07, 2.09, 3.08]


def beats(rate, rng, jitter=0.02):
    """The phase at each read, with beats whose lengths differ at random by this share."""
    phase = rng.uniform(0, math.tau)
    while True:
        phase += rate + jitter * math.sqrt(math.tau * rate) * rng.normal()
        yield phase


def watch_modes(watch, count, rng, heart=None, swing=0.1, num_steps=3, noise=0.01):
    """Weights of every size and phase, most of which swing the power less than a pulse does."""
    for _ in range(count):
        pulse = watch.pulse(num_steps, num_steps)
        steps = math.tau * np.array(pulse.order if pulse else range(num_steps)) / num_steps
        depth = min(0.04 * rng.lognormal(), 0.8)
        powers = 1 + depth * np.cos(steps + rng.uniform(0, math.tau))
        if heart:
            powers *= [1 + swing * math.sin(next(heart)) for _ in steps]
        watch.note(powers + rng.normal(0, 0.01, len(steps)), noise**2)


@pytest.mark.parametrize("num_steps", [3, 5])
@pytest.mark.parametrize("rate", [*RATES, 4.5])
def test_a_pulse_is_found_and_given_up_when_it_has_gone(rate, num_steps):
    watch, rng = PulseWatch(), np.random.default_rng(0)
    watch_modes(watch, 128, rng, beats(rate, rng), num_steps=num_steps)
    assert watch.rate == pytest.approx(min(rate, math.tau - rate), abs=0.08)
    assert sorted(set(watch.pulse(num_steps, num_steps).order)) == list(range(num_steps))
    watch_modes(watch, 256, rng, num_steps=num_steps)
    assert watch.pulse(num_steps, num_steps) is None


def test_weights_and_darkness_are_not_taken_for_a_pulse():
    watch, rng, rates = PulseWatch(), np.random.default_rng(0), []
    for _ in range(200):
        watch_modes(watch, 16, rng)
        rates.append(watch.rate)
    assert np.count_nonzero(rates) <= 4
    for _ in range(128):
        watch.note(np.zeros(3), 0)
    assert watch.rate == 0


def test_no_order_is_sought_for_hundreds_of_steps_while_the_laser_is_on():
    watch = PulseWatch()
    watch.rate = 1.1
    assert watch.pulse(8, 8) is not None
    assert watch.pulse(200, 200) is None


def test_a_pulse_below_the_noise_is_not_worth_more_reads():
    watch, rng = PulseWatch(), np.random.default_rng(0)
    watch_modes(watch, 128, rng, beats(2.09, rng), noise=0.4)
    assert watch.rate == 0


@pytest.mark.parametrize("frames", [(1.0, 1.1, 0.9), (0.1, 1.0, 0.8)], ids=["a mode", "a look"])
@pytest.mark.parametrize("rate", RATES)
def test_the_frames_keep_their_ratios_and_the_noise_is_stated_rightly(rate, frames):
    watch, rng = PulseWatch(), np.random.default_rng(0)
    watch.rate = rate
    pulse, frames = watch.pulse(3, 3), np.array(frames)
    clean = frames[list(pulse.order)]
    for phase in np.arange(6):
        steady, _ = pulse.remove(clean * (1 + 0.1 * np.sin(rate * np.arange(6) + phase)))
        np.testing.assert_allclose(steady / steady.sum(), frames / frames.sum(), atol=0.01)

    fits = [pulse.remove(clean + rng.normal(0, 0.01, 6)) for _ in range(2000)]
    true_variance = np.mean([np.var(steady - frames, ddof=1) for steady, _ in fits])
    assert np.mean([variance for _, variance in fits]) == pytest.approx(true_variance, rel=0.15)


def test_darkness_stays_darkness():
    steady, variance = Pulse(2.0, (0, 2, 1, 1, 0, 2)).remove(np.zeros(6))
    assert (steady.tolist(), variance) == ([0, 0, 0], 0)


def correct(rate, swing, seed=0, **options):
    """Returns the true signal."""
    rng = np.random.default_rng(seed)
    screen = Zernike({4: 0.5, 7: 0.6}).phase(32) + smooth_screen(32, 0.8, 0.06, rng)
    bench, heart = Bench(ScreenSystem(screen), bead_diameter=3), beats(rate, rng)
    scale = 300 / bench.score(Wavefront.uniform())
    settings = Settings(strategy="auto", pattern_size=32, dose_budget=1000, **options)
    optimiser = Optimiser(settings, 300)
    while probe := optimiser.ask():
        means = [
            scale * bench.read(step) / bench.power(step) ** 2 * (1 + swing * math.sin(next(heart)))
            for step in probe.steps
        ]
        excitation = optimiser.excitation
        signals = (rng.poisson(excitation * np.array(means)) / excitation).tolist()
        optimiser.tell(signals, excitation)
    return bench.score(optimiser.correction)


@pytest.mark.parametrize(
    ("rate", "options"),
    [(2.09, {}), (2.09, {"lookahead": 4}), (1.57, {"num_steps": 4})],
)
def test_a_pulse_that_beats_with_the_phase_steps_costs_little(rate, options):
    assert correct(rate, 0.2, **options) > 0.9 * correct(rate, 0, **options)


def test_the_zernike_stage_ends_though_a_pulse_keeps_feigning_gains():
    rng = np.random.default_rng(1001)
    bench = Bench(ScreenSystem(smooth_screen(32, 2.5, 0.08, rng)), bead_diameter=3)
    heart, scale = beats(2.07, rng, jitter=0), 1000 / bench.score(Wavefront.uniform())
    optimiser = Optimiser(Settings(strategy="auto", pattern_size=32), 1000)
    while (probe := optimiser.ask()).mode < 0:
        means = [scale * bench.read(s) * (1 + 0.2 * math.sin(next(heart))) for s in probe.steps]
        excitation = optimiser.excitation
        optimiser.tell(rng.poisson(excitation * np.array(means)) / excitation, excitation)
        assert optimiser.num_done < 0.41 * optimiser.num_measurements
