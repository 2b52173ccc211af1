"""The auto strategy on the bench, judged by the bench's true signal."""

import math

import numpy as np
import pytest

from cdash_plans.algorithm import Optimiser, PhaseStep, Settings, Wavefront, Zernike, step_phases
from cdash_plans.algorithm.adaptive.strategy import Choice
from cdash_plans.algorithm.auto import dose, modal, strategy, zernike_schedule
from cdash_plans.algorithm.auto.focus_check import NUM_CHECKS
from cdash_plans.algorithm.auto.recentring import ShiftChoice
from cdash_plans.algorithm.auto.shift_schedule import ShiftSchedule
from cdash_plans.algorithm.auto.stages import (
    Handover,
    Stages,
    WaveChoice,
    read_choice,
    write_choice,
)
from cdash_plans.algorithm.base import base_cycles
from sim_devices.bench import Bench
from sim_devices.optics import ScreenSystem, smooth_screen, white_screen

ABERRATION = {4: 0.5, 6: -0.7, 7: 0.4, 11: 0.6}


def aberrated(coefficients=ABERRATION):
    return Bench(ScreenSystem(Zernike(coefficients).phase(32)))


def speckle(side, seed=0):
    screen = white_screen(side, np.random.default_rng(seed))
    return Bench(ScreenSystem(screen, square=True, padding=1))


def run(bench, photons=1000, seed=0, *, start=None, base=(), gain=1, **options):
    """Returns the optimiser, and each probe with its signals and excitation."""
    rng, told = np.random.default_rng(seed), []
    scale = photons / bench.score(start or Wavefront.uniform(base))
    settings = Settings(strategy="auto", pattern_size=bench.system.grid, **options)
    optimiser = Optimiser(settings, gain * photons, start, base)
    while probe := optimiser.ask():
        excitation = optimiser.excitation
        means = [excitation * scale * bench.read(s) / bench.power(s) ** 2 for s in probe.steps]
        signals = (gain * rng.poisson(means) / excitation).tolist()
        optimiser.tell(signals, excitation)
        told.append((probe, signals, excitation))
    return optimiser, told


def num_reads(told):
    return sum(len(signals) for _, signals, _ in told)


def test_the_slopes_are_those_of_the_polynomials():
    position = np.linspace(-1, 1, 600)
    disc = np.hypot(position[:, None], position) < 0.995
    for index in (4, 5, 7, 11, 14):
        steps = np.gradient(Zernike({index: 1}).phase(600).astype(float))
        cycles = np.sqrt(np.mean(np.hypot(*steps)[disc] ** 2)) * 600 / (2 * np.pi)
        assert modal._SLOPES[modal.NOLL_INDICES.index(index)] == pytest.approx(cycles, rel=0.04)


def test_it_finds_the_coefficients_of_a_smooth_aberration():
    bench = aberrated()
    optimiser, told = run(bench, num_iterations=1)
    (found,) = optimiser.correction.base
    for index in range(4, 46):
        expected = -ABERRATION.get(index, 0)
        assert found.coefficients.get(index, 0) == pytest.approx(expected, abs=0.08)
    assert bench.score(optimiser.correction) > 0.97
    assert min(excitation for _, _, excitation in told) < 0.2


def test_it_ends_at_its_budget():
    optimiser, told = run(speckle(16), dose_budget=100)
    assert "budget of 100" in optimiser.stop_reason
    assert 100 <= sum(len(signals) * excitation for _, signals, excitation in told) < 104


def test_it_stops_by_itself_once_the_signal_is_level():
    optimiser, told = run(aberrated())
    assert "stopped rising" in optimiser.stop_reason
    assert num_reads(told) < 1800


@pytest.mark.parametrize("photons", [30, 1000])
def test_a_perfect_focus_is_soon_left_as_it_was(photons):
    for seed in range(3):
        optimiser, told = run(aberrated({}), photons, seed)
        assert optimiser.correction.to_dict() == Wavefront.uniform().to_dict()
        assert "no aberration" in optimiser.stop_reason
        assert num_reads(told) < 290


