"""Real processes that are killed, run out of disk, or share a store."""

import os
import random
import signal
import sys
import time

import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.utils import FailedStatus
from processes import finish, start_python

from cdash_plans import ReplayError, load_correction, open_store, replay, resume_correction
from cdash_plans.storage.record import RunRecord

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

# The offsets' reads, ten of the uncorrected beam, and two that test an early leap of the signal.
BEFORE_MODES = OFFSET_READS + 12

PRELUDE = """if True:
    import os, sys, time
    from bench import Bench
    from bluesky import RunEngine
    from cdash_plans import *
    RE, bench, store = RunEngine(), Bench(), open_store(sys.argv[1])
    RE.subscribe(store)
"""
# Reports each frame, and goes on to the next only when told to. Each mode is stored while the next
# one is read, as it is on slow devices.
STEPPING = (
    PRELUDE
    + """
    import cdash_plans.acquisition.outbox
    cdash_plans.acquisition.outbox.PAGE_PERIOD = 0
    def hook(call):
        print(bench.calls["pmt"], flush=True)
        if call >= int(sys.argv[2]):
            sys.stdin.readline()
    bench.hooks["slm"] = hook
    if len(sys.argv) > 3:
        devices = dict(photodiode=bench.photodiode, laser=bench.laser)
        RE(resume_correction(bench.pmt, bench.slm, store.find(), **devices))
    else:
        RE(bench.plan(md={"sample": "alive"}))
"""
)


def run_until_frame(folder, frame, *resume):
    """A process that is held at `frame`, and how many reads it has made."""
    process = start_python(STEPPING, folder, frame, *resume)
    return process, [int(process.stdout.readline()) for _ in range(frame)][-1]


def kill(process):
    process.kill()
    process.communicate()


def resume(RE, store, run):
    bench = Bench()
    devices = {"photodiode": bench.photodiode, "laser": bench.laser}
    return RE(resume_correction(bench.pmt, bench.slm, run, **devices), store).plan_result


def test_kill_9_twice_then_resume_from_the_catalog(RE, tmp_path):
    expected = RE(Bench().plan()).plan_result
    process, reads = run_until_frame(tmp_path, OFFSET_READS + 33)
    with open_store(tmp_path) as store:
        assert store.find().stop is None
        assert len(store.catalog) == 0
        with pytest.raises(ValueError, match="still going on"):
            resume(RE, store, store.find())
        kill(process)
        first = store.catalog[-1]
        assert (first.stop["exit_status"], first.stop["reason"][:11]) == ("abort", "interrupted")
        assert first.primary.read()["mode"].size == (reads - BEFORE_MODES) // 3 == 6

        kill(run_until_frame(tmp_path, OFFSET_READS + 26, "resume")[0])
        second = store.catalog[-1]
        result = resume(RE, store, second)
        third = store.catalog[-1]
        assert second.start["resumes"] == first.start["uid"]
        assert (third.start["resumes"], third.start["sample"]) == (second.start["uid"], "alive")
        numbers = [run.primary.read()["measurement"].values for run in (first, second, third)]
        assert np.concatenate(numbers).tolist() == list(range(1, 18))
        for correction in (result, replay(third), load_correction(third)):
            np.testing.assert_allclose(correction.weights, expected.weights, rtol=1e-9)
        assert result.enhancement == pytest.approx(expected.enhancement)
        with pytest.raises(ValueError, match="has finished"):
            resume(RE, store, third)


@pytest.mark.parametrize("seed", range(2))
def test_kill_9_at_a_random_moment(RE, tmp_path, seed):
    expected = RE(Bench().plan()).plan_result
    rng = random.Random(seed)
    process, reads = run_until_frame(tmp_path, OFFSET_READS + rng.randrange(20, 55))
    process.stdin.write("\n" * 6)
    process.stdin.flush()
    time.sleep(rng.uniform(0, 0.006))
    kill(process)
    with open_store(tmp_path) as store:
        # A mode's first frame is shown before the plan has the last mode's reads. Its second frame
        # is the first to prove that the plan has stored the mode before the last.
        stored = (reads - BEFORE_MODES - 1) // 3 - 1
        assert len(RunRecord(store.find()).rows("primary")) >= stored
        result = resume(RE, store, store.find())
    np.testing.assert_allclose(result.weights, expected.weights, rtol=1e-9)


def test_kill_9_loses_at_most_a_tenth_of_a_second(tmp_path):
    code = """
    bench.pmt.dwell.put(0.004)
    bench.hooks["pmt"] = lambda call: os._exit(9) if call == 400 else None
    RE(bench.plan(num_iterations=100, lookahead=2))
    """
    process = start_python(PRELUDE + code, tmp_path)
    process.communicate()
    assert process.returncode == 9
    with open_store(tmp_path) as store:
        run = RunRecord(store.find())
        stored = sum(len(run.rows(stream)) for stream in run.descriptors if stream != "primary")
        assert 400 - 0.1 / 0.004 <= stored < 404
        assert replay(run).weights.any()


