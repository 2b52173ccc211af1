"""A series is safe and true at any instant, with and without reading ahead."""

import threading
import time

import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.callbacks import LiveTable
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.utils import FailedStatus, RunEngineInterrupted
from interrupting import run_interrupted
from ophyd.sim import SynSignal

from cdash_plans import CorrectionError, load_correction, open_store, replay, resume_correction
from cdash_plans.acquisition.outbox import PagedStream
from cdash_plans.algorithm import Optimiser
from cdash_plans.algorithm.plain import PlainStrategy
from cdash_plans.storage.record import RunRecord
from devices import SoftPMT
from devices.hologram import Encoder

AHEAD = pytest.mark.parametrize("lookahead", [1, 3])
SLOW = {"settle_time": 0.001, "pmt": {"dwell": 0.0005}}


def plan(bench, lookahead=1, **options):
    return bench.plan(**{"lookahead": lookahead} | options)


def assert_safe(bench, documents):
    shown = len(bench.frames)
    time.sleep(0.05)
    assert (bench.light, len(bench.frames)) == (0, shown)
    stored = load_correction(documents)
    np.testing.assert_array_equal(replay(documents).weights, stored.weights)
    np.testing.assert_array_equal(bench.frames[-1], Encoder(bench.slm.encoding).frame(stored.kept))


@AHEAD
@pytest.mark.parametrize("timing", [{}, SLOW], ids=["instant", "slow"])
def test_random_pauses_change_nothing(RE, documents, lookahead, timing):
    expected = RE(Bench().plan(lookahead=lookahead)).plan_result
    rows, total, seed = RunRecord(documents).rows("phase_steps"), 0, 0
    while total < 15:
        documents.clear()
        bench = Bench(**timing)
        found, count = run_interrupted(RE, plan(bench, lookahead), seed, gap=0.03)
        np.testing.assert_array_equal(found.weights, expected.weights)
        np.testing.assert_array_equal(replay(documents).weights, found.weights)
        assert len(RunRecord(documents).rows("phase_steps")) == len(rows)
        total, seed = total + count, seed + 1


@AHEAD
@pytest.mark.parametrize("fault", ["failed", "did not answer"])
@pytest.mark.parametrize("device", ["slm", "pmt", "photodiode"])
def test_a_failing_device_is_named_and_the_run_resumes(RE, documents, device, fault, lookahead):
    expected = RE(Bench().plan(lookahead=lookahead)).plan_result
    documents.clear()
    bench, never = Bench(), threading.Event()
    getattr(bench, device).timeout.put(1)

    def hook(call):
        if call == OFFSET_READS + 40:
            never.wait(0 if fault == "failed" else None)
            raise OSError("cable")

    bench.hooks[device] = hook
    with pytest.raises(FailedStatus, match=f"^{device} {fault}"):
        RE(plan(bench, lookahead))
    assert_safe(bench, documents)
    devices = {"photodiode": bench.photodiode, "laser": bench.laser}
    resumed = RE(resume_correction(bench.pmt, bench.slm, [*documents], **devices)).plan_result
    np.testing.assert_allclose(resumed.weights, expected.weights, rtol=1e-6)


@AHEAD
def test_no_frame_follows_a_pause(RE, documents, lookahead):
    bench = Bench(**SLOW)

    def pause(call):
        if call == OFFSET_READS + 30:
            threading.Thread(target=RE.request_pause).start()
            while bench.is_open:
                time.sleep(0.001)
            time.sleep(0.05)

    bench.hooks["pmt"] = pause
    with pytest.raises(RunEngineInterrupted):
        RE(plan(bench, lookahead))
    time.sleep(0.2)
    assert bench.calls["pmt"] == OFFSET_READS + 30
    RE.abort()
    assert_safe(bench, documents)


@AHEAD
@pytest.mark.parametrize("polarity", [1, -1])
def test_saturation_stops_the_frames_at_once(RE, documents, lookahead, polarity):
    bench, shown = Bench(pmt={"saturation": 1e6}), []

    def saturate(call):
        if call >= OFFSET_READS + 30:
            shown.append(bench.frames[-1].tobytes())
            return polarity * 1e6
        return polarity * bench.signal()

    bench.hooks["pmt"] = saturate
    with pytest.raises(CorrectionError, match="saturated"):
        RE(plan(bench, lookahead))
    assert (len(shown), len(set(shown))) == (10, 1)
    assert_safe(bench, documents)


@pytest.mark.parametrize("acquisition", ["auto", "stepwise"])
@pytest.mark.parametrize("laser", [{}, {"laser": None}], ids=["laser", "no laser"])
def test_the_sample_is_dark_while_a_run_waits_for_a_saturation_to_pass(RE, acquisition, laser):
    bench, lights = Bench(pmt={"saturation": 1e6}), []
    bench.hooks["pmt"] = lambda call: 1e6 if 0 <= call - OFFSET_READS - 30 < 7 else None

    def note(message):
        if message.command == "sleep":
            lights.append(bench.light * bench.transmission / 0.2)

    RE.msg_hook = note
    assert RE(plan(bench, acquisition=acquisition, **laser)).plan_result.enhancement > 3
    assert len(lights) >= 4
    assert max(lights) < 0.05