def test_a_faint_aberration_is_checked_for_as_long_as_its_evidence_keeps_up():
    """In this light, about a quarter of the runs need more than the usual check."""
    bench = Bench(ScreenSystem(np.zeros((32, 32)), absorber=np.where(np.arange(32) < 16, 1, 0.4)))
    runs = [run(bench, 10, seed, dose_budget=900)[0] for seed in range(16)]
    least = 1.5 * bench.score(Wavefront.uniform())
    found = [each for each in runs if bench.score(each.correction) > least]
    assert len(found) >= 14
    assert any(each._strategy._stages.check.num_done > 2 * NUM_CHECKS for each in found)


def test_the_zernike_stage_tells_the_plane_waves_how_wide_the_speckle_is():
    def width(bench, seed):
        _, told = run(bench, 30, seed, dose_budget=400)
        return read_choice(told[-1][0].choice).handover.speckle_width

    for seed in range(3):
        tissue = Bench(ScreenSystem(smooth_screen(32, 2.5, 0.08, np.random.default_rng(seed))))
        rms_slope = 2.5 / (2 * np.pi * 0.08)
        assert rms_slope / 2 < width(tissue, seed) < 2 * rms_slope
        assert width(speckle(32, seed), seed) > 16  # White speckle fills the grid.
        assert width(aberrated({}), seed) == 0


def test_a_focus_that_the_zernike_modes_made_is_followed_though_the_plane_waves_add_little():
    settings = Settings(strategy="auto")
    stages = Stages(settings, 1.0, None, ())
    stages.modal.level = 4.0
    waves = stages.plane_waves(256, Handover(on_zernike=True, speckle_width=3))
    assert waves.has_focus(stages.rise)
    assert (
        not Stages(settings, 1.0, None, ()).plane_waves(256, Handover(speckle_width=3)).has_focus(1)
    )


def test_an_absorber_is_found_though_no_zernike_mode_helps():
    absorber = np.where(np.arange(32) < 16, 1.0, 0.2)
    bench = Bench(ScreenSystem(np.zeros((32, 32)), absorber=absorber))
    optimiser, _ = run(bench, 300, num_iterations=1)
    assert bench.score(optimiser.correction) > 1.3 * bench.score(Wavefront.uniform())


def test_in_speckle_it_gives_up_on_zernike_modes_and_grows_to_the_iris():
    bench = speckle(24)
    optimiser, told = run(bench, iris_radius=12, dose_budget=1500)
    assert num_reads([each for each in told if each[0].mode < 0]) < 60
    correction = optimiser.correction
    assert not correction.base
    # The finest mode that keeps a quarter of a cycle from the edge.
    assert np.square(correction.frequencies).sum(axis=1).max() == 11**2 + 4**2
    # 256 of the 576 modes can give no more than (256 / 576) ** 2 = 0.2.
    assert bench.score(correction) > 0.45


@pytest.mark.parametrize(("iris", "lookahead"), [(1.2, 1), (3, 3), (6, 1), (6, 8)])
def test_no_frame_reaches_the_gratings_next_order(iris, lookahead):
    base = Zernike({4: iris / 3})
    bench = aberrated({4: 2, 7: 1.5, 11: -1.5})
    options = {"iris_radius": iris, "dose_budget": 150, "lookahead": lookahead}
    optimiser, told = run(bench, base=base, **options)
    for target in [optimiser.correction, *(step for probe, *_ in told for step in probe.steps)]:
        wavefront = target.reference if isinstance(target, PhaseStep) else target
        assert wavefront.base[0] is base
        assert np.hypot(*wavefront.frequencies.T).max() + base_cycles(wavefront.base) < 2 * iris


