"""The IOC's own correction in a beamline's scan."""

import threading

import pytest
from bluesky.plan_stubs import mv
from bluesky.plans import count, scan
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd import EpicsSignal
from ophyd.sim import SynAxis

from cdash_plans import load_correction, open_store
from devices.driver import DeviceError
from devices.epics import EpicsCorrection


@pytest.fixture
def correction(ioc, layer):
    device = EpicsCorrection(ioc.prefix)
    device.wait_for_connection(timeout=20)
    return device


def rows(documents):
    return [document["data"] for name, document in documents if name == "event"]


def test_a_scan_corrects_at_each_point(RE, documents, ioc, correction):
    RE(mv(correction.num_modes, 6, correction.method, "dash"))
    RE(scan([correction], SynAxis(name="stage"), 0, 1, 3))
    store = open_store(ioc.store)
    assert [row["correction_uid"] for row in rows(documents)] == [r.uid for r in store.runs()[-3:]]
    for row in rows(documents):
        run = store[row["correction_uid"]]
        stored = load_correction(run)
        assert (run.start["plan_name"], stored.weights.size) == ("dash", 6)
        assert row["correction_verdict"] == stored.outcome.verdict == "corrected"
        assert row["correction_shown"] == "correction"
        assert row["correction_enhancement"] == stored.enhancement


def test_a_dark_point_is_a_reading_and_a_fault_is_not(RE, documents, ioc, correction):
    with ioc.fault("dark"):
        RE(count([correction]))
    with ioc.fault("broken"), pytest.raises(FailedStatus, match="cable unplugged"):
        RE(count([correction]))
    (row,) = rows(documents)
    assert (row["correction_verdict"], row["correction_shown"]) == ("no light", "uncorrected")


def test_anothers_run_is_neither_taken_nor_ended(RE, ioc, correction):
    ioc.put("NumIterations", 10_000)
    ioc.put("Start", 1)
    with pytest.raises(DeviceError, match="in a run of the operator"):
        RE(count([correction]))
    assert ioc.text("State") == "Running"


@pytest.mark.parametrize("then", ["resume", "abort"])
def test_pausing_the_scan_pauses_the_correction(RE, documents, ioc, correction, until, then):
    ioc.put("PMT:Dwell", 0.02)
    runs = ioc.get("RunCount")

    def pause():
        until(lambda: ioc.text("State") == "Running" and ioc.get("Progress") > 0)
        RE.request_pause()

    threading.Thread(target=pause).start()
    with pytest.raises(RunEngineInterrupted):
        RE(count([correction]))
    assert (ioc.text("State"), ioc.shutter) == ("Paused", "closed")
    getattr(RE, then)()
    assert ioc.get("RunCount") == runs + 1
    if then == "abort":
        assert (ioc.text("State"), ioc.shutter, rows(documents)) == ("Failed", "closed", [])
    else:
        assert [row["correction_verdict"] for row in rows(documents)] == ["corrected"]


def test_an_ioc_that_dies_fails_the_trigger(start_ioc, layer, until):
    ioc = start_ioc()
    ioc.put("NumModes", 9)
    ioc.put("NumIterations", 10_000)
    status = EpicsCorrection(ioc.prefix, timeout=3).trigger()
    until(lambda: ioc.get("Progress") > 0)
    ioc.kill()
    assert ioc.prefix in str(status.exception(20))


def test_a_plain_signal_sets_a_command(ioc, layer, until):
    ioc.put("PMT:Dwell", 0.3)
    trigger = EpicsSignal(f"{ioc.prefix}PMT:Trigger", name="trigger")
    trigger.wait_for_connection(10)
    for power in (10, 20):
        ioc.put("Laser:Power", power)
        trigger.set(1).wait(5)
        if power == 10:
            first = ioc.get("PMT:Value")
    # The second `set` waited for its own reading.
    assert ioc.get("PMT:Value") == pytest.approx(4 * first)
    until(lambda: trigger.get() == 0)
