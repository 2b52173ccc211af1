"""The adaptive strategy dims the laser, and never raises it above the user's power."""

import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.utils import FailedStatus, RunEngineInterrupted
from interrupting import pause_when

from cdash_plans import Wavefront, replay, resume_correction
from cdash_plans.storage.record import RunRecord

WITH_AND_WITHOUT_PHOTODIODE = pytest.mark.parametrize("devices", [{}, {"photodiode": None}])


def speckled():
    return Bench(rms=2.5)


def plan(bench, **options):
    return bench.plan(**{"strategy": "adaptive", "num_modes": 36, "num_iterations": 3} | options)


def pupil_powers(record, stream):
    """Relative to the start, as the plan knows them."""
    field = "photodiode" if "photodiode" in record.rows(stream)[0] else "laser_power"
    return record.column(stream, field) / record.column("reference", field)[0]


@WITH_AND_WITHOUT_PHOTODIODE
def test_it_dims_and_ends_at_the_full_power(RE, documents, devices):
    bench = speckled()
    correction = RE(plan(bench, **devices)).plan_result
    record = RunRecord(documents)
    powers = pupil_powers(record, "phase_steps")
    assert 0.35 < powers.min() < 0.7
    assert record.rows("primary")[-1]["dose"] < 0.85 * len(powers)
    steered = np.isin(record.column("reference", "shown"), ["before", "after"])
    np.testing.assert_allclose(pupil_powers(record, "reference")[steered], 1, atol=0.03)
    assert bench.power == 10
    assert not record.rows("rejected")
    np.testing.assert_allclose(replay(documents).weights, correction.weights, rtol=1e-9)
    undimmed = RE(plan(speckled(), **devices, laser=None)).plan_result
    assert correction.enhancement > 0.95 * undimmed.enhancement > 10


def test_a_limit_that_stops_the_dimming_does_not_raise_the_power_later(RE):
    bench = Bench(rms=2.5, limits=(8, 50))
    RE(plan(bench, photodiode=None))
    assert (min(bench.powers), max(bench.powers)) == (8, pytest.approx(10))


@WITH_AND_WITHOUT_PHOTODIODE
def test_max_signal_holds_while_the_power_comes_back(RE, documents, devices):
    bench = speckled()
    RE(plan(bench, **devices))
    cap = 0.4 * RunRecord(documents).column("phase_steps", "pmt").max()
    documents.clear()
    bench = speckled()
    RE(plan(bench, **devices, max_signal=cap))
    assert RunRecord(documents).column("phase_steps", "pmt").max() < 2 * cap
    assert 0.4 * cap < bench.signal() < cap


def test_max_dose_allows_for_the_last_reads_at_full_power(RE, documents):
    bench, dose = speckled(), []
    bench.hooks["photodiode"] = lambda _: dose.append(bench.light * bench.transmission)
    RE(plan(bench, max_dose=250))
    assert pupil_powers(RunRecord(documents), "phase_steps").min() < 0.9
    assert 200 < np.sum(np.square(dose)) / dose[0] ** 2 <= 250


def test_one_bright_mode_does_not_end_a_run_long_before_its_dose(RE):
    bench = speckled()

    def flicker(frame):
        bench.laser_health = 2.5 if 150 < frame <= 153 else 1

    bench.hooks["slm"] = flicker
    outcome = RE(plan(bench, strategy="plain", max_dose=300)).plan_result.outcome
    assert 250 < outcome.dose <= 300


@pytest.mark.parametrize("near_the_dimmed_one", [False, True])
def test_a_power_set_while_dimmed_is_never_exceeded(RE, near_the_dimmed_one):
    bench = speckled()

    def pause_when_dimmed(_):
        if bench.power < 7.5:
            bench.hooks.clear()
            RE.request_pause()

    bench.hooks["pmt"] = pause_when_dimmed
    with pytest.raises(RunEngineInterrupted):
        RE(plan(bench, photodiode=None))
    power = 1.005 * bench.power if near_the_dimmed_one else 3
    bench.laser.setpoint.set(power).wait()
    bench.powers.clear()
    RE.resume()
    assert max(bench.powers) == pytest.approx(power)
    assert bench.power == power


def test_steering_does_not_undo_a_power_set_between_it_and_its_readings(RE):
    bench = Bench()
    bench.slm.set(Wavefront.uniform()).wait()
    # At the first event after a read.
    pause_when(RE, lambda msg: bench.calls["pmt"] > OFFSET_READS and msg.command == "create")
    with pytest.raises(RunEngineInterrupted):
        RE(bench.plan(max_signal=0.9 * bench.signal()))
    bench.laser.setpoint.set(3).wait()
    bench.powers.clear()
    RE.resume()
    assert max(bench.powers) <= 3.5


def test_a_run_that_failed_while_dimmed_resumes_to_as_good_a_focus(RE, documents):
    whole = RE(plan(speckled(), photodiode=None)).plan_result
    documents.clear()
    broken, mended = speckled(), speckled()
    broken.hooks["pmt"] = lambda number: 1 / 0 if broken.power < 7.5 else None
    with pytest.raises(FailedStatus, match="ZeroDivisionError"):
        RE(plan(broken, photodiode=None))
    assert (broken.is_open, broken.power) == (False, 10)
    failed = [*documents]
    documents.clear()
    resumed = RE(resume_correction(mended.pmt, mended.slm, failed, laser=mended.laser)).plan_result
    assert resumed.enhancement > 0.95 * whole.enhancement
    np.testing.assert_allclose(replay(documents).weights, resumed.weights, rtol=1e-9)


@pytest.mark.parametrize("strategy", ["plain", "auto"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_looking_ahead_from_a_dark_speckle_overshoots_max_signal_little(RE, strategy, seed):
    bench, signals = Bench(seed, rms=3), []
    bench.slm.set(Wavefront.uniform()).wait()
    cap = 2 * bench.signal()
    bench.hooks["pmt"] = lambda _: signals.append(bench.signal())
    counts = []
    RE.subscribe(lambda _, d: d["name"] == "primary" and counts.append(len(signals)), "descriptor")
    RE(plan(bench, strategy=strategy, lookahead=8, max_signal=cap, max_dose=300))
    # Nothing tells how bright the very first measurement will be, with or without lookahead.
    assert max(signals[counts[0] :]) < 3 * cap
    assert max(signals) < 5 * cap


@pytest.mark.parametrize(("share", "wanted"), [(1, 10), (0.5, None)])
def test_resuming_brings_back_a_killed_runs_laser_but_not_a_lowered_one(
    RE, documents, prompt_rows, share, wanted
):
    bench = speckled()

    def halt_when_dimmed(_, event):
        if "weight_real" in event["data"] and bench.power < 7.5 and RE.state == "running":
            RE.loop.create_task(RE._halt_coro())

    token = RE.subscribe(halt_when_dimmed, "event")
    with pytest.raises(RunEngineInterrupted):
        RE(plan(bench))
    RE.unsubscribe(token)
    left = share * bench.power
    assert left < 7.5
    bench.laser.set(left).wait()
    bench.powers.clear()
    devices = {"photodiode": bench.photodiode, "laser": bench.laser}
    RE(resume_correction(bench.pmt, bench.slm, [*documents], **devices))
    assert max([left, *bench.powers]) == bench.power == (wanted or left)
