"""The sample is dark in every pause, and on every way out of a run or of the process."""

import asyncio
import os
import signal
import sys
import time

import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.plans import count
from bluesky.utils import RunEngineInterrupted
from interrupting import run_interrupted
from ophyd import Signal
from processes import start_python

from cdash_cli.light import describe_light
from cdash_plans import open_store, run_engine
from cdash_plans.acquisition.rig import connect_rig
from cdash_plans.storage.record import RunRecord
from devices import DeviceError, SoftLaserPower, SoftSLM

posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


class AsyncLaser:
    """A power that moves only on the RunEngine's loop, as an ophyd-async signal does."""

    name = "laser"
    parent = None

    def __init__(self, bench):
        self._bench = bench

    async def read(self):
        return {"laser": {"value": float(self._bench.power), "timestamp": time.time()}}

    async def describe(self):
        return {"laser": {"source": "test", "dtype": "number", "shape": []}}

    def set(self, power):
        async def move():
            await asyncio.sleep(0.002)
            self._bench.write_power(power)

        return _TaskStatus(move())


class _TaskStatus(asyncio.Task):
    success = True
    done = property(asyncio.Task.done)

    def add_callback(self, callback):
        self.add_done_callback(callback)


def foreign(kind):
    bench = Bench(shutter=False)
    if kind == "async":
        bench.laser = AsyncLaser(bench)
    else:
        bench.laser = Signal(name="laser", value=10.0)
        bench.laser.subscribe(lambda value, **_: bench.write_power(value), run=False)
    return bench


def pause_in_the_modes(RE, bench, before=lambda: None, **options):
    def hook(call):
        if call == OFFSET_READS + 30:
            before()
            RE.request_pause()

    bench.hooks["pmt"] = hook
    with pytest.raises(RunEngineInterrupted):
        RE(bench.plan(**options))


def goes_dark(bench):
    deadline = time.monotonic() + 10
    while bench.light and time.monotonic() < deadline:
        time.sleep(0.002)
    return not bench.light


@pytest.mark.parametrize("kind", ["signal", "async"])
def test_a_labs_own_laser_is_dark_in_a_pause_and_comes_back_by_a_message(RE, kind):
    expected = RE(foreign(kind).plan()).plan_result
    bench = foreign(kind)
    pause_in_the_modes(RE, bench)
    assert goes_dark(bench)
    messages = []
    RE.msg_hook = messages.append
    np.testing.assert_array_equal(RE.resume().plan_result.weights, expected.weights)
    assert next(m.obj for m in messages if m.command == "set") is bench.laser
    assert bench.light == 1


def test_random_pauses_of_a_labs_own_laser_change_nothing(RE):
    expected = RE(foreign("signal").plan()).plan_result
    total = seed = 0
    while total < 15:
        bench = foreign("signal")
        found, pauses = run_interrupted(RE, bench.plan(), seed, gap=0.03)
        np.testing.assert_array_equal(found.weights, expected.weights)
        assert max(bench.powers) == bench.power == 10
        total += pauses
        seed += 1


def test_a_power_set_on_a_labs_own_laser_in_a_pause_is_the_new_ceiling(RE):
    bench = foreign("signal")
    pause_in_the_modes(RE, bench)
    bench.powers.clear()
    bench.laser.put(4.0)
    RE.resume()
    assert max(bench.powers) == bench.power == 4


@pytest.mark.parametrize("ending", ["abort", "stop", "halt"])
def test_no_light_comes_back_when_a_paused_run_is_ended(RE, ending):
    bench = foreign("signal")
    pause_in_the_modes(RE, bench)
    bench.powers.clear()
    getattr(RE, ending)()
    assert not any(bench.powers)


@pytest.mark.parametrize("failures", [1, 2])
def test_the_attenuator_stands_in_for_a_shutter_that_fails_in_a_pause(RE, failures):
    expected = RE(Bench().plan()).plan_result
    bench = Bench()
    faults = []

    def write_shutter(_):
        if faults:
            raise faults.pop()

    bench.hooks["shutter"] = write_shutter
    pause_in_the_modes(RE, bench, lambda: faults.extend([OSError("USB")] * failures))
    assert bench.light == 0
    faults.clear()
    np.testing.assert_array_equal(RE.resume().plan_result.weights, expected.weights)
    assert bench.light == 1


def test_the_attenuator_stands_in_during_a_stock_plan_too(RE):
    bench = Bench()
    bench.hooks["shutter"] = lambda call: 1 / (call - 2)
    bench.hooks["pmt"] = lambda call: RE.request_pause() if call == 1 else None
    with pytest.raises(RunEngineInterrupted):
        RE(count([bench.pmt, bench.laser], 2))
    assert (bench.is_open, bench.light) == (True, 0)
    RE.resume()
    assert bench.light == 1


