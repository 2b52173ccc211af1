"""A facility's own records, most of them in a real EPICS base IOC."""

import asyncio
import math
import threading
import time

import numpy as np
import pytest
from bench import Bench
from bluesky.utils import FailedStatus, RunEngineInterrupted
from caproto.threading.client import VirtualCircuitManager
from ophyd_async.core import AsyncStatus, StandardReadable, soft_signal_r_and_setter

from cdash_plans import cdash
from cdash_plans.storage.record import RunRecord
from devices import DeviceError, DeviceTimeout, SoftLaserPower, SoftPhotodiode, SoftPMT
from devices.drivers import half_wave_plate, pockels_cell
from devices.epics import AnalogInput, Interlock, Motor, Output, Scaler

SMALL = {"strategy": "plain", "num_modes": 9, "num_iterations": 2}


class WiredBench(Bench):
    """Its light shows in the IOC's records, and its laser obeys them."""

    def __init__(self, site):
        super().__init__()
        self._outputs = [Output(site.prefix + name) for name in ("Light", "Pickoff")]
        volts, shutter = Output(f"{site.prefix}Volts"), Output(f"{site.prefix}Shutter")

        def write_volts(value):
            volts(value)
            self.power = 50 * math.sin(math.pi / 2 * volts.read() / 2) ** 2
            self._publish_light()

        def write_shutter(is_open):
            shutter(is_open)
            self.is_open = bool(shutter.read())
            self._publish_light()

        self.pmt = SoftPMT(AnalogInput(f"{site.prefix}Pmt", timeout=1))
        self.photodiode = SoftPhotodiode(AnalogInput(f"{site.prefix}Diode", timeout=1))
        cell = pockels_cell(write_volts, full_power=50, half_wave_volts=2)
        self.laser = SoftLaserPower(cell, limits=(0, 50), write_shutter=write_shutter)
        self.laser.set(10).wait()

    def write_frame(self, frame):
        super().write_frame(frame)
        self._publish_light()

    def _publish_light(self):
        for output, value in zip(self._outputs, (self.signal(), self.read_power()), strict=False):
            output(value)


def test_a_correction_through_base_records(RE, site, layer, weights_in_process):
    correction = RE(WiredBench(site).plan()).plan_result
    np.testing.assert_allclose(correction.weights, weights_in_process(), rtol=1e-9)
    assert site.get("Volts") == pytest.approx(4 / math.pi * math.asin(math.sqrt(0.2)))
    assert site.text("Shutter") == "Closed"


@pytest.mark.parametrize("layer", ["caproto"], indirect=True)
def test_a_busy_socket_is_tried_again(site, layer, monkeypatch):
    light, read = Output(f"{site.prefix}Light"), AnalogInput(f"{site.prefix}Pmt")
    light(1)
    read()
    send, refusals, caller = VirtualCircuitManager.send, [], threading.current_thread()

    def busy_every_other_time(self, *commands, **options):
        if threading.current_thread() is caller:
            refusals.append(len(refusals) % 2 == 0)
            if refusals[-1]:
                raise BlockingIOError
        send(self, *commands, **options)

    monkeypatch.setattr(VirtualCircuitManager, "send", busy_every_other_time)
    light(4)
    assert read() == 4
    assert sum(refusals) > 3


def test_a_reading_is_never_stale(site, layer):
    light = Output(f"{site.prefix}Light")
    for name in ("Pmt", "Scanned"):
        read = AnalogInput(site.prefix + name)
        for value in (1.0, 2.0, 3.0):
            light(value)
            assert read() == value
    assert math.isnan(AnalogInput(f"{site.prefix}Invalid")())
    with pytest.raises(DeviceTimeout, match="Disabled gave no new value"):
        AnalogInput(f"{site.prefix}Disabled", timeout=0.5)()


def test_a_record_that_smooths_is_read_without_its_past(site, layer):
    light, read = Output(f"{site.prefix}Light"), AnalogInput(f"{site.prefix}Smoothed")
    for value in (100.0, 1.0, 50.0):
        light(value)
        assert read() == pytest.approx(value, abs=0.1)
    assert AnalogInput(f"{site.prefix}Sum")() == 51
    with pytest.raises(DeviceTimeout, match="SMOO, a reading takes 66 updates"):
        AnalogInput(f"{site.prefix}Sluggish", timeout=0.5)()


