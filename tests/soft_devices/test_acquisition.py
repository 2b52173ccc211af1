"""Several frames and their readings as one action."""

import threading
import time

import numpy as np
import pytest
from bench import OFFSET_READS, Bench, linked_steps
from bluesky.utils import RunEngineInterrupted

from cdash_plans import load_correction
from cdash_plans.algorithm import PhaseStep, Wavefront, mode_frequencies
from devices import DeviceError
from devices.acquisition import Request
from devices.hologram import Encoder


def steps(seed=0, phase_only=False):
    weights = np.random.default_rng(seed).normal(size=18).view(complex)
    return linked_steps(Wavefront(mode_frequencies(9), weights, phase_only), 3, 0.2, [1, 2, 3, 4])


def acquire(bench, targets, ahead=None):
    request = Request(targets, ahead)
    bench.slm.acquisition_for([bench.pmt, bench.photodiode]).set(request).wait(30)
    return request.series


@pytest.mark.parametrize("settle_time", [0, 0.002])
def test_each_frame_has_its_own_readings(settle_time):
    together = acquire(Bench(settle_time=settle_time), steps())
    singly = [acquire(Bench(), (step,))[0] for step in steps()]
    for field in ("pmt", "photodiode"):
        values = [readings[field]["value"] for readings in together]
        assert values == [readings[field]["value"] for readings in singly]
        assert len(set(values)) == 4


@pytest.mark.parametrize("reading", [np.nan, 1e6])
def test_no_frame_follows_a_reading_out_of_range(reading):
    bench = Bench(pmt={"saturation": 1e6})
    bench.hooks["pmt"] = lambda call: reading if call == 2 else None
    assert len(acquire(bench, steps())) == len(bench.frames) == 2


def test_no_frame_follows_a_failure():
    bench = Bench()
    bench.hooks["photodiode"] = lambda call: 1 / (call - 2)
    with pytest.raises(DeviceError, match="photodiode failed"):
        acquire(bench, steps())
    time.sleep(0.1)
    assert len(bench.frames) == 2


def test_slow_devices_hand_back_after_each_frame():
    assert len(acquire(Bench(settle_time=0.06), steps())) == 1


@pytest.mark.parametrize("strategy", ["plain", "adaptive", "auto"])
def test_series_that_are_cut_short_change_neither_the_light_nor_the_result(RE, strategy):
    whole, cut = Bench(), Bench(pmt={"dwell": 0.03})
    options = {"strategy": strategy, "lookahead": 2}
    expected = RE(whole.plan(**options)).plan_result
    # A function that takes the dwell does its own waiting, which this one leaves out.
    cut.pmt._read, cut.pmt._takes_dwell = lambda dwell: cut.read_counts(), True
    result = RE(cut.plan(**options)).plan_result
    assert not np.array_equal(cut.frames, whole.frames), "the cuts should move a control read"
    np.testing.assert_array_equal(result.weights, expected.weights)
    np.testing.assert_array_equal(cut.frames[-1], whole.frames[-1])
    assert (cut.powers, cut.calls["pmt"]) == (whole.powers, whole.calls["pmt"])


@pytest.mark.parametrize("request_", ["request_pause", "abort"])
def test_no_frame_follows_a_pause_or_overtakes_the_clean_up(RE, documents, request_):
    bench, ended = Bench(), threading.Event()
    bench.pmt.timeout.put(1)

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
    # A call that comes back after its timeout has the latest frame written again.
    assert all(np.array_equal(frame, bench.frames[shown - 1]) for frame in bench.frames[shown:])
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
    bench, (first, second, *_), draw = Bench(), steps(), Encoder.draw
    with monkeypatch.context() as patch:
        patch.setattr(Encoder, "draw", lambda *a: 1 / 0 if a[1] is second else draw(*a))
        with pytest.raises(DeviceError, match="slm failed: ZeroDivisionError"):
            acquire(bench, [first], ahead=second)
    assert len(acquire(bench, steps())) == 4


def test_a_frame_shown_ahead_is_written_once_and_only_read_if_it_is_asked_for():
    bench, targets = Bench(), steps()
    expected = [readings["pmt"]["value"] for readings in acquire(Bench(), targets)]
    acquisition, found = bench.slm.acquisition_for([bench.pmt]), []
    for asked, ahead in ((0, 1), (1, 2), (3, 0)):
        acquisition.set(request := Request([targets[asked]], targets[ahead])).wait()
        found.append(request.series[0]["pmt"]["value"])
    assert found == [expected[0], expected[1], expected[3]]
    assert (len(bench.frames), bench.calls["pmt"]) == (5, 3)


def test_a_write_that_comes_back_late_is_undone_without_reading_again():
    bench, back = Bench(timeout=0.2), threading.Event()
    bench.hooks["slm"] = lambda call: back.wait() if call == 2 else None
    with pytest.raises(DeviceError, match="slm did not answer"):
        acquire(bench, steps())
    bench.slm.timeout.put(5)
    acquire(bench, later := steps(1))
    back.set()
    while len(bench.frames) < 7:
        time.sleep(0.01)
    for frame in (bench.frames[-1], bench.slm.frame):
        np.testing.assert_array_equal(frame, Encoder(bench.slm.encoding).frame(later[-1]))
    assert bench.calls["pmt"] == 5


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


def test_wavefronts_that_are_read_in_turns_are_encoded_once(monkeypatch):
    bench, drawn, draw = Bench(), [], Encoder.draw
    turns = [steps(seed)[0].reference for seed in range(3)] * 4
    expected = [Encoder(bench.slm.encoding).frame(each) for each in turns]
    monkeypatch.setattr(Encoder, "draw", lambda *a: drawn.append(a[1]) or draw(*a))
    assert len(acquire(bench, turns)) == 12
    np.testing.assert_array_equal(bench.frames, expected)
    assert [drawn.count(each) for each in turns[:3]] == [1, 1, 1]


def test_a_wavefront_of_an_unhashable_subclass_is_shown():
    class Named(Wavefront):
        __hash__ = None

    slm, wavefront = Bench().slm, Named(mode_frequencies(2), [1, 1j])
    slm.set(wavefront).wait()
    np.testing.assert_array_equal(slm.frame, Encoder(slm.encoding).frame(wavefront))


def test_a_long_settling_is_used_to_encode_the_next_modes_frames(monkeypatch):
    bench, drawn, draw = Bench(settle_time=0.5), [], Encoder.draw
    first, second = steps(1)[2:], steps(2)[1:]
    monkeypatch.setattr(Encoder, "draw", lambda *a: drawn.append(a[1]) or draw(*a))
    acquire(bench, first, ahead=second[0])
    assert [drawn.count(step) for step in (*first, *second)] == [1] * 5


def test_a_frame_that_someone_has_replaced_is_shown_again():
    bench, beam = Bench(), Wavefront.uniform()
    first, second, other = (PhaseStep(beam, (0, 1), 0.2, phase) for phase in range(3))
    acquisition = bench.slm.acquisition_for([bench.pmt])
    acquisition.set(Request([first], second)).wait(30)
    bench.slm.set(other).wait(30)
    acquisition.set(Request([second])).wait(30)
    assert np.array_equal(bench.frames[-1], bench.frames[1])