def test_a_shutter_that_is_not_trusted_is_backed_by_the_attenuator(RE):
    bench = Bench()

    def plan():
        rig = yield from connect_rig(bench.pmt, bench.slm, laser=bench.laser)
        rig.laser.trust_shutter = False
        yield from rig.lit(rig.read(1 / 0) for _ in range(1))

    with pytest.raises(ZeroDivisionError):
        RE(plan())
    assert (bench.is_open, bench.power) == (False, 0)


def test_a_laser_of_unknown_power_goes_dark_and_is_not_guessed_at(RE):
    bench = Bench(shutter=False, power=None)
    pause_in_the_modes(RE, bench)
    assert bench.light == 0
    with pytest.raises(RuntimeError, match="power before that is not known"):
        RE.resume()
    assert not any(bench.powers)


def test_a_halt_darkens_the_sample_and_keeps_the_reads(RE, documents):
    bench = Bench()
    bench.hooks["pmt"] = lambda call: RE.halt() and None if call == OFFSET_READS + 40 else None
    with pytest.raises(RunEngineInterrupted):
        RE(bench.plan(strategy="plain", lookahead=1))
    assert bench.light == 0
    record = RunRecord(documents)
    streams = ("offset_reads", "reference", "phase_steps", "controls")
    # All but those of the mode that was under way.
    assert sum(len(record.rows(stream)) for stream in streams) >= bench.calls["pmt"] - 3


def test_an_exit_in_a_callback_aborts_the_run_and_reaches_the_caller(tmp_path):
    bench = Bench()

    def leave(_, event):
        if "weight_real" in event["data"]:
            sys.exit(3)

    with open_store(tmp_path) as store:
        engine = run_engine(store, progress=False)
        with pytest.raises(SystemExit, match="3"):
            engine(bench.plan(), {"event": leave})
        assert bench.light == 0
        assert store.find().stop["exit_status"] == "abort"
        assert RunRecord(store.find()).rows("correction")
        assert engine(bench.plan()).exit_status == "success"


def test_closing_an_slms_driver_darkens_the_sample_first():
    bench = Bench()
    lights = []
    slm = SoftSLM(print, (40, 48), name="slm", close_driver=lambda: lights.append(bench.light))
    slm.open()
    slm.close()
    assert lights == [0]


def test_no_shutter_is_called_closed_without_its_word():
    faults = []

    def write_shutter(_):
        if faults:
            raise faults.pop()

    laser = SoftLaserPower(print, limits=(0, 50), write_shutter=write_shutter)
    assert "may be OPEN" in describe_light(laser)
    laser.shutter.put(0)
    assert "told to close" in describe_light(laser)
    faults.append(OSError("the reply was lost"))
    with pytest.raises(DeviceError):
        laser.shutter.put(1)
    assert "may be OPEN" in describe_light(laser)


SCRIPT = """if True:
    import os, signal, sys, time
    from bench import Bench
    from cdash_plans import open_store, run_engine
    from devices import SoftSLM

    folder, ending = sys.argv[1:]
    bench = Bench(settle_time=0.002)

    def note(what):
        with open(f"{folder}/log", "a") as log:
            print(what, file=log)

    def write_shutter(is_open, write=bench.write_shutter):
        write(is_open)
        note("open" if is_open else "closed")

    def strike(call):
        if call == 100:
            note("struck")
            if ending == "SIGHUP":  # The terminal is gone.
                reading, writing = os.pipe()
                os.close(reading)
                os.dup2(writing, 1)
                sys.stdout.reconfigure(line_buffering=True)
            if ending != "end":
                os.kill(os.getpid(), getattr(signal, ending))

    bench.laser._write_shutter = write_shutter
    bench.hooks["pmt"] = strike
    panel = {"shape": (40, 48), "pattern_size": 32, "grating_period": 4, "settle_time": 0.002}
    bench.slm = SoftSLM(bench.write_frame, name="slm", close_driver=lambda: note("blank"), **panel)
    passes = 2 if ending == "end" else 10_000
    run_engine(open_store(folder + "/runs"))(bench.plan(strategy="plain", num_iterations=passes))
"""


@pytest.mark.parametrize(
    "ending",
    [*(pytest.param(name, marks=posix_only) for name in ("SIGTERM", "SIGHUP", "SIGINT")), "end"],
)
def test_a_process_ends_in_the_dark_with_its_run_stored(tmp_path, ending):
    process = start_python(SCRIPT, tmp_path, ending)
    _, errors = process.communicate(timeout=120)
    log = (tmp_path / "log").read_text().split()
    is_killed = ending in ("SIGTERM", "SIGHUP")
    assert log[-1:] == ["closed"] if is_killed else log[-2:] == ["closed", "blank"], errors
    if is_killed:
        assert process.returncode == -getattr(signal, ending)
    with open_store(tmp_path / "runs") as store:
        record = RunRecord(store.find())
        assert record.stop["exit_status"] == ("success" if ending == "end" else "abort")
        assert len(record.rows("correction")) == 1
        assert len(record.rows("phase_steps")) == 3 * len(record.rows("primary")) > 12