@pytest.mark.parametrize("lookahead", [1, 8])
def test_stored_choices_replay_though_the_choosing_has_changed(monkeypatch, lookahead):
    rng = np.random.default_rng(0)
    screen = Zernike(ABERRATION).phase(32) + smooth_screen(32, 1.0, 0.04, rng)
    monkeypatch.setattr(strategy, "_FIRST_MODES", 25)
    monkeypatch.setattr(strategy.PlaneWaveStage, "finer_modes_pay", lambda s: s.num_modes < 50)
    options = {"lookahead": lookahead, "num_iterations": 1}
    optimiser, told = run(Bench(ScreenSystem(screen)), **options)
    assert optimiser.correction.base
    assert optimiser.correction.weights.size == 55

    monkeypatch.undo()
    for name, value in {"_BIAS": 0.3, "_WORTH": 0.1}.items():
        monkeypatch.setattr(zernike_schedule, name, value)
    for name, value in {"_FIRST_MODES": 20, "_WIDENING": 3}.items():
        monkeypatch.setattr(strategy, name, value)
    again = Optimiser(optimiser.settings, 1000)
    for probe, signals, excitation in told:
        assert again.ask(probe.choice).mode == probe.mode
        again.tell(signals, excitation)
    assert again.correction.to_dict() == optimiser.correction.to_dict()


def test_a_signal_that_fell_and_recovers_has_not_levelled_off():
    assert dose.levelled_off([4.0] * 192, 1e-6, 2)
    assert dose.levelled_off([4.0] * 96 + [2.0] * 192, 1e-6, 2)
    assert not dose.levelled_off([4.0] * 96 + np.linspace(2, 2.3, 96).tolist(), 1e-6, 2)


def test_a_transient_that_has_passed_is_not_taken_for_the_end_of_a_rise():
    rising = np.linspace(4, 4.2, 192)
    assert not dose.levelled_off((rising * (1 + 0.1 * (np.arange(192) < 96))).tolist(), 1e-6, 2)
    assert dose.levelled_off(rising[::-1].tolist(), 1e-6, 2)  # Bleaching.


@pytest.mark.parametrize("lookahead", [1, 4])
@pytest.mark.parametrize("direction", [(1, 0), (0, -1), (0, 0)])
def test_the_focus_follows_a_bead_that_moves_away_and_replays(direction, lookahead):
    bench = Bench(ScreenSystem(Zernike(ABERRATION).phase(32)), bead_diameter=3)
    settings = Settings(strategy="auto", pattern_size=32, num_iterations=2, lookahead=lookahead)
    optimiser, again = (Optimiser(settings, bench.read(Wavefront.uniform())) for _ in range(2))
    while probe := optimiser.ask():
        wavelengths = np.clip((optimiser.num_done - 150) / 60, 0, 4)
        bench.move(*wavelengths * np.array(direction))
        signals = [bench.read(step) / bench.power(step) ** 2 for step in probe.steps]
        optimiser.tell(signals)
        again.ask(probe.choice)
        again.tell(signals)
    assert bench.score(optimiser.correction) > 0.85
    assert (bench.score(Wavefront.uniform({i: -c for i, c in ABERRATION.items()})) < 0.05) == any(
        direction
    )
    assert again.correction.to_dict() == optimiser.correction.to_dict()


@pytest.mark.parametrize(
    "powers", [(0.02, 1, 0.3), (1, 1, 1), (0.97, 1, 1.01)], ids=["a point", "a layer", "a pulse"]
)
def test_a_focus_that_is_well_placed_is_not_shifted(powers):
    assert ShiftChoice(0, 0, 1).tilt(np.array(powers), 0) == 0


def test_a_tilt_that_goes_to_and_fro_is_looked_at_as_seldom_as_one_that_stays():
    def num_looks(next_tilt):
        schedule, tilts, count = ShiftSchedule(), [0.0, 0.0], 0
        for done in range(32, 500):
            while (axis := schedule.next_axis([1.0] * done)) is not None:
                old, tilts[axis] = tilts[axis], next_tilt(tilts[axis])
                schedule.note(done, axis, old, tilts[axis])
                count += 1
        return count

    still, drifting = num_looks(lambda tilt: tilt), num_looks(lambda tilt: tilt + math.pi / 4)
    # Its first step is a move like any other, after which the looks thin out anew.
    assert still <= num_looks(lambda tilt: math.pi / 4 - tilt) < 2 * still
    assert drifting > 5 * still


def test_a_step_that_is_read_first_and_last_halves_the_weight_that_a_slope_feigns():
    def feigned(phases):
        optimiser = Optimiser(Settings(strategy="auto"), 1)
        choice = WaveChoice(256, Handover(sharp=True), Choice(0, 5, 0.2, 0.8, 0, phases))
        optimiser.ask(write_choice(choice))
        return abs(optimiser.tell((1 + 0.01 * np.arange(len(phases))) ** 2).fit.weight)

    steps = step_phases(3).tolist()
    assert feigned(steps) == pytest.approx(0.01 / math.sqrt(3))
    assert feigned([steps[-1], *steps]) == pytest.approx(0.005 / math.sqrt(3), rel=1e-3)