def test_an_abort_darkens_the_sample_while_a_detector_still_hangs(RE, documents):
    bench, was_dark = Bench(timeout=60), []

    def hang(call):
        if call == OFFSET_READS + 30:
            threading.Thread(target=RE.abort).start()
            deadline = time.monotonic() + 20
            while bench.is_open and time.monotonic() < deadline:
                time.sleep(0.001)
            was_dark.append(not bench.is_open)

    bench.hooks["pmt"] = hang
    with pytest.raises(RunEngineInterrupted):
        RE(plan(bench))
    assert was_dark == [True]
    assert_safe(bench, documents)


def test_a_deferred_pause_finds_a_checkpoint(RE):
    bench = Bench(**SLOW)
    bench.hooks["pmt"] = lambda call: RE.request_pause(True) if call == OFFSET_READS + 30 else None
    with pytest.raises(RunEngineInterrupted):
        RE(plan(bench, num_iterations=1000, laser=None))
    assert bench.calls["pmt"] < OFFSET_READS + 40


def test_a_reader_that_divides_by_the_power_runs_to_the_end(RE):
    bench = Bench()
    bench.hooks["pmt"] = lambda _: bench.signal() / bench.light**2
    assert RE(plan(bench, photodiode=None)).plan_result.outcome.verdict == "corrected"


@AHEAD
def test_subscribers_hear_of_every_reading_under_its_own_frame(RE, lookahead):
    bench, heard, written = Bench(), [], []
    bench.hooks["pmt"] = lambda _: written.append(len(bench.frames))
    bench.pmt.subscribe(lambda **_: heard.append(bench.slm.frame_count.get()), run=False)
    RE(plan(bench, lookahead))
    assert heard == written


def test_a_pause_while_a_stream_is_declared_loses_no_row(RE, documents, monkeypatch):
    expected = RE(plan(Bench())).plan_result
    counts, described = RunRecord(documents).stop["num_events"], []
    documents.clear()

    def describe_collect(stream, describe=PagedStream.describe_collect):
        if not described:
            RE.loop.create_task(RE._request_pause_coro())
        described.append(stream)
        return describe(stream)

    monkeypatch.setattr(PagedStream, "describe_collect", describe_collect)
    with pytest.raises(RunEngineInterrupted):
        RE(plan(Bench()))
    np.testing.assert_array_equal(RE.resume().plan_result.weights, expected.weights)
    assert RunRecord(documents).stop["num_events"] == counts


def test_max_dose_holds_with_frames_under_way(RE):
    bench, powers = Bench(), []
    bench.hooks["photodiode"] = lambda _: powers.append(bench.light * bench.transmission)
    RE(plan(bench, 4, num_iterations=20, max_dose=200))
    assert 150 < np.sum(np.square(powers)) / powers[0] ** 2 <= 200


def test_a_brightening_laser_is_steered_without_swinging(RE, documents):
    bench = Bench()
    drift = lambda n: 1 + 0.0014 * max(n - OFFSET_READS - 12, 0)  # noqa: E731
    bench.hooks["slm"] = lambda n: setattr(bench, "laser_health", drift(n))
    RE(plan(bench, 4, num_iterations=12))
    power = RunRecord(documents).column("phase_steps", "photodiode")
    assert bench.laser_health > 1.42
    assert np.abs(power.reshape(-1, 3).mean(axis=1) / 0.2 - 1).max() < 0.2


def test_pages_reach_tables_plots_and_the_catalog(RE, documents, tmp_path, capsys):
    RE.subscribe(best_effort := BestEffortCallback())
    with open_store(tmp_path) as store:
        found = RE(plan(Bench()), [store, LiveTable(["mode"])]).plan_result
        assert store.catalog[-1].primary.read()["mode"].size == 17
        np.testing.assert_array_equal(replay(store.catalog[-1]).weights, found.weights)
    assert any(name == "event_page" for name, _ in documents)
    assert capsys.readouterr().out.count("|        17 |") == 2
    (plots,) = [plots for plots in best_effort._live_plots.values() if plots]
    assert len(plots["signal"].y_data) == 17


def test_a_bound_driver_keeps_its_thread(RE):
    bench, threads = Bench(), set()

    def note():
        threads.add(threading.get_ident())

    bench.pmt = SoftPMT(lambda: note() or bench.read_counts(), open_driver=note)
    assert RE(plan(bench)).plan_result.enhancement > 3
    assert len(threads) == 1


def test_direct_refuses_a_foreign_detector(RE):
    bench = Bench()
    bench.pmt = SynSignal(name="pmt")
    with pytest.raises(ValueError, match="soft detectors"):
        RE(plan(bench, acquisition="direct"))


def test_a_mode_is_weighed_and_the_next_chosen_while_a_frame_settles(RE, monkeypatch):
    bench, read, told, chosen = Bench(rms=0.5), [], [], []
    bench.hooks["pmt"] = lambda _: read.append(len(bench.frames))

    def noting(frames, method):
        def noted(*arguments):
            frames.append(len(bench.frames) if len(bench.frames) > read[-1] else "not settling")
            return method(*arguments)

        return noted

    monkeypatch.setattr(Optimiser, "tell", noting(told, Optimiser.tell))
    monkeypatch.setattr(PlainStrategy, "ask", noting(chosen, PlainStrategy.ask))
    RE(plan(bench, 2, num_iterations=3, laser=None))
    # The first four are chosen before any is shown, and nothing is shown ahead of the last.
    told, chosen = told[:-1], chosen[4 : len(told)]
    assert len(told) == 25
    assert "not settling" not in told + chosen
