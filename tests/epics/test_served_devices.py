import itertools
import math
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from bench import Bench
from bluesky import plan_stubs as bps
from bluesky.preprocessors import stage_decorator
from bluesky.utils import FailedStatus, RunEngineInterrupted
from interrupting import run_interrupted
from ophyd.utils import LimitError

from cdash_plans import Wavefront, apply_correction, cdash, dash, replay
from cdash_plans.algorithm import PhaseStep, mode_frequencies
from cdash_plans.frames import GreyFrame, PhaseFrame
from cdash_plans.storage.codec import decode, encode
from cdash_plans.storage.record import RunRecord
from devices import DeviceError, DeviceTimeout, FlatnessMap, PhaseTable
from devices.epics import connect, wire
from devices.epics.link import RequestChannel
from devices.hologram import Encoder, Encoding

SMALL = {"strategy": "plain", "num_modes": 9, "num_iterations": 2}


@pytest.fixture
def rig(ioc, layer):
    return connect(ioc.prefix)


pytestmark = pytest.mark.usefixtures("prompt_rows")


def at_measurement(RE, number, action):
    def callback(name, document):
        if name == "event" and "weight_real" in document["data"] and document["seq_num"] == number:
            RE.unsubscribe(token)
            action()

    token = RE.subscribe(callback)


@pytest.mark.parametrize(
    ("plan", "strategy"), [(cdash, "plain"), (dash, "plain"), (cdash, "adaptive"), (cdash, "auto")]
)
def test_a_run_gives_the_weights_of_one_in_process(
    RE, documents, ioc, rig, plan, strategy, weights_in_process
):
    correction = RE(plan(**rig, **SMALL | {"strategy": strategy})).plan_result
    record = RunRecord(list(documents))

    assert correction.enhancement > 2
    np.testing.assert_array_equal(
        correction.weights, weights_in_process(plan=plan, strategy=strategy)
    )
    np.testing.assert_array_equal(replay(record).weights, correction.weights)
    frames = record.column("phase_steps", "pmt_frame")
    others = [*record.column("controls", "pmt_frame"), *record.column("reference", "pmt_frame")]
    between = [frame for frame in others if frames[0] < frame < frames[-1]]
    gaps = np.diff(np.sort([*frames, *between]))
    # Each read has a frame of its own. Only one that was shown ahead can go unread.
    assert set(gaps) <= {1, 2} and np.mean(gaps == 1) > 0.95
    np.testing.assert_array_equal(record.column("phase_steps", "photodiode_frame"), frames)
    rebuilt = Encoder(Encoding.from_record(record.configuration("slm"))).frame(correction)
    np.testing.assert_array_equal(rig["slm"].frame, rebuilt)


def test_series_that_are_cut_short_change_no_weight(RE, documents, ioc, weights_in_process):
    rig = connect(ioc.prefix)
    rig["pmt"].dwell.put(0.051)  # Longer than a series may last.
    weights = RE(cdash(**rig, strategy="plain", num_modes=9, num_iterations=1)).plan_result.weights
    record = RunRecord(list(documents))
    np.testing.assert_array_equal(weights, weights_in_process(num_iterations=1))
    frames = [record.column(stream, "pmt_frame") for stream in ("phase_steps", "controls")]
    # The check of a leap in the signal replaces a frame that was shown ahead.
    assert np.diff(np.sort(np.concatenate(frames))).tolist().count(2) == 1


def test_a_mode_takes_one_request(RE, rig, weights_in_process, monkeypatch):
    ask, actions = RequestChannel.ask, []

    def noting(self, timeout, action, **arguments):
        actions.append(action)
        return ask(self, timeout, action, **arguments)

    monkeypatch.setattr(RequestChannel, "ask", noting)
    np.testing.assert_array_equal(
        RE(cdash(**rig, **SMALL)).plan_result.weights, weights_in_process()
    )
    assert "acquire" in actions and "trigger" not in actions


def test_a_client_of_another_version_is_refused(rig, monkeypatch):
    monkeypatch.setattr(wire, "VERSION", 1)
    with pytest.raises(DeviceError, match="different versions"):
        rig["laser"].set(20).wait()


