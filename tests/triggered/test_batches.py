"""Plans on the simulated triggered rig."""

import itertools
import tempfile
import threading
import time

import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky import Msg
from bluesky.utils import FailedStatus, RunEngineInterrupted
from gated_bench import GatedBench
from interrupting import run_interrupted
from ophyd.sim import SynAxis

from cdash_plans import (
    CorrectionError,
    Wavefront,
    calibrate,
    cdash,
    check_microscope,
    correct_patches,
    correct_stack,
    replay,
    scan_image,
    track_correction,
)
from cdash_plans.algorithm import STRATEGIES, Optimiser, PhaseStep
from cdash_plans.storage.record import RunRecord
from devices import SoftPhotodiode
from devices.hologram import Encoder
from devices.triggered import GatedPMT, TriggeredSLM, check_frame_order
from devices.triggered.acquisition import BatchAcquisition
from devices.triggered.frames import BatchEncoder

PERIOD = 1 / 1440
BATCH = 24 * PERIOD


def plan(rig, **options):
    """Without the laser, which would be steered at other reads than stepwise."""
    defaults = {"photodiode": rig.photodiode, "num_modes": 25, "num_iterations": 2, "lookahead": 8}
    return cdash(rig.pmt, rig.slm, **{"strategy": "plain"} | defaults | options)


def weights(RE, rig, **options):
    return RE(plan(rig, **options)).plan_result.weights


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_batches_give_the_weights_of_single_reads(RE, documents, rig, strategy):
    for lookahead in (1, 8):
        options = {"strategy": strategy, "lookahead": lookahead, "num_iterations": 1}
        expected = weights(RE, rig, acquisition="stepwise", **options)
        last_frame = rig.slm.frame
        documents.clear()
        np.testing.assert_array_equal(weights(RE, rig, **options), expected)
        np.testing.assert_array_equal(replay(documents).weights, expected)
        np.testing.assert_array_equal(rig.slm.frame, last_frame)
    assert rig.slm.repeated_batches.get() == 0


def test_a_noisy_run_improves_the_true_focus_and_never_blanks_the_panel(RE, make_rig):
    rig = make_rig(shot_noise=True)
    began = rig.board.now()
    result = RE(plan(rig, laser=rig.laser, num_modes=100)).plan_result
    _, power, strehl = rig.history(began).T
    assert strehl[-1] > 2 * strehl[0]
    assert result.enhancement == pytest.approx((strehl[-1] / strehl[0]) ** 2, rel=0.2)
    assert power.max() < 2 * power[0]  # A blank passes five times as much.


def test_every_read_has_the_time_of_its_gate(RE, documents, rig):
    began = time.time()
    weights(RE, rig)
    times = RunRecord(documents).timestamps("phase_steps", "pmt")
    assert began < times[0] < times[-1] < time.time()
    assert np.diff(times).min() > PERIOD - 1e-6
    assert np.median(np.diff(times)) == pytest.approx(PERIOD, abs=1e-6)


STEPS = [PhaseStep(Wavefront.uniform(), (1, 1), 0.3, phase / 20) for phase in range(72)]
SPOILED = {
    "missed": {"missed": [7]},
    "first missed, and the next batch makes up for it": {"missed": [0]},
    "last missed": {"missed": [23]},
    "all missed": {"missed": range(24)},
    "extra, which hides the true one": {"extra": [4.8]},
    "extra": {"extra": [4.48]},
    "missed and extra": {"missed": [3], "extra": [17.5]},
    "extra and missed": {"extra": [2.5], "missed": [20]},
    "an extra in place of the missed": {"missed": [9], "extra": [8.8]},
    "the panel missed its trigger": {"held": [11]},
}


