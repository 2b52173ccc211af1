"""Whatever goes wrong, wherever: a dark laser, a grating on the SLM, and a true record."""

import contextlib
import threading

import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.utils import FailedStatus, RequestAbort, RunEngineInterrupted

from cdash_plans import CorrectionError, load_correction, replay, resume_correction
from cdash_plans.storage.record import RunRecord
from devices.hologram import Encoder


@pytest.fixture
def clean(RE, documents):
    """The undisturbed run's result, and how often it calls each driver."""
    bench = drifting_bench()
    result = RE(bench.plan()).plan_result
    documents.clear()
    return result, bench.calls


def drifting_bench(**options):
    """Its laser brightens, so that the plan has to steer it."""

    class Drifting(Bench):
        def write_frame(self, frame):
            super().write_frame(frame)
            self.laser_health = 1 + 0.004 * max(len(self.frames) - OFFSET_READS - 12, 0)

    bench = Drifting(**options)
    bench.laser.shutter.put(0)
    return bench


def assert_safe_and_recorded(bench, documents):
    assert bench.light == 0
    assert bench.transmission < 0.25
    if documents and RunRecord(documents).rows("setup"):
        stored = load_correction(documents)
        np.testing.assert_array_equal(replay(documents).weights, stored.weights)
        np.testing.assert_array_equal(
            bench.frames[-1], Encoder(bench.slm.encoding).frame(stored.kept)
        )


def assert_runs_again(RE, bench):
    bench.hooks.clear()
    for device in (bench.slm, bench.pmt, bench.photodiode, bench.laser):
        device.timeout.put(5)
    bench.laser.set(10).wait()
    assert RE(bench.plan()).plan_result.enhancement > 3


@pytest.mark.parametrize(
    ("stage", "fault"),
    [*((stage, "raises") for stage in (0, 0.1, 0.5, 0.9, 1)), (0.5, "hangs"), (1, "hangs")],
)
@pytest.mark.parametrize("device", ["slm", "pmt", "photodiode", "laser", "shutter"])
def test_a_failing_device(RE, documents, clean, device, stage, fault):
    bench, never = drifting_bench(), threading.Event()
    first = bench.calls[device] + 1
    failing_call = first + round(stage * (clean[1][device] - first))
    culprit = getattr(bench, "laser" if device == "shutter" else device)
    culprit.timeout.put(0.3 if fault == "hangs" else 5)

    def hook(call):
        if call == failing_call:
            culprit.timeout.put(5)
            if fault == "hangs":
                never.wait()
            raise OSError("cable")

    bench.hooks[device] = hook
    with pytest.raises((FailedStatus, RuntimeError), match=f"{device} (failed|did not answer)"):
        RE(bench.plan())
    if documents:
        assert documents[-1][1]["exit_status"] == "fail"
        assert device in documents[-1][1]["reason"]
    assert_safe_and_recorded(bench, documents)
    assert_runs_again(RE, bench)


@pytest.mark.parametrize("dead", [["slm"], ["pmt", "photodiode"], ["shutter", "pmt"], ["laser"]])
@pytest.mark.parametrize("in_one_message", [True, False])
def test_devices_that_stay_dead_do_not_stop_the_clean_up(RE, documents, dead, in_one_message):
    bench = drifting_bench(in_one_message=in_one_message)

    def hook(_):
        if len(bench.frames) > OFFSET_READS + 30:
            raise OSError("unplugged")

    bench.hooks = dict.fromkeys(dead, hook)
    with pytest.raises(FailedStatus, match="unplugged"):
        RE(bench.plan())
    assert bench.light == 0
    assert bench.transmission < 0.25
    outcome = load_correction(documents).outcome
    assert outcome.verdict == "unfinished"
    assert (outcome.shown == "unknown") == (dead == ["slm"])


def test_no_result_says_that_the_slm_shows_what_it_then_refused(RE, documents, clean):
    bench = drifting_bench()

    def hook(call):
        # The last two frames come after the last read.
        if call >= clean[1]["slm"] - 1:
            raise OSError("unplugged")

    bench.hooks["slm"] = hook
    with pytest.raises(FailedStatus, match="unplugged"):
        RE(bench.plan())
    stored = load_correction(documents)
    np.testing.assert_array_equal(stored.weights, clean[0].weights)
    assert (stored.outcome.shown, stored.kept.reach) == ("unknown", 0)


@pytest.mark.parametrize("shutter", [True, False])
@pytest.mark.parametrize("paused", [True, False])
@pytest.mark.parametrize(("request_", "status"), [("abort", "abort"), ("stop", "success")])
@pytest.mark.parametrize("read", [1, 50, OFFSET_READS + 30, OFFSET_READS + 68, OFFSET_READS + 90])
def test_abort_and_stop(RE, documents, read, request_, status, paused, shutter):
    bench = Bench(shutter=shutter)
    end = getattr(RE, request_)

    def hook(call):
        if call == read and paused:
            RE.request_pause()
        elif call == read:
            threading.Thread(target=end).start()
            while RE.state == "running":
                threading.Event().wait(0.001)

    bench.hooks["pmt"] = hook
    with pytest.raises(RunEngineInterrupted):
        RE(bench.plan())
    if paused:
        end()
    assert documents[-1][1]["exit_status"] == status
    assert load_correction(documents).outcome.verdict == "unfinished"
    assert_safe_and_recorded(bench, documents)
    assert_runs_again(RE, bench)