def test_an_abort_at_the_ioc_ends_a_series_of_frames(RE, ioc, rig):
    rig["pmt"].dwell.put(0.02)

    def abort_soon():
        threading.Timer(0.03, ioc.put, ["Abort", 1]).start()

    at_measurement(RE, 3, abort_soon)
    with pytest.raises(FailedStatus, match="aborted there"):
        RE(cdash(**rig, **SMALL))
    ioc.wait_for("Holder", "")
    time.sleep(0.3)
    left = Wavefront(mode_frequencies(9), np.array(ioc.get("SLM:Weights")[:18]).view(complex))
    np.testing.assert_array_equal(rig["slm"].frame, Encoder(rig["slm"].encoding).frame(left))


def test_the_configuration_is_that_of_the_soft_devices(rig):
    bench = Bench()
    for role, device in rig.items():
        ours, theirs = device.read_configuration(), getattr(bench, role).read_configuration()
        assert list(ours) == list(theirs) == list(device.describe_configuration())
        assert [item["value"] for item in ours.values()] == [i["value"] for i in theirs.values()]


def test_the_slm_shows_every_kind_of_target(rig):
    rng, slm, local = np.random.default_rng(0), rig["slm"], Bench().slm
    wavefront = Wavefront(mode_frequencies(9), rng.normal(size=18).view(complex))
    grey = rng.integers(256, size=(40, 48))
    grey[-1] = 0
    step = PhaseStep(wavefront, (1, -2), 0.3, 1.1)
    for target in (wavefront, step, GreyFrame(grey), PhaseFrame(rng.normal(size=(40, 48)))):
        slm.set(target).wait()
        local.set(target).wait()
        np.testing.assert_array_equal(slm.frame, local.frame)


def test_calibrations_reach_the_ioc_and_come_back(rig):
    slm = rig["slm"]
    table = PhaseTable(np.arange(256.0), 2.2 * np.pi * (np.arange(256) / 255) ** 1.1)
    flatness = FlatnessMap(np.random.default_rng(0).random((40, 48)))
    local = Bench(phase_table=table, flatness_map=flatness).slm
    try:
        slm.phase_table.set(local.phase_table.get()).wait()
        slm.reconfigure(flatness_map=flatness)
        for each in (slm, local):
            each.set(Wavefront.uniform()).wait()
        np.testing.assert_array_equal(slm.frame, local.frame)
        assert slm.flatness_map.get() == local.flatness_map.get()
    finally:
        slm.reconfigure(phase_table=None, flatness_map=None)


def test_a_large_frame_travels_in_pieces():
    frame = np.random.default_rng(0).normal(size=(100, 100))
    text = encode(wire.TargetCodec().pack(PhaseFrame(frame)))
    kinds, bodies = zip(*wire.split(text), strict=True)
    assert kinds == (wire.MORE,) * (len(kinds) - 1) + (wire.LAST,) and len(kinds) > 5
    np.testing.assert_array_equal(wire.TargetCodec().unpack(decode("".join(bodies))).phase, frame)


def test_long_text_goes_both_ways(rig):
    names = encode({"dark_level": "".join(map(str, range(20_000)))})
    rig["pmt"].calibration.put(names)
    assert rig["pmt"].calibration.get() == names
    rig["pmt"].calibration.put("")


def test_bad_requests_are_errors_that_name_the_pv(RE, ioc, rig):
    frames = rig["slm"].frame_count.get()
    with pytest.raises(ValueError, match=f"{ioc.prefix}SLM:Request.*do not pass the iris"):
        RE(cdash(**rig, strategy="plain", num_modes=400))
    with pytest.raises(TypeError, match="not ndarray"):
        rig["slm"].set(np.zeros((40, 48)))
    with pytest.raises(LimitError, match="outside the limits 0 to 50"):
        rig["laser"].check_value(51)
    for power in (51, -1, math.nan):
        for movable in (rig["laser"], rig["laser"].setpoint):
            with pytest.raises(DeviceError, match=f"{ioc.prefix}Laser:Request"):
                movable.set(power).wait()
    assert (rig["laser"].position, rig["slm"].frame_count.get()) == (10, frames)


def test_a_failed_trigger_leaves_no_old_reading(ioc, rig):
    pmt = rig["pmt"]
    pmt.trigger().wait()
    assert pmt.read()["pmt"]["value"] > 0
    with ioc.fault("broken"), pytest.raises(DeviceError, match="cable unplugged"):
        pmt.trigger().wait()
    assert math.isnan(pmt.read()["pmt"]["value"])