def read_steps(RE, rig):
    acquisition, found = rig.slm.acquisition_for([rig.pmt]), []

    def acquire():
        acquisition.anticipate(STEPS)
        while rest := STEPS[len(found) :]:
            found.extend((yield from acquisition.acquire(rest, iter(()))))
        assert acquisition.frames_ahead == 0

    RE(acquire())
    return [readings["pmt"]["value"] for readings in found]


@pytest.mark.parametrize("then", ["read", "stop"])
def test_a_third_batch_is_encoded_but_waits_until_the_panel_has_room(monkeypatch, then):
    bench, encoded, may_read = GatedBench(), threading.Semaphore(0), threading.Event()
    encode, gates = BatchEncoder.encode, bench.gates
    monkeypatch.setattr(BatchEncoder, "encode", lambda *a: (encode(*a), encoded.release())[0])
    bench.gates = lambda *window: may_read.wait(20) and gates(*window)
    acquisition = bench.slm.acquisition_for([bench.pmt])
    acquisition.anticipate(STEPS)
    assert all(encoded.acquire(timeout=20) for _ in range(3))
    time.sleep(0.05)
    assert len(bench.frames) == 48
    if then == "stop":
        acquisition.stop()
    may_read.set()
    bench.slm.in_turn(dict).wait()
    assert len(bench.frames) == {"read": 72, "stop": 48}[then]


def read_one_by_one(rig):
    for step in STEPS:
        rig.slm.set(step).wait()
        rig.pmt.trigger().wait()
        yield rig.pmt.value.get()


@pytest.mark.parametrize("tells_times", [True, False], ids=["gapless", "one batch at a time"])
def test_no_reading_goes_to_the_wrong_frame(RE, make_rig, tells_times, caplog):
    rig = make_rig(tells_times=tells_times, response_time=1e-4, gate_delay=2e-4, dwell=1e-4)
    truth = list(read_one_by_one(rig))
    assert len(set(truth)) == len(STEPS)
    assert read_steps(RE, rig) == truth
    for (name, fault), batch in itertools.product(SPOILED.items(), (0, 1)):
        repeated = rig.slm.repeated_batches.get()
        rig.disturb(batch, **fault)
        assert read_steps(RE, rig) == truth, name
        assert rig.slm.repeated_batches.get() == repeated + 1, name
    assert "measured again" in caplog.text


@pytest.mark.parametrize("tells_times", [True, False], ids=["gapless", "one batch at a time"])
def test_a_bad_cable_changes_no_weight(RE, make_rig, tells_times):
    rig = make_rig(tells_times=tells_times)
    # Long enough to meet many faults, whichever of the random ones fall on it.
    expected = weights(RE, rig, num_iterations=4)
    rig.disturb_at_random(missed=0.03, extra=0.03)
    np.testing.assert_array_equal(weights(RE, rig, num_iterations=4), expected)
    assert rig.slm.repeated_batches.get() > 5


def test_a_pulled_cable_ends_the_run_in_the_dark(RE, rig):
    when_row(RE, 30, lambda: rig.disturb_at_random(missed=1))
    with pytest.raises(FailedStatus, match=r"0 pulses came for 1 frames\. Check the trigger cable"):
        RE(plan(rig, laser=rig.laser))
    assert rig.history()[-1, 1] == 0


def test_a_panel_that_fails_while_it_plays_ahead_ends_the_run_in_the_dark(RE, rig):
    def fail(frames):
        raise OSError("DMA failed")

    when_row(RE, 30, lambda: setattr(rig.slm, "_play_batch", fail))
    with pytest.raises(FailedStatus, match="DMA failed"):
        RE(plan(rig, laser=rig.laser))
    assert rig.history()[-1, 1] == 0


