import asyncio
import threading
import time

import numpy as np
import pytest
from bench import Bench
from bluesky import Msg, RunEngine
from bluesky.utils import DuringTask, FailedStatus, RunEngineInterrupted
from ophyd import Signal
from ophyd.status import Status
from processes import finish, start_python

from cdash_cli.engine import engine_for
from cdash_plans import ctrl_c, load_correction, open_store, run_engine
from cdash_plans.clock import FineClock
from cdash_plans.storage.record import RunRecord


def test_it_stores_shows_progress_and_returns_the_result(tmp_path, capsys):
    for scan_id in (1, 2):
        with open_store(tmp_path) as store:
            result = run_engine(store, md={"sample": "beads"})(Bench().plan())
            run = store.find(scan_id)
            np.testing.assert_array_equal(load_correction(run).weights, result.plan_result.weights)
            assert run.start["sample"] == "beads"
    assert "cdash: 100%" in capsys.readouterr().err
    with pytest.raises(TypeError, match="open_store"):
        run_engine("runs")


def test_engines_that_share_a_store_do_not_repeat_its_scan_ids(tmp_path):
    with open_store(tmp_path) as store:
        first, second = (run_engine(store, progress=False) for _ in range(2))
        for engine in (first, second, first):
            engine(Bench().plan())
        second.md["scan_id"] = 0
        second(Bench().plan())
        assert [run.start["scan_id"] for run in store] == [1, 2, 3, 1]


def test_the_last_scan_id_follows_what_others_add_to_the_folder_and_take_from_it(tmp_path):
    with open_store(tmp_path) as store, open_store(tmp_path) as other:
        engine = run_engine(other, progress=False)
        for scan_id in (1, 2):
            engine(Bench().plan())
            assert store.last_scan_id() == scan_id
        other["last"].path.unlink()
        assert store.last_scan_id() == 1


CTRL_C = """if True:
    import _thread, sys, threading, time
    import bluesky.plan_stubs as bps
    from bluesky import RunEngine
    from bluesky.utils import RunEngineInterrupted
    from cdash_cli.engine import engine_for
    from cdash_plans import ctrl_c, open_store, run_engine

    def plan():
        # As on Windows, this marks the signal as received and wakes no thread.
        threading.Timer(0.2, _thread.interrupt_main).start()
        for _ in range(200):
            yield from bps.checkpoint()
            yield from bps.sleep(0.01)

    ctrl_c._on_windows = lambda: True
    for engine in (RunEngine(), run_engine(), engine_for(open_store(sys.argv[1]), RunEngine())):
        try:
            engine(plan())
        except RunEngineInterrupted:
            pass
        print("state:", engine.state)
"""


def test_ctrl_c_pauses_where_it_wakes_no_thread(tmp_path):
    lines = finish(start_python(CTRL_C, tmp_path)).splitlines()
    states = [line.split()[1] for line in lines if line.startswith("state:")]
    assert states == ["idle", "paused", "paused"]


def test_only_an_engine_that_cannot_hear_is_warned_of(monkeypatch, caplog, tmp_path):
    def warnings(engine):
        def plan():
            yield Msg("null")
            ctrl_c.warn_if_ctrl_c_is_lost()

        caplog.clear()
        engine(plan())
        engine(plan())
        return caplog.text.count("Ctrl-C cannot pause")

    class Own(DuringTask):
        pass

    monkeypatch.setattr(ctrl_c, "_on_windows", lambda: False)
    assert warnings(RunEngine()) == 0
    monkeypatch.setattr(ctrl_c, "_on_windows", lambda: True)
    assert warnings(RunEngine()) == 1
    assert warnings(run_engine()) == 0
    assert warnings(RunEngine(context_managers=[])) == 0
    with open_store(tmp_path) as store:
        assert warnings(engine_for(store, RunEngine(during_task=Own()))) == 0


def test_every_read_has_a_time_of_its_own(monkeypatch):
    tick, coarse = 1 / 64, time.time
    monkeypatch.setattr(time, "time", lambda: coarse() // tick * tick)
    clock = FineClock(time.time, time.perf_counter)
    for module in ("cdash_plans.engine", "devices.detectors", "devices.series"):
        monkeypatch.setattr(f"{module}.timestamp", clock)
    monkeypatch.setattr("cdash_plans.engine.is_coarse", True)
    documents = []
    run_engine(progress=False)(Bench().plan(), lambda *pair: documents.append(pair))
    assert np.diff(RunRecord(documents).timestamps("phase_steps", "pmt")).min() > 0
    assert np.diff([event["time"] for name, event in documents if name == "event"]).min() > 0


def test_a_clock_that_ticks_every_16_ms_still_keeps_reads_apart():
    now, epoch, tick = 0.0, 1.7e9, 1 / 64
    clock = FineClock(lambda: (epoch + now) // tick * tick, lambda: now + 5)
    moments, stamps = 0.01 + 3e-4 * np.arange(1000), []
    for now in moments:  # noqa: B007
        stamps.append(clock())
    assert np.diff(stamps).min() > 2.9e-4
    np.testing.assert_allclose(np.subtract(stamps, epoch)[60:], moments[60:], atol=4e-4)
    for step in (3600, -7200):
        epoch += step
        assert clock() == pytest.approx(epoch + now, abs=tick)


def _pause_in_a_move(engine):
    """The status of that move, which is still under way."""
    status, motor = Status(), Signal(name="motor")
    motor.set = lambda _: status

    def plan():
        yield Msg("rewindable", None, False)
        yield Msg("set", motor, 1, group="move")
        yield Msg("wait", group="move")
        yield Msg("null")

    engine.waiting_hook = lambda waits: (
        waits and threading.Thread(target=engine.request_pause).start()
    )
    with pytest.raises(RunEngineInterrupted):
        engine(plan())
    return status


def _let_the_loop_run(engine):
    asyncio.run_coroutine_threadsafe(asyncio.sleep(0.05), engine.loop).result(10)


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("fails", [False, True])
def test_a_move_that_ends_in_a_pause_logs_no_traceback(caplog, tmp_path, own, fails):
    with open_store(tmp_path) as store:
        engine = engine_for(store, RunEngine() if own else None)
        status, told = _pause_in_a_move(engine), threading.Event()
        status.add_callback(lambda _: told.set())
        status.set_exception(OSError("stuck")) if fails else status.set_finished()
        assert told.wait(10)
        _let_the_loop_run(engine)
        assert "InvalidStateError" not in caplog.text
        if fails:
            with pytest.raises(FailedStatus):
                engine.resume()
        else:
            engine.resume()
        assert engine.state == "idle"


def test_other_errors_in_the_engines_loop_are_still_logged(caplog):
    engine = run_engine(progress=False)
    cancelled = engine.loop.create_future()
    cancelled.cancel()
    engine.loop.call_soon_threadsafe(cancelled.set_result, None)
    _let_the_loop_run(engine)
    assert "InvalidStateError" in caplog.text