def test_an_abort_after_any_message(RE, documents, prompt_rows):
    options = {"num_modes": 2, "num_iterations": 2}
    messages = []
    RE.msg_hook = messages.append
    expected = RE(Bench().plan(**options)).plan_result
    RE.msg_hook = None
    commands = [message.command for message in messages]
    steps = [(message.command, getattr(message.obj, "name", None)) for message in messages]
    # Most messages repeat, so the last place of each different sequence stands for the others.
    first, last = commands.index("open_run"), commands.index("close_run")
    points = {tuple(steps[max(n - 3, 0) : n + 2]): n for n in range(first, last)}.values()

    def aborted_after(plan, count):
        response = None
        for _ in range(count + 1):
            response = yield plan.send(response)
        with contextlib.suppress(StopIteration):
            message = plan.throw(RequestAbort())
            while True:
                try:
                    response = yield message
                except Exception as error:
                    message = plan.throw(error)
                else:
                    message = plan.send(response)

    assert len(points) > 50
    for point in points:
        documents.clear()
        bench = Bench()
        RE(aborted_after(bench.plan(**options), point))
        assert documents[-1][1]["exit_status"] == "abort"
        assert_safe_and_recorded(bench, documents)
        run = RunRecord(documents)
        if run.rows("setup") and load_correction(run).outcome.verdict == "unfinished":
            devices = {"photodiode": bench.photodiode, "laser": bench.laser}
            resumed = RE(resume_correction(bench.pmt, bench.slm, run, **devices)).plan_result
            np.testing.assert_allclose(resumed.weights, expected.weights, rtol=1e-9)


def test_a_failure_that_arrives_before_its_wait_does_not_spoil_the_clean_up(RE, documents, caplog):
    bench = Bench(in_one_message=False)
    bench.hooks["pmt"] = lambda _: 1 / 0
    trigger = bench.pmt.trigger

    def failed_already():
        (status := trigger()).exception()
        return status

    bench.pmt.trigger = failed_already
    with pytest.raises(FailedStatus):
        RE(bench.plan())
    assert "incomplete" not in caplog.text
    assert bench.power == 10
    assert_safe_and_recorded(bench, documents)


def test_a_failing_callback_leaves_the_rig_safe(RE, documents):
    bench = Bench()
    RE.subscribe(lambda name, event: 1 / (event["seq_num"] - 10), "event")
    with pytest.raises(ZeroDivisionError):
        RE(bench.plan())
    assert_safe_and_recorded(bench, documents)


BAD_LUCK = {
    "nan": ("pmt", np.nan, "pmt read nan"),
    "infinite": ("pmt", np.inf, "pmt read inf"),
    "saturated": ("pmt", 1e6, "pmt is saturated"),
    "photodiode nan": ("photodiode", np.nan, "photodiode read nan"),
    "dropout": ("laser", 0, "no light on photodiode"),
    "partial dropout": ("laser", 0.05, "laser dropout"),
    "surge": ("laser", 5, "power surge"),
}


def unlucky_bench(kind, reads):
    bench = Bench(pmt={"saturation": 1e6})
    device, value, _ = BAD_LUCK[kind]
    if device == "laser":
        bench.hooks["slm"] = lambda _: setattr(
            bench, "laser_health", value if bench.calls["pmt"] + 1 - OFFSET_READS in reads else 1
        )
    else:
        bench.hooks[device] = lambda call: value if call - OFFSET_READS in reads else None
    return bench


@pytest.mark.parametrize("kind", BAD_LUCK)
def test_a_short_stroke_of_bad_luck_is_measured_again(RE, documents, kind):
    expected = RE(Bench().plan()).plan_result
    documents.clear()
    result = RE(unlucky_bench(kind, {20, 32, 33, 34, 44}).plan()).plan_result
    np.testing.assert_array_equal(result.weights, expected.weights)
    assert result.enhancement == expected.enhancement
    problems = RunRecord(documents).column("rejected", "problem")
    # After a mere surprise, a bad read may fall on the known frame that tests it.
    assert len(problems) in ((3, 4) if kind in ("partial dropout", "surge") else (5,))
    assert all(BAD_LUCK[kind][2] in problem for problem in problems)


@pytest.mark.parametrize("kind", BAD_LUCK)
def test_lasting_bad_luck_stops_the_run(RE, documents, kind):
    bench = unlucky_bench(kind, range(32, 1000))
    with pytest.raises(CorrectionError, match=BAD_LUCK[kind][2]):
        RE(bench.plan())
    assert documents[-1][1]["exit_status"] == "fail"
    assert len(RunRecord(documents).rows("primary")) == 6
    assert max(bench.powers) < 12
    assert_safe_and_recorded(bench, documents)