def test_a_detector_that_fails_in_a_run_gets_the_blame(RE, documents, ioc, rig):
    with ioc.fault("broken"), pytest.raises(FailedStatus, match="pmt failed: OSError: cable"):
        RE(cdash(**rig, **SMALL))
    assert "slm failed" not in documents[-1][1]["reason"]
    assert ioc.shutter == "closed"


def test_a_trigger_waits_for_the_slm_to_settle(rig):
    slm, pmt = rig["slm"], rig["pmt"]
    slm.settle_time.put(0.3)
    began = time.monotonic()
    slm.set(Wavefront.uniform())
    pmt.trigger().wait()
    assert time.monotonic() - began >= 0.3
    assert pmt.read()["pmt_frame"]["value"] == slm.frame_count.get()


def test_a_reading_across_two_frames_is_nan(rig):
    rig["pmt"].dwell.put(1)
    reading = rig["pmt"].trigger()
    time.sleep(0.3)
    rig["slm"].set(Wavefront.uniform()).wait()
    reading.wait()
    assert math.isnan(rig["pmt"].read()["pmt"]["value"])


def test_a_stuck_attenuator_does_not_hold_the_shutter(ioc, rig):
    with ioc.fault("stuck"):
        move = rig["laser"].set(5)
        rig["laser"].shutter.set(0).wait(3)
        assert (ioc.shutter, move.done) == ("closed", False)
    move.wait()


def test_interruptions_change_no_weight(RE, documents, rig, weights_in_process):
    expected, seeds = weights_in_process(), itertools.count()
    for settle_time in (0, 0.003):
        rig["slm"].settle_time.put(settle_time)
        documents.clear()
        began = time.monotonic()
        RE(cdash(**rig, **SMALL))
        # About a dozen interruptions a run, however slow the machine is.
        gap = (time.monotonic() - began) / 12
        measurements = RunRecord(documents).column("primary", "measurement")
        total = 0
        while total < 10:
            documents.clear()
            correction, count = run_interrupted(RE, cdash(**rig, **SMALL), next(seeds), gap)
            record = RunRecord(documents)
            np.testing.assert_array_equal(correction.weights, expected)
            np.testing.assert_array_equal(replay(record).weights, expected)
            np.testing.assert_array_equal(record.column("primary", "measurement"), measurements)
            total += count


def test_a_run_has_the_rig_to_itself(RE, ioc, rig, weights_in_process):
    at_measurement(RE, 3, lambda: threading.Thread(target=RE.request_pause).start())
    with pytest.raises(RunEngineInterrupted):
        RE(cdash(**rig, **SMALL))
    assert ioc.shutter == "closed"
    frames = rig["slm"].frame_count.get()
    for name in ("Start", "SLM:Uniform", "PMT:Trigger", "PMT:Dwell", "Laser:Shutter"):
        ioc.put(name, 1)
        assert f"{ioc.prefix}{name}: the rig is in a run" in ioc.text("Message")
    assert (rig["slm"].frame_count.get(), ioc.shutter) == (frames, "closed")
    np.testing.assert_array_equal(RE.resume().plan_result.weights, weights_in_process())


def test_a_refused_client_leaves_the_operators_run_alone(RE, ioc, rig, until):
    ioc.put("NumIterations", 10_000)
    ioc.put("Start", 1)
    with pytest.raises(DeviceError, match="in a run of the operator"):
        RE(cdash(**rig, **SMALL))
    with pytest.raises(FailedStatus, match="in a run of the operator"):
        RE(apply_correction(rig["slm"], Wavefront.uniform()))
    until(lambda: ioc.get("Signal").size > 5)
    assert (ioc.text("State"), ioc.shutter) == ("Running", "open")


def test_the_operator_can_abort_a_clients_run(RE, documents, ioc, rig):
    at_measurement(RE, 3, lambda: ioc.put("Abort", 1))
    with pytest.raises(FailedStatus, match="aborted there"):
        RE(cdash(**rig, **SMALL))
    assert ioc.shutter == "closed"
    (result,) = RunRecord(documents).rows("correction")
    assert result["shown"] == "unknown"
    assert result["message"].endswith("what it shows is not known.")
    assert RE(cdash(**rig, **SMALL)).plan_result.outcome.verdict == "corrected"


