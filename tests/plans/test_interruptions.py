import contextlib

import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.utils import RunEngineInterrupted
from gated_bench import GatedBench
from interrupting import pause_when, run_interrupted

from cdash_plans import CorrectionError, cdash, replay
from cdash_plans.storage.record import RunRecord

SLOW = {"settle_time": 0.002, "pmt": {"dwell": 0.001}}


@pytest.mark.parametrize(
    ("devices", "gap", "wanted"),
    [
        ({}, 0.01, 30),
        (SLOW, 0.04, 10),
        ({"shutter": False}, 0.01, 20),
        ({"in_one_message": False}, 0.01, 20),
        ({"in_one_message": False, **SLOW}, 0.04, 10),
    ],
    ids=["instant", "slow", "no shutter", "separate messages", "separate and slow"],
)
def test_random_pauses_and_suspensions_change_nothing(RE, documents, devices, gap, wanted):
    expected = RE(Bench(**devices).plan()).plan_result
    undisturbed = RunRecord(documents)
    total = seed = 0
    while total < wanted:
        documents.clear()
        bench = Bench(**devices)
        result, count = run_interrupted(RE, bench.plan(), seed, gap)
        total, seed = total + count, seed + 1
        run = RunRecord(documents)
        np.testing.assert_array_equal(result.weights, expected.weights)
        np.testing.assert_array_equal(replay(run).weights, expected.weights)
        # A measurement that is taken again has its suspicious reads tested again.
        counts, usual = run.stop["num_events"], undisturbed.stop["num_events"]
        assert counts["controls"] >= usual["controls"]
        assert counts | {"controls": 0} == usual | {"controls": 0}
        assert {stream: len(run.rows(stream)) for stream in counts} == counts
        for stream in ("phase_steps", "reference"):
            assert run.rows(stream) == undisturbed.rows(stream)
        assert bench.light == 1


def pause_at_read(RE, bench, number, **options):
    bench.hooks["pmt"] = lambda n: RE.request_pause() if n == OFFSET_READS + number else None
    with pytest.raises(RunEngineInterrupted):
        RE(bench.plan(**options))


@pytest.mark.parametrize("shutter", [True, False])
def test_a_paused_run_gives_no_light(RE, shutter):
    bench = Bench(shutter=shutter)
    pause_at_read(RE, bench, 30)
    assert bench.light == 0
    RE.resume()
    assert bench.light == 1


def test_a_power_that_is_set_during_a_pause_is_kept(RE):
    expected = RE(Bench().plan()).plan_result
    bench = Bench()
    pause_at_read(RE, bench, 30)
    bench.laser.set(2).wait()
    del bench.powers[:]
    result = RE.resume().plan_result
    np.testing.assert_allclose(result.weights, expected.weights, rtol=1e-6)
    assert max(bench.powers, default=2) < 2.5
    assert bench.power == 2


@pytest.mark.parametrize("shutter", [True, False])
@pytest.mark.parametrize(("ending", "power"), [("abort", 2), ("stop", 2), ("resume", 0)])
def test_the_clean_up_does_not_raise_a_power_lowered_in_a_pause(RE, ending, power, shutter):
    bench = Bench(shutter=shutter)
    pause_at_read(RE, bench, 30)
    bench.laser.set(power).wait()
    with pytest.raises(CorrectionError) if ending == "resume" else contextlib.nullcontext():
        getattr(RE, ending)()
    assert bench.light == 0
    assert bench.laser.setpoint.get() == power


def test_a_pause_in_the_message_that_opens_a_stream_loses_no_row(RE, documents):
    RE(Bench().plan())
    expected = RunRecord(documents)
    documents.clear()

    pause_when(RE, lambda message: message.command == "monitor")
    with pytest.raises(RunEngineInterrupted):
        RE(Bench().plan())
    RE.resume()
    assert RunRecord(documents).rows("phase_steps") == expected.rows("phase_steps")
    assert sum(name == "descriptor" for name, _ in documents) == len(expected.descriptors)


def test_a_deferred_pause_comes_within_one_mode(RE):
    bench = Bench()
    bench.hooks["pmt"] = lambda n: RE.request_pause(defer=True) if n == OFFSET_READS + 20 else None
    with pytest.raises(RunEngineInterrupted):
        RE(bench.plan())
    assert bench.calls["pmt"] <= OFFSET_READS + 23


@pytest.mark.parametrize(
    ("kind", "options"),
    [(Bench, {}), (Bench, {"acquisition": "stepwise"}), (GatedBench, {})],
    ids=["series", "stepwise", "batches"],
)
def test_the_default_strategy_ends_as_well_under_random_pauses(RE, documents, kind, options):
    def plan(bench):
        devices = {"photodiode": bench.photodiode, "laser": bench.laser}
        return cdash(bench.pmt, bench.slm, **devices, num_modes=13, **options)

    calm, bench = kind(), kind()
    RE(plan(calm))
    documents.clear()
    found, count = run_interrupted(RE, plan(bench), seed=0, gap=0.08)
    assert count > 0
    assert found.outcome.verdict == "corrected"
    assert bench.signal() > 0.9 * calm.signal()
    assert max(bench.powers) == bench.power == 10
    np.testing.assert_allclose(replay(documents).weights, found.weights)