def test_a_focus_outlasts_a_sudden_error_of_the_level():
    """Glances would take it for weights, which would lower the signal further."""
    bench, ends = speckle(24), []
    for fall in (1, 0.8):
        optimiser = Optimiser(Settings(strategy="auto", pattern_size=24, num_iterations=2), 1)
        scale = 1 / bench.score(Wavefront.uniform())
        while probe := optimiser.ask():
            brightness = scale * (fall if optimiser.num_done > 440 else 1)
            optimiser.tell([brightness * bench.read(step) for step in probe.steps])
        ends.append(bench.score(optimiser.correction))
    assert ends[1] > 0.5 * ends[0]


@pytest.mark.parametrize("lookahead", [1, 4])
def test_the_weight_that_a_jerk_feigns_is_soon_taken_back_and_replays(lookahead):
    bench, scores = aberrated(), []
    settings = Settings(strategy="auto", pattern_size=32, lookahead=lookahead)
    optimiser, again = (Optimiser(settings, bench.read(Wavefront.uniform())) for _ in range(2))
    while len(scores) < 16:
        probe = optimiser.ask()
        signals = [bench.read(step) / bench.power(step) ** 2 for step in probe.steps]
        if not scores and optimiser.num_done > 150 and probe.mode > 0:
            scores.append(bench.score(optimiser.correction))
            signals[1] *= 0.1
        optimiser.tell(signals)
        again.ask(probe.choice)
        again.tell(signals)
        if scores:
            scores.append(bench.score(optimiser.correction))
    assert scores[1] < 0.9 * scores[0]
    assert scores[-1] > 0.98 * scores[0]
    assert again.correction.to_dict() == optimiser.correction.to_dict()


def test_the_detectors_unit_does_not_matter():
    fields = [
        run(aberrated(), 100, gain=gain, dose_budget=150)[0].correction.field(32)
        for gain in (1, 2.0**-40)
    ]
    np.testing.assert_allclose(*fields, atol=1e-4)


def test_a_start_is_kept_and_improved():
    bench = speckle(16)
    start = run(bench, num_iterations=2)[0].correction
    bench = Bench(
        ScreenSystem(bench.system.phase + Zernike({6: 0.8}).phase(16), square=True, padding=1)
    )
    assert bench.score(start) < 0.5
    optimiser, _ = run(bench, start=start, dose_budget=60)
    assert bench.score(optimiser.correction) > 0.85


@pytest.mark.parametrize("initial", [0.0, 5.0])
@pytest.mark.parametrize("signal", [0.0, -3.0, 5.0])
def test_readings_that_say_nothing_do_no_harm(initial, signal):
    optimiser = Optimiser(Settings(strategy="auto", dose_budget=200), initial)
    while probe := optimiser.ask():
        assert 0 < optimiser.excitation <= 1
        optimiser.tell([signal] * len(probe.steps))
    assert optimiser.stop_reason
    assert np.isfinite(optimiser.correction.field(16)).all()


def test_a_reading_that_is_not_finite_is_refused_and_loses_nothing():
    optimiser = Optimiser(Settings(strategy="auto"), 10)
    probe = optimiser.ask()
    with pytest.raises(ValueError, match="finite"):
        optimiser.tell([math.nan] * len(probe.steps))
    assert optimiser.ask() is probe


def test_the_default_numbers_of_modes_and_iterations():
    assert (Settings().num_modes, Settings(strategy="adaptive").num_iterations) == (256, 3)
    # Gauss's circle problem has 1,257 points within a radius of 20.
    assert Settings(strategy="auto", iris_radius=20).num_modes == 1257
    assert Settings(strategy="auto", iris_radius=20, pattern_size=16).num_modes == 256
    large = Optimiser(Settings(strategy="auto", dose_budget=1e5), 1)
    assert large.num_measurements > 1e5 / 3