def test_random_pauses_and_suspensions_change_nothing(RE, documents, rig):
    # Without a photodiode the power is not steered, but the shutter closes at every pause.
    options = {"laser": rig.laser, "photodiode": None, "num_modes": 20}
    expected = weights(RE, rig, **options)
    rows = RunRecord(documents).column("phase_steps", "pmt")
    total = seed = 0
    while total < 100:
        documents.clear()
        result, count = run_interrupted(RE, plan(rig, **options), seed, gap=0.04)
        total, seed = total + count, seed + 1
        np.testing.assert_array_equal(result.weights, expected)
        np.testing.assert_array_equal(replay(documents).weights, expected)
        np.testing.assert_array_equal(RunRecord(documents).column("phase_steps", "pmt"), rows)


def when_row(RE, number, action):
    """Call `action` as that row of the phase steps is emitted."""
    streams, rows = {}, itertools.count(1)

    def count(name, document):
        if name == "descriptor":
            streams[document["uid"]] = document["name"]
        elif name in ("event", "event_page") and streams[document["descriptor"]] == "phase_steps":
            for _ in np.atleast_1d(document["seq_num"]):
                if next(rows) == number:
                    action()

    RE.subscribe(count)


@pytest.mark.parametrize("ending", ["request_pause", "abort"])
def test_a_pause_or_an_abort_darkens_the_sample_and_stops_the_batches(RE, rig, ending):
    asked = []

    def end():
        asked.append(rig.board.now())
        getattr(RE, ending)()

    ender = threading.Thread(target=end)
    when_row(RE, 30, ender.start)
    with pytest.raises(RunEngineInterrupted):
        RE(plan(rig, laser=rig.laser, num_modes=100, num_iterations=10))
    ender.join()
    time.sleep(4 * BATCH)
    _, power, _ = rig.history(asked[0]).T
    # In frames and not in seconds, which a busy computer would stretch.
    assert power[-1] == 0
    assert np.count_nonzero(power) <= 4 * 24
    assert np.count_nonzero(power == 0) <= 2 * 24 + 5


def saturate_midway(RE, rig):
    """Returns the signal from which the PMT then saturates."""
    weights(RE, rig, num_modes=100, num_iterations=1)
    rig.pmt.trigger().wait()
    rig.pmt.saturation.put(rig.pmt.value.get() / 3)
    return rig.pmt.saturation.get()


def test_a_saturation_darkens_the_sample_after_one_more_batch(RE, rig):
    saturation, began = saturate_midway(RE, rig), rig.board.now()
    with pytest.raises(CorrectionError, match="saturated"):
        RE(plan(rig, laser=rig.laser, num_modes=100))
    times, power, strehl = rig.history(began).T
    saturated = 10_000 * (power * strehl / 4) ** 2 >= saturation
    first = 1 + np.flatnonzero(saturated[1:])[0]
    dark = power < 0.05
    assert 0 < dark[first:].argmax() <= 2 * 24
    # The plan tries that frame again for a second, and the sample is dark in between.
    assert dark[np.searchsorted(times, times[-1] - 0.3) - 1]
    assert power[-1] == 0


def test_the_power_comes_down_once_for_a_saturation(RE, documents, rig):
    saturation = saturate_midway(RE, rig)
    documents.clear()
    result = RE(plan(rig, laser=rig.laser, num_modes=100, max_signal=2 * saturation)).plan_result
    assert result.enhancement > 3
    assert 0 < len(RunRecord(documents).rows("rejected")) <= 4
    assert rig.laser.position > 20 / 4


@pytest.mark.parametrize("seed", range(3))
def test_no_batch_is_played_ahead_while_the_signal_outgrows_max_signal(RE, make_rig, seed):
    rig, cap = make_rig(seed=seed, aberration=2.5, photons=1e5), 200
    began = rig.board.now()
    RE(plan(rig, laser=rig.laser, num_modes=100, max_signal=cap))
    _, power, strehl = rig.history(began).T
    signal = 1e5 * (power * strehl / 4) ** 2
    assert strehl[-1] > 0.3
    # The laser still follows only after a mode, so a few modes overshoot, but no whole batch.
    assert np.count_nonzero(signal > 2 * max(cap, signal[0])) < 24