@pytest.mark.parametrize(("power", "left", "told"), [(4, 4, True), (25, 10, False)])
def test_an_abort_undoes_what_a_calibration_changes_for_a_time(RE, ioc, rig, power, left, told):
    slm, laser, names = rig["slm"], rig["laser"], '{"settle_time": "May"}'
    RE(bps.mv(laser, 10, slm.settle_time, 0.004))
    slm.calibration.put(names)

    @stage_decorator([slm, laser])
    def run():
        yield from bps.mv(laser, power, slm.settle_time, 0)
        ioc.put("Abort", 1)

    RE(run())
    found = slm.settle_time.get(), slm.calibration.get(), laser.setpoint.get()
    RE(bps.mv(laser, 10, slm.settle_time, 0))
    assert found == (0.004, names, left)
    assert ("The laser stays at 4, and was at 10" in ioc.text("Message")) == told


def test_the_light_goes_off_when_a_client_dies_in_its_run(ioc, until):
    script = (
        "import sys; from bluesky import RunEngine; from cdash_plans import cdash;"
        "from devices.epics import connect, wire;"
        "RunEngine()(cdash(**connect(sys.argv[1]), strategy='plain', "
        "num_modes=9, num_iterations=100_000))"
    )
    ioc.wait_for("Holder", "")
    with subprocess.Popen([sys.executable, "-c", script, ioc.prefix]) as client:
        try:
            # The PVs lag, so an earlier test's frames could pass for this client's.
            until(lambda: ioc.text("Holder"), 90)
            frames = ioc.get("SLM:Frame")
            until(lambda: ioc.get("SLM:Frame") > frames + 30, 90)
            assert "@" in ioc.text("Holder")
        finally:
            client.kill()
    ioc.wait_for("Holder", "")
    assert ioc.shutter == "closed"
    assert "that client is gone" in ioc.text("Message")


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_hung_and_then_a_dead_ioc(RE, documents, start_ioc, layer, weights_in_process, until):
    expected, ioc, timeout = weights_in_process(), start_ioc(), 2
    rig = connect(ioc.prefix, timeout=timeout)

    def fails_in_time(fault):
        documents.clear()
        struck = []
        at_measurement(RE, 4, lambda: (fault(), struck.append(time.monotonic())))
        with pytest.raises(FailedStatus, match=rf"{ioc.prefix}\w+:Request"):
            RE(cdash(**rig, **SMALL))
        # One timeout, and not another for each step of the clean-up.
        assert time.monotonic() - struck[0] < 3 * timeout
        record = RunRecord(documents)
        assert record.stop["exit_status"] == "fail"
        assert ioc.prefix in record.stop["reason"]
        # The IOC may have read the next measurement before the fault struck.
        assert len(record.rows("primary")) in (4, 5)

    fails_in_time(lambda: ioc.process.send_signal(signal.SIGSTOP))
    ioc.process.send_signal(signal.SIGCONT)
    until(lambda: ioc.shutter == "closed")
    rig["laser"].set(10).wait()
    np.testing.assert_array_equal(RE(cdash(**rig, **SMALL)).plan_result.weights, expected)

    fails_in_time(ioc.kill)
    with pytest.raises(DeviceTimeout, match=f"{ioc.prefix}PMT:Request did not connect"):
        RE(cdash(**rig, **SMALL))
    ioc.start()
    np.testing.assert_array_equal(RE(cdash(**rig, **SMALL)).plan_result.weights, expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
@pytest.mark.parametrize("layer", ["pyepics"], indirect=True)
def test_a_hung_runs_clean_up_does_not_undo_what_was_set_after_it(RE, start_ioc, layer, until):
    ioc = start_ioc()
    rig = connect(ioc.prefix, timeout=1)
    at_measurement(RE, 4, lambda: ioc.process.send_signal(signal.SIGSTOP))
    with pytest.raises(FailedStatus):
        RE(cdash(**rig, **SMALL))
    # The IOC wakes to find the clean-up, which takes the laser to zero, and this behind it.
    assert rig["laser"].set(7).exception()
    ioc.process.send_signal(signal.SIGCONT)
    until(lambda: ioc.shutter == "closed")
    assert rig["laser"].setpoint.get() == rig["laser"].position == 7


def test_a_wrong_prefix_is_explained(layer):
    with pytest.raises(DeviceTimeout, match=r"NOWHERE:SLM:Request.*EPICS_CA_ADDR_LIST"):
        connect("NOWHERE:", timeout=0.2)
