"""Several frames and their readings as one action."""

import threading
import time

import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.utils import RunEngineInterrupted

from cdash_plans import load_correction
from cdash_plans.algorithm import Wavefront, mode_frequencies
from cdash_plans.algorithm.probes import linked_steps
from devices import DeviceError, acquisition
from devices.hologram import Encoder


@pytest.fixture(autouse=True)
def time_enough(monkeypatch):
    """So that a slow machine does not cut a series short."""
    monkeypatch.setattr(acquisition, "_LONGEST_SERIES", 60)


def steps(seed=0, phase_only=False):
    weights = np.random.default_rng(seed).normal(size=18).view(complex)
    return linked_steps(Wavefront(mode_frequencies(9), weights, phase_only), 3, 0.2, [1, 2, 3, 4])


def acquire(bench, targets):
    status = bench.slm.acquisition_for([bench.pmt, bench.photodiode]).set(targets)
    status.wait(30)
    return status


@pytest.mark.parametrize("settle_time", [0, 0.002])
def test_each_frame_has_its_own_readings(settle_time):
    series = acquire(Bench(settle_time=settle_time), steps()).series
    singly = [acquire(Bench(), (step,)).series[0] for step in steps()]
    for field in ("pmt", "photodiode"):
        values = [readings[field]["value"] for readings in series]
        assert values == [readings[field]["value"] for readings in singly]
        assert len(set(values)) == 4


@pytest.mark.parametrize("reading", [np.nan, 1e6])
def test_no_frame_follows_a_reading_out_of_range(reading):
    bench = Bench(pmt={"saturation": 1e6})
    bench.hooks["pmt"] = lambda call: reading if call == 2 else None
    assert len(acquire(bench, steps()).series) == len(bench.frames) == 2


def test_no_frame_follows_a_failure():
    bench = Bench()
    bench.hooks["photodiode"] = lambda call: 1 / (call - 2)
    with pytest.raises(DeviceError, match="photodiode failed"):
        acquire(bench, steps())
    time.sleep(0.1)
    assert len(bench.frames) == 2


def test_slow_devices_hand_back_after_each_frame(monkeypatch):
    monkeypatch.undo()
    assert len(acquire(Bench(settle_time=0.06), steps()).series) == 1


@pytest.mark.parametrize("request_", ["request_pause", "abort"])
def test_no_frame_follows_a_pause_or_overtakes_the_clean_up(RE, documents, request_):
    bench, ended = Bench(), threading.Event()

    def interrupt_in_a_first_step(call):
        if call == OFFSET_READS + 14:
            threading.Thread(target=getattr(RE, request_)).start()
            ended.wait(30)

    bench.hooks["pmt"] = interrupt_in_a_first_step
    with pytest.raises(RunEngineInterrupted):
        RE(bench.plan())
    shown = len(bench.frames)
    ended.set()
    time.sleep(0.2)
    assert len(bench.frames) == shown
    if request_ == "abort":
        resting = Encoder(bench.slm.encoding).frame(load_correction(documents).kept)
        np.testing.assert_array_equal(bench.frames[-1], resting)


@pytest.mark.parametrize("phase_only", [False, True])
@pytest.mark.parametrize("bit_depth", [8, 12])
def test_frames_encoded_ahead_are_the_same_whether_or_not_the_hint_comes_true(
    phase_only, bit_depth
):
    slm = Bench(bit_depth=bit_depth).slm
    slm._write_frame, plain = lambda _: None, Encoder(slm.encoding)
    for seed in range(20):
        hinted, other = steps(seed, phase_only), steps(seed + 100)
        slm.anticipate(hinted)
        for step in (*hinted[:2], other[0], hinted[3], hinted[0]):
            slm.set(step).wait()
            np.testing.assert_array_equal(slm.frame, plain.frame(step))


def test_an_error_in_encoding_ahead_is_raised(monkeypatch):
    slm = Bench().slm
    with monkeypatch.context() as patch:
        patch.setattr(Encoder, "plan_patterns", lambda *_: 1 / 0)
        slm.anticipate(hinted := steps())
        with pytest.raises(DeviceError, match="encoder failed: ZeroDivisionError"):
            slm.set(hinted[0])
    slm.set(hinted[0]).wait()


@pytest.mark.parametrize("keep", [lambda frame: frame[4:36], memoryview, np.ctypeslib.as_array])
def test_any_view_that_a_driver_keeps_stays_as_it_was(keep):
    slm, kept = Bench().slm, []
    slm._write_frame = lambda frame: kept.append((keep(frame), np.array(keep(frame))))
    for step in 2 * steps():
        slm.set(step).wait()
    for view, copy in kept:
        np.testing.assert_array_equal(view, copy)


def test_panels_that_nobody_keeps_are_used_again():
    slm, addresses = Bench().slm, set()
    slm._write_frame = lambda frame: addresses.add(id(frame.base))
    memories = []
    for step in 10 * steps():
        slm.set(step).wait()
        memories.append(slm.frame.base)
    assert len(addresses) <= 4