def test_a_steady_signal_under_max_signal_is_played_in_whole_batches(RE, rig, monkeypatch):
    play, sizes = rig.board.play, []
    monkeypatch.setattr(rig.board, "play", lambda frames: sizes.append(len(frames)) or play(frames))
    RE(plan(rig, laser=rig.laser, num_modes=100, max_signal=2000))
    assert sum(size for size in sizes if size > 12) > 0.6 * 600


def test_the_dose_of_all_gates_stays_within_its_cap(RE, rig, monkeypatch):
    gates, powers = rig.board.gates, []

    def noted(start, end):
        found = gates(start, end)
        powers.extend(gate.values["power"] for gate in found)
        return found

    def anticipate(acquisition, targets, anticipate=BatchAcquisition.anticipate):
        anticipate(acquisition, targets)
        time.sleep(0.02 * (len(targets) == 48))  # The new batch goes out before the plan goes on.

    rig.board.gates = noted
    monkeypatch.setattr(BatchAcquisition, "anticipate", anticipate)
    for cap in range(300, 324, 8):
        powers.clear()
        RE(plan(rig, laser=rig.laser, num_modes=100, max_dose=cap))
        assert 0.8 * cap < np.sum(np.square(powers)) / powers[0] ** 2 <= cap


def test_a_planned_rise_of_the_power_is_no_surge(RE, documents, rig, monkeypatch):
    wanted = property(lambda optimiser: 0.03 if 20 < optimiser.num_done < 70 else 1.0)
    monkeypatch.setattr(Optimiser, "excitation", wanted)
    RE(plan(rig, laser=rig.laser, num_iterations=6))
    record = RunRecord(documents)
    powers = record.column("phase_steps", "laser_power")
    assert powers.min() < 0.2 * powers[-1]
    assert not record.rows("rejected")


def test_no_read_is_stored_with_a_power_that_was_set_after_it(RE, documents, rig):
    asked_at = {rig.laser.position: 0.0}

    def note(message):
        if message.command == "set" and message.obj is rig.laser.setpoint:
            asked_at.setdefault(message.args[0], time.time())

    RE.msg_hook = note
    RE(plan(rig, laser=rig.laser, num_iterations=6))
    record = RunRecord(documents)
    powers = record.column("phase_steps", "laser_power")
    assert len(set(powers)) > 2
    assert np.all([asked_at[power] for power in powers] < record.timestamps("phase_steps", "pmt"))


def test_batches_that_are_measured_again_count_towards_the_dose(RE, rig):
    rig.disturb_at_random(missed=0.02, extra=0.02)
    began = rig.board.now()
    RE(plan(rig, laser=rig.laser, num_modes=200, max_dose=1000))
    assert rig.slm.repeated_batches.get() > 10
    power = rig.history(began)[:, 1]  # One row for each frame that the panel showed.
    # The repeats of the last two batches cannot be foreseen.
    assert 800 < np.sum(np.square(power / power[0])) < 1000 + 4 * 24


def test_frames_that_a_pause_discards_count_towards_the_dose(RE, rig, monkeypatch):
    # The allowance for the correction's shape would hide frames that went uncounted.
    monkeypatch.setattr("cdash_plans.acquisition.dose.pupil_power_range", lambda _: (1, 1))
    play, whole_batches = rig.slm._play_batch, itertools.count(1)

    def play_and_pause(frames):
        if len(frames) == 24 and next(whole_batches) in (3, 6, 9):
            threading.Thread(target=RE.request_pause).start()
        return play(frames)

    rig.slm._play_batch, began = play_and_pause, rig.board.now()
    # No shutter darkens the frames that were sent, and with no photodiode each then counts as 1.
    with pytest.raises(RunEngineInterrupted):
        RE(plan(rig, photodiode=None, num_modes=200, max_dose=1000))
    for _ in range(2):
        with pytest.raises(RunEngineInterrupted):
            RE.resume()
    RE.resume()
    power = rig.history(began)[:, 1]
    assert 800 < np.count_nonzero(power > 0.1 * power[0]) <= 1000


