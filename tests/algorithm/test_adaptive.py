"""The adaptive strategy: the optimiser's contract, and what it gains."""

import itertools

import numpy as np
import pytest
from bluesky.utils import FailedStatus
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from cdash_plans import cdash, replay, resume_correction
from cdash_plans.algorithm import Optimiser, Settings, Wavefront, mode_frequencies
from cdash_plans.algorithm.adaptive.signal_level import SignalLevel
from cdash_plans.algorithm.adaptive.survey import MediumSurvey
from sim_devices import SimulatedMicroscope
from sim_devices.bench import Bench
from sim_devices.optics import ScreenSystem, smooth_screen, white_screen

UNIFORM = Wavefront.uniform()


def adaptive(**changes):
    return Settings(**{"strategy": "adaptive", "num_modes": 100, **changes})


def smooth_bench(seed, **options):
    screen = smooth_screen(24, 2.5, 0.08, np.random.default_rng(seed))
    return Bench(ScreenSystem(screen), shortcut_modes=100, **options)


def square_bench(phase, **options):
    return Bench(ScreenSystem(phase, square=True, padding=1), **options)


def correct(bench, settings, photons=None, *, seed=0, unit=1.0, start=None, most_reads=np.inf):
    """The optimiser after a run, and the probes that it asked for."""
    rng, gain = np.random.default_rng(seed), (photons or 1) / bench.read(UNIFORM)

    def read(target):
        mean = gain * bench.read(target)
        return unit * (rng.poisson(mean) if photons else mean)

    optimiser = Optimiser(settings, np.mean([read(start or UNIFORM) for _ in range(10)]), start)
    probes = []
    while (probe := optimiser.ask()) and most_reads > 0:
        optimiser.tell([read(step) for step in probe.steps])
        probes.append(probe)
        most_reads -= len(probe.steps)
    return optimiser, probes


def score(bench, *arguments, **options):
    return bench.score(correct(bench, *arguments, **options)[0].correction)


@pytest.mark.parametrize(("nonlinearity", "num_steps"), [(2, 3), (3, 5)])
def test_it_finds_the_phase_conjugate(nonlinearity, num_steps):
    phase = white_screen(8, np.random.default_rng(0))
    bench = square_bench(phase, bead_diameter=0.1, nonlinearity=nonlinearity)
    settings = adaptive(
        num_modes=64, pattern_size=8, nonlinearity=nonlinearity, num_steps=num_steps
    )
    field = correct(bench, settings)[0].correction.field(8)
    assert abs(np.mean(field * np.exp(1j * phase))) ** 2 > 0.99


def test_a_glance_of_two_reads_gives_nearly_the_true_weight():
    bench = square_bench(white_screen(10, np.random.default_rng(0)), bead_diameter=0.1)
    optimiser, errors = Optimiser(adaptive(pattern_size=10), bench.read(UNIFORM)), []
    while (probe := optimiser.ask()) and optimiser.num_done < 100:
        fit = optimiser.tell([bench.read(step) for step in probe.steps]).fit
        if len(probe.steps) == 2:
            step = probe.steps[0]
            test = Wavefront(np.array([step.frequency]), [1])
            fields = [bench.system.focal_field(w.field(10))[5, 5] for w in (step.reference, test)]
            f = step.test_fraction
            exact = np.sqrt(f * (1 - f)) * fields[0] * fields[1].conjugate()
            errors.append(abs(fit.weight / exact - 1))
    assert len(errors) > 30
    assert np.median(errors) < 0.2


def against_plain(photons, most_reads=np.inf, seeds=6, **sample):
    benches = list(enumerate(smooth_bench(seed, **sample) for seed in range(seeds)))
    ours, plain = (
        sum(score(bench, settings, photons, seed=n, most_reads=most_reads) for n, bench in benches)
        for settings in (adaptive(), adaptive(strategy="plain"))
    )
    return ours / plain


def test_it_leads_the_plain_strategy_in_dim_light():
    # A focus is found or not by chance here, so it takes many seeds.
    assert against_plain(10, seeds=40) > 1.1