@posix_only
def test_ctrl_c_pauses_in_the_dark_and_abort_is_recorded(tmp_path):
    code = """
    import signal
    from bluesky.utils import RunEngineInterrupted
    bench.slm.settle_time.put(0.01)
    bench.hooks["pmt"] = lambda call: print("ready", flush=True) if call == 20 else None
    try:
        RE(bench.plan(num_iterations=1000))
    except RunEngineInterrupted:
        print(RE.state, bench.light)
        RE.abort("by hand")
    print(RE.state, bench.light, round(bench.transmission, 1))
    """
    process = start_python(PRELUDE + code, tmp_path)
    assert process.stdout.readline() == "ready\n"
    process.send_signal(signal.SIGINT)
    output = finish(process)
    assert "paused 0.0\n" in output
    assert output.endswith("idle 0.0 0.2\n")
    stop = open_store(tmp_path).find().stop
    assert (stop["exit_status"], stop["reason"]) == ("abort", "by hand")


@posix_only
def test_a_full_disk_neither_stops_the_run_nor_loses_it(RE, tmp_path):
    code = """
    import resource
    def limit(size):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    limit(20_000)
    RE(bench.plan())
    assert store.find().path.stat().st_size == 20_000
    limit(100)
    calls = dict(bench.calls)
    try:
        RE(bench.plan())
    except StoreError as error:
        print(error)
    assert bench.calls["pmt"] == calls["pmt"]
    limit(resource.RLIM_INFINITY)
    store.flush()
    """
    process = start_python(PRELUDE + code, tmp_path / "store", env={"TMPDIR": str(tmp_path)})
    output, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    assert "the run was not started" in output
    assert "File too large. The run goes on" in errors
    assert "nothing was lost" in errors
    (run,) = open_store(tmp_path / "store").runs()
    assert run.stop["exit_status"] == "success"
    np.testing.assert_array_equal(replay(run).weights, RE(Bench().plan()).plan_result.weights)


@posix_only
def test_a_read_only_store_can_be_read_and_refuses_a_run(RE, tmp_path):
    with open_store(tmp_path) as store:
        RE(Bench().plan(), store)
    code = """
    if os.geteuid() == 0:
        # Root ignores permissions unless it gives up the capability to.
        import ctypes
        header, none = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
        assert ctypes.CDLL(None).capset(header, none) == 0
    """
    code = "if True:\n    import os" + code + PRELUDE.removeprefix("if True:")
    code += """
    print(store.catalog[-1].primary.read()["mode"].size)
    try:
        RE(bench.plan())
    except StoreError as error:
        print(error, bench.calls["pmt"])
    """
    folders = (tmp_path, tmp_path / "journal")
    for folder in folders:
        folder.chmod(0o555)
    try:
        process = start_python(code, tmp_path)
        output, errors = process.communicate(timeout=200)
    finally:
        for folder in folders:
            folder.chmod(0o755)
    assert output.startswith("17\nthe run was not started"), errors
    assert output.endswith("Permission denied 0\n")
    assert "temporary catalog" in errors
    assert sorted(os.listdir(tmp_path)) == ["journal", "store.json"]  # noqa: PTH208


def test_two_writers_that_also_read_both_keep_their_runs(tmp_path):
    code = """
    for _ in range(2):
        (uid,) = RE(bench.plan(md={"writer": sys.argv[2]}))
        assert store.catalog[uid].primary.read()["mode"].size == 17
    """
    writers = [start_python(PRELUDE + code, tmp_path, name) for name in "ab"]
    with open_store(tmp_path) as store:
        while any(writer.poll() is None for writer in writers):
            for run in store.catalog.values():
                assert run.stop["exit_status"] == "success"
            time.sleep(0.5)
        for writer in writers:
            finish(writer)
        runs = list(store.catalog.values())
        assert sorted(run.start["writer"] for run in runs) == ["a", "a", "b", "b"]
        assert [run.phase_steps.read()["pmt"].size for run in runs] == [51] * 4
        assert [run.start["uid"] for run in runs] == [run.uid for run in store.runs()]


@pytest.mark.parametrize(("power", "share"), [(10, None), (2.5, 0.25)])
def test_a_run_that_resumes_at_a_lower_power_says_so(RE, documents, caplog, power, share):
    bench = Bench()
    bench.hooks["pmt"] = lambda call: 1 / 0 if call == OFFSET_READS + 30 else None
    with pytest.raises(FailedStatus):
        RE(bench.plan())
    bench = Bench(power=power)
    devices = {"photodiode": bench.photodiode, "laser": bench.laser}
    plan = resume_correction(bench.pmt, bench.slm, list(documents), **devices)
    message = RE(plan).plan_result.outcome.message
    said = f"resumed at {share} times" if share else "resumed at"
    assert (said in message) == (said in caplog.text) == bool(share)


def test_nobody_is_told_to_raise_a_laser_that_max_signal_lowered(RE, documents):
    bench = Bench()
    bench.hooks["pmt"] = lambda call: 1 / 0 if call == OFFSET_READS + 45 else None
    with pytest.raises(FailedStatus):
        RE(bench.plan(max_signal=10))
    devices = {"photodiode": bench.photodiode, "laser": bench.laser}
    plan = resume_correction(bench.pmt, bench.slm, list(documents), **devices)
    message = RE(plan).plan_result.outcome.message
    assert message.startswith("Corrected") and "resumed at" not in message


def test_a_run_that_has_lost_all_its_modes_does_not_replay(RE, tmp_path):
    with open_store(tmp_path) as store:
        RE(Bench().plan(), store)
        path = store.find().path
        lines = path.read_bytes().splitlines(keepends=True)
        path.write_bytes(b"".join(line for line in lines if b'"name":"primary"' not in line))
        with pytest.raises(ReplayError, match="lost the rows"):
            replay(store.find())