def test_a_dwell_that_is_set_during_a_pause_is_used(RE, documents, rig):
    when_row(RE, 30, threading.Thread(target=RE.request_pause).start)
    with pytest.raises(RunEngineInterrupted):
        RE(plan(rig, num_modes=100))
    rig.pmt.dwell.put(0.001)
    with pytest.raises(FailedStatus, match="dwell of 1 ms does not fit"):
        RE.resume()


def test_what_cannot_be_gated_is_timed_in_software(RE, rig, caplog):
    expected = weights(RE, rig, num_modes=16)
    meter = SoftPhotodiode(lambda: rig.board.read("power", 1e-4))
    np.testing.assert_array_equal(weights(RE, rig, num_modes=16, photodiode=meter), expected)
    assert "photodiode is not gated by the board of slm, so frames are timed in" in caplog.text
    rig.photodiode.dwell.put(0.002)
    np.testing.assert_array_equal(weights(RE, rig, num_modes=16), expected)
    assert "dwell of 2 ms does not fit" in caplog.text


def test_the_other_plans_run_on_it(RE, documents, make_rig):
    rig = make_rig(shot_noise=True, aberration=0.6)
    devices = {"photodiode": rig.photodiode, "laser": rig.laser}
    checkup = RE(check_microscope(rig.pmt, rig.slm, **devices, num_modes=9)).plan_result
    assert not checkup.problems
    assert checkup["grating"].value == pytest.approx(0.2, abs=0.005)

    options = {"steps": ["timing", "phase"], "max_settle_time": 0.01, "num_reads": 1}
    RE(calibrate(rig.pmt, rig.slm, **devices, **options))
    table = rig.slm.encoding.phase_table
    np.testing.assert_allclose(table.phase, 2 * np.pi * table.grey / 256, atol=0.02)

    axes = SynAxis(name="y"), SynAxis(name="x")
    correction = RE(plan(rig, num_modes=16)).plan_result
    documents.clear()
    RE(scan_image(rig.pmt, rig.slm, *axes, size=2, pixel_size=1, correction=correction))
    counts = RunRecord(documents).column("primary", "pmt")
    truth = 10_000 * (rig.history()[-1, 1] * rig.history()[-1, 2] / 4) ** 2
    assert counts.max() == pytest.approx(truth, rel=0.1)


def test_the_check_names_the_gate_delay_for_a_panel_that_is_read_too_soon(RE, make_rig):
    rig = make_rig(response_time=4.5e-4)

    def settling():
        return RE(check_microscope(rig.pmt, rig.slm, num_modes=9)).plan_result["settling"]

    assert "Lengthen its gate_delay" in settling().message
    rig.pmt.dwell.put(2e-4)
    rig.slm.gate_delay.put(4.6e-4)
    assert settling().verdict == "ok"


@pytest.fixture
def batch_sizes(rig):
    play, sizes = rig.slm._play_batch, []
    rig.slm._play_batch = lambda frames: sizes.append(len(frames)) or play(frames)
    return sizes


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_tracking_looks_ahead_and_replays(RE, documents, rig, batch_sizes, strategy):
    options = {"strategy": strategy, "num_modes": 25, "lookahead": 8, "num_checks": 3}
    devices = {"photodiode": rig.photodiode, "laser": rig.laser}
    began = rig.board.now()
    tracking = track_correction(rig.pmt, rig.slm, Wavefront.uniform(), **devices, **options)
    kept = RE(tracking).plan_result
    strehl = rig.history(began)[:, 2]
    assert strehl[-1] > 1.5 * strehl[0]
    assert max(batch_sizes) == 24
    assert len(RunRecord(documents).rows("restarts")) == 2
    np.testing.assert_allclose(replay(documents).weights, kept.weights)