def test_a_put_that_is_tried_again_does_not_hold_up_the_shutter(start_ioc, layer):
    site = start_ioc("base_ioc.py")
    delay, shutter = (Output(site.prefix + name) for name in ("Slow.ODLY", "Shutter"))
    slow = Output(f"{site.prefix}Slow.A", timeout=0.5)
    shutter(True)
    delay(100)
    for value, output in enumerate((slow, slow, Output(f"{site.prefix}Slow.A", timeout=0.5))):
        with pytest.raises(DeviceTimeout, match="did not complete"):
            output(value)
        assert slow.read() == value
    shutter(False)
    assert site.text("Shutter") == "Closed"

    # The unfinished put ends with its IOC.
    site.kill()
    site.start()
    patient = Output(f"{site.prefix}Slow.A", timeout=10)
    patient(5)
    Output(f"{site.prefix}Slow.ODLY", timeout=10)(1)
    with pytest.raises(DeviceTimeout, match="did not complete"):
        Output(f"{site.prefix}Slow.A", timeout=0.5)(6)
    patient(7)


def test_a_refused_put_does_not_hold_up_the_next(site, layer):
    locked, lock = Output(f"{site.prefix}Locked", timeout=0.5), Output(f"{site.prefix}Locked.DISP")
    with pytest.raises(DeviceError):
        locked(1)
    lock(0)
    locked(0)
    lock(1)


def test_a_write_that_did_not_take_is_an_error(site, layer):
    with pytest.raises(DeviceError, match=r"Volts was set to 3, but .*Volts reads 2"):
        Output(f"{site.prefix}Volts")(3)
    with pytest.raises(DeviceError, match=f"{site.prefix}Locked"):
        Output(f"{site.prefix}Locked", timeout=0.5)(1)
    for value in (41.1, 123456.7):
        Output(f"{site.prefix}Single")(value)
        assert site.get("Single") == np.float32(value)


def test_a_base_ioc_that_dies_and_comes_back(RE, documents, start_ioc, layer):
    site, bench = start_ioc("base_ioc.py"), Bench()
    light = Output(f"{site.prefix}Light")
    light(5)
    bench.pmt = SoftPMT(AnalogInput(f"{site.prefix}Pmt", timeout=2))
    bench.hooks["slm"] = lambda call: call == 20 and site.kill()
    with pytest.raises(FailedStatus, match=f"{site.prefix}Pmt"):
        RE(bench.plan())
    assert not bench.is_open
    site.start()
    light(7)
    documents.clear()
    RE(bench.plan(photodiode=None))
    assert set(RunRecord(documents).column("reference", "pmt")) == {7}


def test_an_interlock_suspends_and_resumes(RE, start_ioc, layer, until, weights_in_process):
    expected, site, bench = weights_in_process(), start_ioc("base_ioc.py"), Bench(settle_time=0.01)
    interlock = Interlock(f"{site.prefix}Door")
    RE.install_suspender(interlock)
    until(lambda: not interlock.tripped)
    reads_in_the_dark = []

    def open_the_door():
        until(lambda: bench.calls["pmt"] > 15)
        site.put("Door", 0)
        until(lambda: not bench.is_open)
        time.sleep(0.1)
        before = bench.calls["pmt"]
        time.sleep(0.3)
        reads_in_the_dark.append(bench.calls["pmt"] - before)
        site.put("Door", 1)

    visitor = threading.Thread(target=open_the_door)
    visitor.start()
    np.testing.assert_array_equal(RE(bench.plan()).plan_result.weights, expected)
    visitor.join()
    assert reads_in_the_dark == [0]

    # A trip during a pause still holds the run when it is resumed.
    bench = Bench(settle_time=0.01)
    bench.hooks["pmt"] = lambda call: RE.request_pause() if call == 15 else None
    with pytest.raises(RunEngineInterrupted):
        RE(bench.plan())
    site.put("Door", 0)
    until(lambda: interlock.tripped)
    seen = []
    visitor = threading.Timer(1, lambda: (seen.append(bench.is_open), site.put("Door", 1)))
    visitor.start()
    np.testing.assert_array_equal(RE.resume().plan_result.weights, expected)
    assert seen == [False]

    site.kill()
    until(lambda: interlock.tripped)
    RE.remove_suspender(interlock)