def test_in_bright_light_it_leads_early_and_ends_nearly_level():
    assert against_plain(1000, most_reads=240, seeds=24, bead_diameter=3) > 1.02
    assert against_plain(1000, bead_diameter=3) > 0.9


def test_in_bright_light_no_reads_go_to_a_survey():
    probes = correct(smooth_bench(0), adaptive(), 1e4, most_reads=90)[1]
    assert max(probe.mode for probe in probes) < 90


@pytest.mark.parametrize("width", [4.0, 7.0, None])
@pytest.mark.parametrize("order", [2, 3])
def test_the_survey_finds_the_overlap_of_two_speckles(width, order):
    """Beams that overlap fully give the signal of one, and others (1 - f)^l + f^l of it."""
    frequencies, f = mode_frequencies(256), 0.4
    overlap = 1 / (1 + np.square(frequencies).sum(axis=1) / (width or np.inf) ** 2)
    apart = (1 - f) ** order + f**order
    survey = MediumSurvey(frequencies, order, survey_modes=8)
    numbers = itertools.count()
    while not survey.over:
        signal = apart + (1 - apart) * overlap[-1 if survey.takes_fine_mode(next(numbers)) else 0]
        survey.note(np.full(3, signal ** (1 / order)), f, in_the_noise=True)
    assert survey.belief_in_speckle == 1
    if width is None:
        assert survey.profile() is None
    else:
        np.testing.assert_allclose(survey.profile(), overlap**2 / np.mean(overlap**2))


def test_dimming_saves_dose_and_keeps_the_result():
    spent, scores = np.zeros(2), np.zeros(2)
    for seed, dims in itertools.product(range(6), (0, 1)):
        bench, rng = smooth_bench(seed, bead_diameter=3), np.random.default_rng(seed)
        gain, optimiser = 100 / bench.read(UNIFORM), Optimiser(adaptive(), 100)
        while probe := optimiser.ask():
            share = optimiser.excitation if dims else 1.0
            counts = rng.poisson([share * gain * bench.read(step) for step in probe.steps])
            optimiser.tell(counts / share, share)
            spent[dims] += share * len(counts)
        assert optimiser.excitation == 1
        scores[dims] += bench.score(optimiser.correction)
    assert spent[1] < 0.85 * spent[0]
    assert scores[1] > 0.97 * scores[0]


def test_the_noise_estimate_follows_the_excitation():
    light, rng = SignalLevel(), np.random.default_rng(0)
    for _ in range(50):
        light.note_repeat(*rng.normal(1, 0.1, 2))
        light.note_mean(rng.normal(1, 0.1, 3).mean(), 1, 3)
    before = light.noise
    light.note_excitation(0.25)
    assert light.noise == pytest.approx(4 * before)


@pytest.mark.parametrize(("photons", "least"), [(None, 0.99), (1000, 0.85), (30, 0.8)])
def test_a_weakly_aberrated_focus_is_not_harmed(photons, least):
    bench = square_bench(np.random.default_rng(0).normal(0, 0.3, (16, 16)))
    assert bench.score(UNIFORM) == pytest.approx(0.83, abs=0.02)
    assert score(bench, adaptive(num_modes=256, pattern_size=16), photons) > least


@pytest.mark.parametrize("photons", [5, 1000])
def test_the_unit_changes_nothing(photons):
    bench, settings = smooth_bench(0), adaptive(num_iterations=2)
    expected, expected_probes = correct(bench, settings, photons)
    for unit in (1e-12, 0.37, 3e15):
        found, probes = correct(bench, settings, photons, unit=unit)
        assert [probe.mode for probe in probes] == [probe.mode for probe in expected_probes]
        weights = found.correction.weights / unit**0.5
        np.testing.assert_allclose(weights, expected.correction.weights, rtol=1e-7, atol=1e-9)


def test_a_start_is_shown_first_kept_when_good_and_left_when_stale():
    bench = smooth_bench(0)
    good = correct(bench, adaptive())[0].correction
    first = Optimiser(adaptive(), 5.0, good).correction
    np.testing.assert_allclose(first.spectrum(), good.spectrum(), atol=1e-12)
    for most_reads in (60, 150, 900):
        kept = score(bench, adaptive(), 30, start=good, most_reads=most_reads)
        assert kept > 0.9 * bench.score(good)
    other = smooth_bench(1)
    assert score(other, adaptive(), 1000, start=good) > 0.85 * score(other, adaptive(), 1000)