@pytest.mark.parametrize("dark_reads", [range(29, 35), range(30, 33), range(31, 36), [30]])
def test_without_a_photodiode_a_dropout_shows_in_the_pmt(RE, documents, dark_reads):
    expected = RE(Bench().plan(photodiode=None)).plan_result
    bench = Bench()
    documents.clear()
    bench.hooks["pmt"] = lambda call: 0 if call - OFFSET_READS in dark_reads else None
    result = RE(bench.plan(photodiode=None)).plan_result
    np.testing.assert_array_equal(result.weights, expected.weights)
    assert RunRecord(documents).rows("rejected")


def test_without_a_photodiode_lasting_darkness_stops_the_run(RE):
    bench = Bench()
    bench.hooks["pmt"] = lambda call: 0 if call >= OFFSET_READS + 30 else None
    with pytest.raises(CorrectionError, match="pmt went dark"):
        RE(bench.plan(photodiode=None))


@pytest.mark.parametrize("device", ["pmt", "photodiode"])
def test_a_step_that_is_truly_dark_is_no_fault(RE, documents, device):
    bench = Bench()
    frames, dim = bench.frames, 0.02

    def hook(call):
        step = frames[OFFSET_READS + 31] if call >= OFFSET_READS + 30 else None
        return dim if step is not None and (frames[-1] == step).all() else None

    bench.hooks[device] = hook
    RE(bench.plan())
    run = RunRecord(documents)
    assert run.column("phase_steps", device).tolist().count(dim) == 1
    assert run.rows("rejected") == []


def test_a_step_that_truly_passes_far_more_light_is_read_only_a_few_times(RE, documents):
    """As on a miscalibrated panel. It is both a surge and a leap of the signal."""
    bench, step = Bench(), OFFSET_READS + 32

    def is_that_step():
        return len(bench.frames) > step and np.array_equal(bench.frames[-1], bench.frames[step])

    readings = []
    bench.hooks["photodiode"] = lambda _: 8 * bench.transmission if is_that_step() else None
    bench.hooks["pmt"] = lambda _: readings.append(1) or 1e6 if is_that_step() else None
    RE(bench.plan(laser=None))
    # The first read, one after a known frame, and two against a spike.
    assert len(readings) == 4
    assert 1e6 in RunRecord(documents).column("phase_steps", "pmt")


def test_spikes_and_overloads_in_turn_stop_the_run(RE):
    bench, first = Bench(), OFFSET_READS + 32
    bench.hooks["pmt"] = lambda call: (1e6, np.inf)[call % 2] if call >= first else None
    with pytest.raises(CorrectionError, match="pmt read inf"):
        RE(bench.plan())
    assert bench.calls["pmt"] < first + 25


def test_noise_on_a_dim_step_is_no_dropout(RE, documents):
    bench, counts = Bench(), {30: 9, 33: 12}
    bench.hooks["pmt"] = lambda call: counts.get(call - OFFSET_READS, 1000 * bench.is_open)
    RE(bench.plan())
    assert RunRecord(documents).rows("rejected") == []


def test_a_dropout_during_the_first_reads_does_not_set_the_level(RE):
    expected = RE(Bench().plan()).plan_result
    result = RE(unlucky_bench("partial dropout", {1, 2, 7}).plan()).plan_result
    np.testing.assert_allclose(result.weights, expected.weights, rtol=1e-9)


def test_a_dim_frame_that_counts_none_and_then_one_is_no_bad_read(RE, documents):
    bench, dim = Bench(), OFFSET_READS + 20
    # The read between the two is of a frame that is known to be bright.
    counts = {dim: 0, dim + 2: 1}
    bench.hooks["pmt"] = lambda call: counts.get(call, round(30 * bench.light**2))
    RE(bench.plan(acquisition="stepwise"))
    record = RunRecord(documents)
    assert len(record.rows("controls")) == 1
    assert not record.rows("rejected")
    assert 1 in record.column("phase_steps", "pmt")


@pytest.mark.parametrize("devices", [{}, {"photodiode": None}], ids=["photodiode", "none"])
def test_one_blank_frame_at_any_moment_neither_ends_nor_misleads_the_run(RE, devices):
    clean = Bench()
    options = {"num_modes": 5, **devices}
    expected = RE(clean.plan(**options)).plan_result

    class Blanking(Bench):
        def write_frame(self, frame):
            super().write_frame(frame * (len(self.frames) != blank))

    for blank in range(1, len(clean.frames) - 2, 5):
        bench = Blanking()
        found = RE(bench.plan(**options)).plan_result
        if found.outcome.verdict == "corrected":
            true_gain = bench.signal() / clean.signal() * expected.enhancement
            assert found.enhancement < 1.2 * true_gain, blank
        # Only a photodiode tells a blank frame from a bright step, so else it can spoil a weight.
        assert bench.signal() > 0.7 * clean.signal() or devices, blank
        assert bench.power == 10 and bench.transmission < 0.22, blank