def test_a_scaler_and_a_wave_plate(start_ioc, layer, until):
    ioc = start_ioc("synapps_ioc.py")
    scaler = Scaler(f"{ioc.prefix}scaler")
    detectors = SoftPMT(scaler.channel(2)), SoftPhotodiode(scaler.channel(3))
    for count, dwell in enumerate((0.1, 0.2), start=1):
        for detector in detectors:
            detector.dwell.put(dwell)
        for status in [detector.trigger() for detector in detectors]:
            status.wait()
        assert [detector.value.get() for detector in detectors] == [1e6 * dwell, 5e4 * dwell]
        assert (ioc.get("Counts"), ioc.get("AutoCounted")) == (count, 0)
        assert (ioc.get("scaler.TP"), ioc.get("scaler.CONT")) == (1, 1)
    ioc.put("OthersPreset", 0.3)
    with pytest.raises(DeviceError, match=r"did not count for 0\.1 s, but for 0\.3"):
        scaler.channel(2)(0.1)
    ioc.put("scaler.CNT", 2)
    with pytest.raises(DeviceTimeout, match="someone else's count"):
        Scaler(f"{ioc.prefix}scaler", timeout=1).channel(2)(0.1)
    assert (ioc.get("Counts"), ioc.get("scaler.TP"), ioc.get("scaler.CONT")) == (3, 1, 1)
    with pytest.raises(DeviceError, match="dwell must be a finite number above 0"):
        SoftPMT(scaler.channel(2)).trigger().wait()

    motor = Motor(f"{ioc.prefix}plate", timeout=1)
    laser = SoftLaserPower(half_wave_plate(motor, full_power=80, dark_angle=70), limits=(0, 80))
    laser.set(40).wait()
    assert ioc.get("plate.RBV") == pytest.approx(92.51)
    with pytest.raises(
        DeviceError, match=r"plate.VAL was set to 115, but .*RBV reads 92.51.*soft limit"
    ):
        laser.set(80).wait()
    ioc.put("plate.SET", 1)
    with pytest.raises(DeviceError, match=r"plate\.SET is Set"):
        laser.set(0).wait()
    assert ioc.get("plate.RBV") == pytest.approx(92.51)
    for name, value in (("plate.SET", 0), ("plate.STOP", 0), ("Jammed", 1)):
        ioc.put(name, value)
    with pytest.raises(DeviceError, match="did not complete"):
        laser.set(0).wait()
    until(lambda: ioc.get("plate.STOP") == 1)


def test_a_paused_motor_keeps_no_target_for_later(start_ioc, layer, until):
    ioc = start_ioc("synapps_ioc.py")
    motor = Motor(f"{ioc.prefix}plate", timeout=1)
    ioc.put("PausedOnTheWay", 1)
    with pytest.raises(DeviceError, match="SPMG"):
        motor(45)
    until(lambda: ioc.get("plate.VAL") == ioc.get("plate.RBV") == 0, 5)
    with pytest.raises(DeviceError, match="SPMG is Pause"):
        motor(45)
    assert ioc.get("plate.VAL") == 0


def test_an_ophyd_async_detector_with_a_named_field(RE, weights_in_process):
    bench = Bench()

    class Counter(StandardReadable):
        def __init__(self, name):
            with self.add_children_as_readables():
                self.green, self._set_green = soft_signal_r_and_setter(float)
                self.red, _ = soft_signal_r_and_setter(float)
            super().__init__(name)

        @AsyncStatus.wrap
        async def trigger(self):
            await asyncio.sleep(0)
            self._set_green(bench.signal())

    bench.pmt = Counter("counter")
    asyncio.run_coroutine_threadsafe(bench.pmt.connect(), RE.loop).result()
    with pytest.raises(ValueError, match="set pmt_field to one of"):
        RE(cdash(bench.pmt, bench.slm, **SMALL))
    correction = RE(bench.plan(pmt_field="counter-green")).plan_result
    np.testing.assert_array_equal(correction.weights, weights_in_process())
