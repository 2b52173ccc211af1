"""Several frames and their readings as one action."""

import threading
import time

import numpy as np
import pytest
from bench import Bench
from bluesky.utils import RunEngineInterrupted

from cdash_plans import load_correction
from cdash_plans.algorithm import Wavefront, mode_frequencies
from cdash_plans.algorithm.probes import linked_steps
from devices import DeviceError, exposure
from devices.hologram import Encoder


@pytest.fixture(autouse=True)
def time_enough(monkeypatch):
    """So that a slow machine does not cut a series short."""
    monkeypatch.setattr(exposure, "_LONGEST_SERIES", 60)


def steps(seed=0, phase_only=False):
    weights = np.random.default_rng(seed).normal(size=18).view(complex)
    return linked_steps(Wavefront(mode_frequencies(9), weights, phase_only), 3, 0.2, [1, 2, 3, 4])


def expose(bench, targets):
    status = bench.slm.exposure_for([bench.pmt, bench.photodiode]).set(targets)
    status.wait(30)
    return status


@pytest.mark.parametrize("settle_time", [0, 0.002])
def test_each_frame_has_its_own_readings(settle_time):
    series = expose(Bench(settle_time=settle_time), steps()).series
    singly = [expose(Bench(), step).readings for step in steps()]
    for field in ("pmt", "photodiode"):
        values = [readings[field]["value"] for readings in series]
        assert values == [readings[field]["value"] for readings in singly]
        assert len(set(values)) == 4


@pytest.mark.parametrize("reading", [np.nan, 1e6])
def test_no_frame_follows_a_reading_out_of_range(reading):
    bench = Bench(pmt={"saturation": 1e6})
    bench.hooks["pmt"] = lambda call: reading if call == 2 else None
    assert len(expose(bench, steps()).series) == len(bench.frames) == 2


def test_no_frame_follows_a_failure():
    bench = Bench()
    bench.hooks["photodiode"] = lambda call: 1 / (call - 2)
    with pytest.raises(DeviceError, match="photodiode failed"):
        expose(bench, steps())
    time.sleep(0.1)
    assert len(bench.frames) == 2


def test_slow_devices_hand_back_after_each_frame(monkeypatch):
    monkeypatch.undo()
    assert len(expose(Bench(settle_time=0.06), steps()).series) == 1


@pytest.mark.parametrize("request_", ["request_pause", "abort"])
def test_no_frame_follows_a_pause_or_overtakes_the_clean_up(RE, documents, request_):
    bench, ended = Bench(), threading.Event()

    def interrupt_in_a_first_step(call):
        if call == 14:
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
        resting = Encoder(bench.slm.encoding).frame(load_correction(documents))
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