def test_a_start_in_the_dark_finds_the_light():
    bench = square_bench(white_screen(8, np.random.default_rng(0)), bead_diameter=0.1)
    optimiser = Optimiser(adaptive(num_modes=64, pattern_size=8), 0.0)
    while probe := optimiser.ask():
        lit = optimiser.num_done >= 5
        optimiser.tell([lit * bench.read(step) for step in probe.steps])
    assert bench.score(optimiser.correction) > 0.95


@hypothesis_settings(max_examples=60)
@given(
    signals=st.lists(st.sampled_from([0, -1, 1, 1e-20, 1e20]) | st.floats(-5, 1e4), min_size=1),
    num_modes=st.sampled_from([2, 3, 50, 64]),
    excitations=st.lists(st.sampled_from([1, 0.2, 1e-6, 50]), min_size=1),
    num_steps=st.sampled_from([3, 4]),
    nonlinearity=st.sampled_from([0.5, 2, 10]),
    test_fraction=st.sampled_from([0.01, 0.2, 0.99]),
    with_start=st.booleans(),
)
def test_the_contract_holds_for_any_readings(signals, excitations, with_start, **options):
    start = Wavefront(mode_frequencies(3), [0, 1j, 2]) if with_start else None
    settings = adaptive(num_iterations=2, **options)
    optimiser, reads, iteration = Optimiser(settings, signals[0], start), 0, 0
    while probe := optimiser.ask():
        again = optimiser.ask()
        assert (again.mode, len(again.steps)) == (probe.mode, len(probe.steps))
        assert iteration <= probe.iteration < 2
        assert all(0 < step.test_fraction < 1 for step in probe.steps)
        told = [signals[(reads + n) % len(signals)] for n in range(len(probe.steps))]
        measurement = optimiser.tell(told, excitations[reads % len(excitations)])
        assert 0.2 <= optimiser.excitation <= 1
        assert measurement.weight == optimiser.correction.weights[probe.mode]
        reads, iteration = reads + len(told), probe.iteration
    assert 0 < optimiser.num_done <= optimiser.num_measurements
    assert reads <= optimiser.num_measurements * settings.num_steps


def test_bad_readings_and_dash_are_refused():
    optimiser = Optimiser(adaptive(), 1.0)
    count = len(optimiser.ask().steps)
    for signals, cause in (([1.0] * (count + 1), "expected"), ([np.nan] * count, "finite")):
        with pytest.raises(ValueError, match=cause):
            optimiser.tell(signals)
    with pytest.raises(ValueError, match="excitation"):
        optimiser.tell([1.0] * count, 0)
    assert optimiser.num_done == 0
    with pytest.raises(ValueError, match="use cdash"):
        adaptive(method="dash")


def test_the_plan_replays_and_resumes_through_the_sawtooth_slm(RE, documents):
    def rig():
        small = {"shape": (120, 120), "pattern_size": 120, "grating_period": 5}
        return SimulatedMicroscope(shot_noise=False, drift=0, **small)

    def plan(rig):
        options = {"num_modes": 80, "num_iterations": 1, "strategy": "adaptive"}
        return cdash(rig.pmt, rig.slm, photodiode=rig.photodiode, **options)

    whole = RE(plan(rig())).plan_result
    assert whole.enhancement > 5
    np.testing.assert_allclose(replay(documents).weights, whole.weights, rtol=1e-9)

    def fail_late(value, **_):
        if value == 170:
            broken.pmt.trigger = None

    documents.clear()
    broken, mended = rig(), rig()
    broken.slm.frame_count.subscribe(fail_late)
    with pytest.raises(FailedStatus, match="pmt failed: TypeError"):
        RE(plan(broken))
    resume = resume_correction(mended.pmt, mended.slm, [*documents], photodiode=mended.photodiode)
    np.testing.assert_allclose(RE(resume).plan_result.weights, whole.weights, rtol=1e-9)
