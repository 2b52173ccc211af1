"""The verdict and its figure, from readings alone."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from cdash_plans.acquisition.noise import Mean
from cdash_plans.acquisition.readings import DetectorField, Normaliser
from cdash_plans.algorithm import Wavefront
from cdash_plans.correction.comparison import LEAST_ROUNDS, Comparison
from cdash_plans.correction.result import Reason
from cdash_plans.correction.rivals import (
    CORRECTION,
    HALF_POWER,
    MOVED,
    SPOILT,
    START,
    UNCORRECTED,
    WITHOUT_BASE,
)
from cdash_plans.correction.verdict import decide
from cdash_plans.correction.wording import fold

OFFSET = Mean(0, 0, 0)
# Its intensity goes as 1 + cos(x), so dye at the surface gives 1.5 times the signal.
FRINGES = Wavefront(np.array([(0, 0), (0, 5)]), np.array([1, 1]))


def compared(rng, means, num_rounds, correction=None, **known):
    normaliser = Normaliser(DetectorField("pmt"), None, 1, 2)
    wavefronts = dict.fromkeys(means, Wavefront.uniform())
    wavefronts |= dict.fromkeys({CORRECTION, SPOILT} & set(means), correction) if correction else {}
    comparison = Comparison(wavefronts, normaliser, OFFSET, **known)
    for _ in range(num_rounds):
        names = comparison.next_round()
        comparison.add_round(names, [{"pmt": float(rng.poisson(means[name]))} for name in names])
    return comparison


def miss_in_errors(rng, photons, gain, num_rounds):
    means = {UNCORRECTED: photons, CORRECTION: gain * photons}
    stated = compared(rng, means, num_rounds).gain(CORRECTION, UNCORRECTED)
    return (stated.value - gain) / stated.error


@pytest.mark.parametrize("num_rounds", [LEAST_ROUNDS + 2, 21])
def test_the_figure_misses_the_truth_by_its_stated_error(num_rounds):
    rng = np.random.default_rng(0)
    misses = [miss_in_errors(rng, 100, 10, num_rounds) for _ in range(1000)]
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("signals", "shape", "shown", "reason"),
    [
        ({}, None, CORRECTION, Reason.SHARPER),
        ({CORRECTION: 1030}, None, CORRECTION, Reason.LIKELY),
        ({CORRECTION: 990}, None, UNCORRECTED, Reason.NO_DIFFERENCE),
        ({CORRECTION: 700}, None, UNCORRECTED, Reason.WORSE),
        ({MOVED: 1450}, None, UNCORRECTED, Reason.MOVED),
        ({MOVED: 1350}, None, UNCORRECTED, Reason.MOVED),
        ({MOVED: 1200}, None, CORRECTION, Reason.SHARPER),
        ({SPOILT: 1450}, None, UNCORRECTED, Reason.OUT_OF_FOCUS),
        ({CORRECTION: 50_000, SPOILT: 20_000}, None, UNCORRECTED, Reason.OUT_OF_FOCUS),
        ({CORRECTION: 50_000, SPOILT: 20_000, MOVED: 15_000}, None, CORRECTION, Reason.SHARPER),
        ({CORRECTION: 200_000, SPOILT: 20_000}, None, CORRECTION, Reason.SHARPER),
        ({SPOILT: 800}, FRINGES, UNCORRECTED, Reason.OUT_OF_FOCUS),
        ({SPOILT: 50}, FRINGES, CORRECTION, Reason.SHARPER),
        ({WITHOUT_BASE: 2000}, None, WITHOUT_BASE, Reason.WRONG_BASE),
        ({START: 2000}, None, START, Reason.WORSE),
        ({UNCORRECTED: 0, CORRECTION: 0, SPOILT: 0}, None, UNCORRECTED, Reason.DARK),
    ],
)
def test_the_verdict_names_what_explains_the_signal(signals, shape, shown, reason):
    means = {UNCORRECTED: 1000, CORRECTION: 1400, SPOILT: 500} | signals
    assert decide(compared(np.random.default_rng(0), means, 24, shape)) == (shown, reason)


@pytest.mark.parametrize(
    ("known", "signals", "shown", "reason"),
    [
        ({"pupil_power": 1.2}, {}, UNCORRECTED, Reason.PANEL),
        ({"pupil_power": 0.8}, {}, CORRECTION, Reason.SHARPER),
        # Normalising a PMT that is deaf to the power gives 1 / 0.8 ** 2, which is more than 1.4.
        ({"pupil_power": 0.8}, {HALF_POWER: 5600}, UNCORRECTED, Reason.NO_DIFFERENCE),
        ({}, {HALF_POWER: 5600}, CORRECTION, Reason.SHARPER),
        # Without a photodiode, the frame may pass 2 % more than is computed.
        ({"measures_power": False}, {CORRECTION: 1030}, UNCORRECTED, Reason.NO_DIFFERENCE),
    ],
)
def test_the_verdict_allows_for_the_power_at_which_the_correction_was_read(
    known, signals, shown, reason
):
    means = {UNCORRECTED: 1000, CORRECTION: 1400, SPOILT: 500} | signals
    assert decide(compared(np.random.default_rng(0), means, 24, **known)) == (shown, reason)


def through(response, rng, means, num_rounds=6):
    """Without a photodiode, and with a PMT that has this `response` to its counts."""
    tube = SimpleNamespace(poisson=lambda mean: response(rng.poisson(mean)))
    return compared(tube, means, num_rounds, measures_power=False)


@pytest.mark.parametrize(("rail", "clips"), [(np.inf, False), (1500, True)])
def test_half_the_power_shows_a_pmt_that_clips(rail, clips):
    rng, means = np.random.default_rng(0), {UNCORRECTED: 1000, CORRECTION: 2000, HALF_POWER: 500}
    found = [through(partial(min, rail), rng, means).bend.likely for _ in range(200)]
    assert np.mean(found) == pytest.approx(float(clips), abs=0.01)


@pytest.mark.parametrize("saturation", [500, 1000, 2000, 4000, 16_000])
def test_the_figure_holds_however_slightly_the_pmt_compresses(saturation):
    rng, means = np.random.default_rng(0), {UNCORRECTED: 100, CORRECTION: 600, HALF_POWER: 150}
    for _ in range(30):
        comparison = through(lambda n: round(n / (1 + n / saturation)), rng, means, 12)
        value, error = comparison.figure(UNCORRECTED)
        assert 2 < value < 6 if np.isnan(error) else abs(value - 6) < 3.5 * error


@pytest.mark.parametrize(("half", "order", "confirms"), [(350, 2, True), (175, 3, False)])
def test_half_the_power_shows_the_order_of_the_excitation(half, order, confirms):
    means = {UNCORRECTED: 1000, CORRECTION: 1400, HALF_POWER: half}
    comparison = through(float, np.random.default_rng(0), means)
    assert (comparison.highest_order, comparison.confirms_order) == (order, confirms)


def with_reads(uncorrected, correction):
    reads = {UNCORRECTED: iter(uncorrected), CORRECTION: iter(correction)}
    return compared(SimpleNamespace(poisson=next), reads, len(uncorrected) // 2)


def test_rounds_that_agree_by_chance_prove_nothing_that_their_reads_do_not():
    comparison = with_reads([25, 15, 16, 24, 14, 26, 23, 17], [31, 21, 20, 32, 30, 22, 21, 31])
    gain = comparison.gain(CORRECTION, UNCORRECTED)
    assert gain.value == pytest.approx(1.3) and gain.error > 0.15 and not gain.proven


@pytest.mark.parametrize(("turn", "gain"), [((410, 390), 6), ((4000, 10), 1)])
def test_a_target_that_passes_through_the_focus_counts_and_a_spike_does_not(turn, gain):
    comparison = with_reads([9, 11] * 8, [*[9, 11] * 7, *turn])
    assert comparison.gain(CORRECTION, UNCORRECTED).value == pytest.approx(gain, rel=0.03)


def test_a_background_does_not_make_a_chance_difference_likely_more_often_than_is_due():
    rng, means = np.random.default_rng(0), {UNCORRECTED: 400, CORRECTION: 400}
    found = [through(lambda n: n - 390, rng, means, 24) for _ in range(1500)]
    # A difference of 1.5 standard errors comes by chance in 6.7 % of all runs.
    assert np.mean([each.gain(CORRECTION, UNCORRECTED).likely for each in found]) < 0.067


def test_chance_alone_is_not_called_a_correction():
    rng, means = np.random.default_rng(0), {UNCORRECTED: 30, CORRECTION: 30, SPOILT: 5}
    assert Reason.SHARPER not in {decide(compared(rng, means, 8)).reason for _ in range(300)}


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        (2.514, 0.043, "2.51 +/- 0.04-fold"),
        (134.5, 9.7, "130 +/- 10-fold"),
        (2.51, 0.0, "2.51 +/- 0.01-fold"),
        (2086.0, 938.94, "at least 1100-fold"),
        (2.67, np.nan, "at least 2.7-fold"),
    ],
)
def test_a_gain_is_rounded_to_its_error(value, error, words):
    assert fold(value, error) == words


def test_sparse_counts_at_a_far_lower_power_prove_no_gain():
    """As where the uniform grating of a miscalibrated panel is nearly dark."""
    rng, powers = np.random.default_rng(0), {UNCORRECTED: 0.11, CORRECTION: 1.0}
    normaliser = Normaliser(DetectorField("pmt"), DetectorField("photodiode"), 1, 2)
    wavefronts, proven, before = dict.fromkeys(powers, Wavefront.uniform()), 0, []
    for photons in 100 * [1, 10]:
        comparison = Comparison(wavefronts, normaliser, OFFSET)
        for _ in range(21):
            names = comparison.next_round()
            counts = [float(rng.poisson(photons * powers[name] ** 2)) for name in names]
            rows = zip(counts, map(powers.get, names), strict=True)
            comparison.add_round(names, [{"pmt": n, "photodiode": power} for n, power in rows])
        proven += comparison.gain(CORRECTION, UNCORRECTED).proven
        before.append(comparison.signal(UNCORRECTED).value / photons)
    assert proven <= 2
    assert np.mean(before) == pytest.approx(1, abs=0.2)