def test_tracking_keeps_its_dose_with_frames_ahead(RE, rig):
    options = {"photodiode": rig.photodiode, "laser": rig.laser, "num_modes": 100, "lookahead": 8}
    for cap in (230, 400):
        began = rig.board.now()
        RE(track_correction(rig.pmt, rig.slm, Wavefront.uniform(), **options, max_dose=cap))
        power = rig.history(began)[:, 1]
        # The verdict and the frames ahead have a reserve, which a small cap may leave unspent.
        assert cap / 3 < np.sum(np.square(power / power[0])) <= cap


def test_patches_and_stacks_look_ahead(RE, documents, rig, batch_sizes):
    y, x, z = (SynAxis(name=name) for name in "yxz")
    options = {"size": 2, "pixel_size": 1, "num_modes": 16, "num_iterations": 1, "lookahead": 8}
    options["strategy"] = "plain"
    for imaging, prefix in [
        (correct_patches(rig.pmt, rig.slm, y, x, patches=[1, 2], **options), "patch_0_0_"),
        (correct_stack(rig.pmt, rig.slm, y, x, z, planes=[0, 1], **options), "depth_1_"),
    ]:
        batch_sizes.clear()
        documents.clear()
        RE(imaging)
        assert 24 in batch_sizes
        assert replay(documents, stream_prefix=prefix).enhancement > 2


def test_the_light_tells_of_a_gate_that_opens_too_soon(RE, rig):
    frame = rig.slm.frame
    assert RE(check_frame_order(rig.slm, rig.photodiode)).plan_result == pytest.approx(0, abs=0.03)
    np.testing.assert_array_equal(rig.slm.frame, frame)
    # The first 0.1 ms of 0.3 are then the last frame's.
    rig.slm.gate_delay.put(1e-4)
    assert RE(check_frame_order(rig.slm, rig.photodiode)).plan_result == pytest.approx(1 / 3, 0.1)


def test_a_reset_and_a_new_encoding_reach_the_panel(RE, rig):
    frame = rig.slm.frame
    RE(bpp.reset_positions_wrapper(plan(rig)))
    np.testing.assert_array_equal(rig.slm.frame, frame)
    rig.slm.reconfigure(power_fraction=0.1)
    acquisition, series = rig.slm.acquisition_for([rig.photodiode]), []

    def acquire():
        series.extend((yield from acquisition.acquire([Wavefront.uniform()] * 2, iter(()))))
        yield Msg("null")

    RE(acquire())
    assert [each["photodiode"]["value"] for each in series] == pytest.approx([2, 2], rel=0.05)
    expected = Encoder(rig.slm.encoding).frame(Wavefront.uniform())
    np.testing.assert_array_equal(rig.slm.frame, expected)


def test_bad_arguments_are_named(rig):
    timing = {"frame_period": 0.001, "gate_delay": 0}
    with pytest.raises(TypeError, match="board must have"):
        TriggeredSLM(print, (8, 8), board=print, **timing)
    with pytest.raises(ValueError, match="batch_size"):
        TriggeredSLM(print, (80, 80), board=rig.board, batch_size=0, **timing)
    with pytest.raises(ValueError, match=r"channel must be one of \('counts', 'power'\)"):
        GatedPMT(rig.board, "ai0", dwell=1e-4)
    with pytest.raises(ValueError, match="dwell"):
        GatedPMT(rig.board, "counts", dwell=0)


def test_a_closed_rig_leaves_no_file_behind(make_rig, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    rig = make_rig()
    assert list(tmp_path.iterdir())
    rig.close()
    assert not list(tmp_path.iterdir())
    # Linux deletes a file that is still mapped, so only this shows the fault there.
    with pytest.raises(ValueError, match="mmap closed"):
        rig.board.play(np.zeros(1, np.uint8))
