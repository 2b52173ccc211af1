"""The laser is steered between two series, with a frame already shown ahead."""

import threading
import time

import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.preprocessors import reset_positions_wrapper
from bluesky.utils import FailedStatus, RunEngineInterrupted
from interrupting import run_interrupted

from cdash_plans import load_correction, replay
from devices.hologram import Encoder

SHUTTER = pytest.mark.parametrize("shutter", [True, False], ids=["shutter", "no shutter"])


def steered(at_move=lambda: None, **options):
    """Its laser brightens. `at_move` runs in the driver, at the third move of the power."""
    bench = Bench(**options)
    moves = []

    def drift(_):
        bench.laser_health = 1 + 0.004 * max(bench.calls["pmt"] - OFFSET_READS - 12, 0)

    def write_power(power):
        if bench.calls["slm"] > OFFSET_READS + 12 and power > 0:
            moves.append(power)
            if len(moves) == 3:
                at_move()
        bench.write_power(power)

    bench.hooks["slm"], bench.laser._write_power = drift, write_power
    return bench


def plan(bench):
    return bench.plan(lookahead=2, num_iterations=4)


def assert_safe(bench, documents):
    time.sleep(0.1)
    assert bench.light == 0
    stored = load_correction(documents)
    np.testing.assert_array_equal(replay(documents).weights, stored.weights)
    np.testing.assert_array_equal(bench.frames[-1], Encoder(bench.slm.encoding).frame(stored.kept))


@SHUTTER
def test_every_move_is_a_message(RE, shutter):
    bench, messages = steered(shutter=shutter), []
    RE.msg_hook = messages.append
    RE(plan(bench))
    assert len(bench.powers) > 5
    laser_moves = [m for m in messages if m.command == "set" and m.obj.name.startswith("laser")]
    assert len(laser_moves) == len(bench.powers) + len(bench.shutter_moves) - 2


def test_nothing_is_read_until_a_slow_move_has_ended(RE):
    reads = []

    def slowly():
        reads.append(bench.calls["pmt"])
        time.sleep(0.4)
        reads.append(bench.calls["pmt"])

    bench = steered(slowly)
    # The laser has its own timeout, so a move may outlast the SLM's.
    bench.hooks["pmt"] = lambda call: bench.slm.timeout.put(5 if reads else 0.2)
    assert RE(plan(bench)).plan_result.outcome.verdict == "corrected"
    assert reads[0] == reads[1]


@SHUTTER
@pytest.mark.parametrize("fault", ["failed", "did not answer"])
def test_a_move_that_fails_ends_the_run_in_the_dark(RE, documents, fault, shutter):
    def fail():
        threading.Event().wait(0 if fault == "failed" else None)
        raise OSError("cable")

    bench = steered(fail, shutter=shutter)
    bench.laser.timeout.put(1)
    with pytest.raises(FailedStatus, match=f"^laser {fault}"):
        RE(plan(bench))
    assert documents[-1][1]["reason"].startswith(f"laser {fault}")
    assert_safe(bench, documents)


@pytest.mark.parametrize("request_", ["abort", "request_pause"])
def test_the_shutter_closes_while_a_move_still_hangs(RE, documents, request_):
    seen = []

    def hang():
        threading.Thread(target=getattr(RE, request_)).start()
        deadline = time.monotonic() + 20
        while bench.is_open and time.monotonic() < deadline:
            time.sleep(0.001)
        seen.extend([bench.is_open, bench.calls["pmt"]])

    bench = steered(hang, timeout=60)
    with pytest.raises(RunEngineInterrupted):
        RE(plan(bench))
    time.sleep(0.2)
    assert seen == [False, bench.calls["pmt"]]
    if RE.state == "paused":
        RE.abort()
    assert_safe(bench, documents)


def test_a_move_under_way_does_not_undo_the_darkness_of_a_pause(RE, documents):
    def pause():
        threading.Thread(target=RE.request_pause).start()
        time.sleep(0.2)

    bench = steered(pause, shutter=False)
    with pytest.raises(RunEngineInterrupted):
        RE(plan(bench))
    time.sleep(0.3)
    assert bench.light == 0
    assert RE.resume().plan_result.outcome.verdict == "corrected"


def test_random_pauses_leave_the_laser_steered_and_at_home(RE, documents):
    total = seed = 0
    while total < 20:
        documents.clear()
        bench = steered(settle_time=0.001)
        found, count = run_interrupted(RE, plan(bench), seed, gap=0.03)
        np.testing.assert_array_equal(replay(documents).weights, found.weights)
        assert (found.outcome.verdict, bench.power) == ("corrected", 10)
        assert min(filter(None, bench.powers)) < 8
        total, seed = total + count, seed + 1


def test_a_wrapper_that_resets_positions_knows_where_the_laser_began(RE):
    bench = steered()
    RE(reset_positions_wrapper(plan(bench)))
    assert bench.power == 10 > min(bench.powers)
