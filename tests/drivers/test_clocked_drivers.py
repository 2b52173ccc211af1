"""The hardware-timed drivers, on the real nidaqmx and slmsuite down to their closed libraries."""

import ctypes
import math
import threading
import time
from functools import partial
from unittest import mock

import numpy as np
import pytest
from nidaqmx.constants import TaskMode
from slmsuite.hardware.slms import meadowlark
from slmsuite.hardware.slms.simulated import SimulatedSLM
from slmsuite.hardware.slms.texasinstruments import DLPC900, PLM

from cdash_plans import Wavefront
from cdash_plans.frames import GreyFrame
from devices import DeviceError
from devices.drivers import NiBoard, meadowlark_slm, plm_slm
from devices.triggered import GatedPhotodiode, GatedPMT, check_frame_order

RATE = 100_000


class Wires:
    """What comes in at a board's terminals, in real time.

    `light` is in volts on ai0, twice that on ai1, and 100 times that in counts a sample.
    """

    def __init__(self, daq):
        self.lock, self.began = threading.RLock(), time.perf_counter()
        self.pulses, self.marks, self.light = [], [], [(-math.inf, 0.5)]
        self.before_read = lambda: None
        self._daq, self._read, self._totals = daq, {}, {}
        daq.get_timing_attribute_double.return_value = RATE
        daq.get_read_attribute_uint64.side_effect = lambda *_: self._acquired()
        daq.get_read_attribute_uint32.side_effect = self._read_attribute
        daq.read_analog_f64.side_effect = self._read_volts
        daq.read_counter_u32_ex.side_effect = self._read_counter

    def now(self):
        return time.perf_counter() - self.began

    def _acquired(self):
        return int(self.now() * RATE) + 1

    def _read_attribute(self, task, code):
        if code == 0x1223:
            with self.lock:
                return self._acquired() - self._read.get(task, 0)
        return (
            sum(call.args[0] is task for call in self._daq.create_ai_voltage_chan.mock_calls) or 1
        )

    def _next(self, task, count):
        first = self._read.get(task, 0)
        self._read[task] = first + count
        times = np.arange(first, first + count) / RATE
        with self.lock:
            self.before_read()
            changes, values = np.array(self.light).T
        return times, values[np.searchsorted(changes, times) - 1]

    def _read_volts(self, task, count, timeout, fill, data):
        data[:] = np.outer([1, 2][: len(data)], self._next(task, count)[1])
        return data, count

    def _read_counter(self, task, count, timeout, fill, data):
        times, light = self._next(task, count)
        (terminal,) = (
            call.args[3]
            for call in self._daq.set_chan_attribute_string.mock_calls
            if call.args[0] is task
        )
        if terminal == "/Dev1/PFI8":
            totals = self._totals.get(task, 2**32 - 10_000) + np.cumsum(np.rint(100 * light))
            data[:], self._totals[task] = totals % 2**32, totals[-1]
        else:
            edges = {"/Dev1/PFI0": self.pulses, "/Dev1/PFI1": self.marks}[terminal]
            data[:] = np.searchsorted(sorted(edges), times, side="right")
        return data, count


@pytest.fixture
def wires(daq):
    return Wires(daq)


@pytest.fixture
def board(wires):
    inputs = {"counts": "PFI8", "analog": ["ai0", "ai1"], "volts": (0, 5)}
    board = NiBoard("Dev1", pulses="PFI0", marks="/Dev1/PFI1", **inputs)
    yield board
    board.close()


def reading(detector):
    detector.trigger().wait()
    return detector.value.get()


def test_one_clock_runs_all_tasks_which_are_committed_once(daq, wires, board):
    pmt, diode = GatedPMT(board, "counts", dwell=0.001), GatedPhotodiode(board, "ai1", dwell=0.003)
    assert (reading(pmt), reading(diode)) == (5000, 1)
    pmt.dwell.put(0.002)
    wires.light.append((wires.now(), 0.25))
    assert (reading(pmt), reading(diode)) == (5000, 0.5)

    first, second = (call.args[0] for call in daq.create_ai_voltage_chan.mock_calls)
    assert first is second
    clocks = [call.args[2] for call in daq.cfg_samp_clk_timing.mock_calls]
    assert clocks == ["", *["/Dev1/ai/SampleClock"] * 3]
    assert [call.args[1] for call in daq.task_control.mock_calls] == [
        TaskMode.TASK_COMMIT.value
    ] * 4
    assert daq.start_task.call_count == 4
    assert daq.start_task.call_args.args[0] is first
    daq.stop_task.assert_not_called()

    board.send_triggers("PFI12", 0.002)
    _, counter, _, _, _, _, frequency, _ = daq.create_co_pulse_chan_freq.call_args.args
    assert (counter, frequency) == ("Dev1/ctr3", 500)
    board.close()
    assert daq.clear_task.call_count == 5


def test_a_gate_opens_after_its_delay_and_shows_a_clipped_sample(wires, board):
    with wires.lock:
        start = round(wires.now() + 1, 1) + 5e-6
        wires.pulses += [start, start + 0.001, start + 0.001]
        levels = {0: 4, 2e-4: 1, 4e-4: 2, 6e-4: 4, 12e-4: 1, 13e-4: 2.5, 13.1e-4: 1}
        wires.light += [(start + after, level) for after, level in levels.items()]
    board.arm(2e-4, {"counts": 3.9e-4, "ai0": 1e-4, "ai1": 3e-4})
    first, second, again = board.gates(start - 0.01, start + 0.01)
    assert first.time == pytest.approx(start, abs=1e-5)
    assert first.values == {
        "counts": 19 * 100 + 20 * 200,
        "ai0": 1,
        "ai1": pytest.approx(2.733, 1e-3),
    }
    assert second.values["ai1"] == 5
    assert again == second


def test_a_negative_signals_noise_above_zero_is_no_clipping(wires):
    board = NiBoard("Dev1", analog="ai0", pulses="PFI0", volts=(-5, 0))
    with wires.lock:
        start = round(wires.now() + 0.3, 1) + 5e-6
        wires.pulses.append(start)
        wires.light += [(start, -1), (start + 1e-4, 0.002), (start + 2e-4, -1)]
    board.arm(0, {"ai0": 1e-3})
    (gate,) = board.gates(start - 0.01, start + 0.01)
    board.close()
    assert gate.values["ai0"] == pytest.approx(-0.9, abs=1e-3)


def test_a_failed_read_ends_the_board_before_its_tasks_can_slip(daq, board):
    read, daq.read_counter_u32_ex.side_effect = daq.read_counter_u32_ex.side_effect, OSError("full")
    pmt = GatedPMT(board, "counts", dwell=0.001)
    for _ in range(2):
        with pytest.raises(DeviceError, match="Dev1 has failed, and must be opened anew: full"):
            reading(pmt)
        daq.read_counter_u32_ex.side_effect = read


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a detector"),
        ({"analog": ["ai0:1"]}, "each input once"),
        ({"analog": "ai0", "terminal_config": "ground"}, "terminal_config"),
        ({"analog": "ai0", "volts": (5, 0)}, "volts"),
    ],
)
def test_a_board_refuses_bad_arguments_before_it_makes_a_task(daq, options, message):
    with pytest.raises(ValueError, match=message):
        NiBoard("Dev1", **options)
    daq.create_task.assert_not_called()


def zero_order(phase):
    return abs(np.exp(1j * phase).mean()) ** 2


def acquire(RE, slm, detector, targets):
    acquisition, values = slm.acquisition_for([detector]), []

    def plan():
        acquisition.anticipate(targets)
        while rest := targets[len(values) :]:
            series = yield from acquisition.acquire(rest, iter(()))
            values.extend(readings[detector.name]["value"] for readings in series)

    RE(plan())
    return values


SHARES = np.random.default_rng(1).uniform(0.2, 1, 60)
TARGETS = [Wavefront.uniform().dimmed(share) for share in SHARES]


@pytest.mark.parametrize("wait_for_trigger", [False, True])
def test_a_meadowlark_pulses_for_each_frame(RE, wires, board, monkeypatch, wait_for_trigger):
    mode, library, flags = meadowlark._SDK_MODE.PCIE_MODERN_6, mock.Mock(), []
    monkeypatch.setitem(meadowlark.Meadowlark._slm_lib, mode, library)
    flips = []

    def write(number, pointer, wait, immediate, pulse, timeout):
        flags.append((wait.value, pulse.value))
        grey = np.frombuffer(ctypes.string_at(pointer, 40 * 40), np.uint8)
        with wires.lock:
            now = wires.now()
            flips.append(math.ceil(now / 0.003) * 0.003 if wait.value else now + 7e-4)
            wires.light.append((flips[-1] + 2e-4, zero_order(2 * np.pi / 256 * grey)))
            # One pulse is lost, and in the same batch there is one too many.
            wires.pulses += {5: [], 9: [flips[-1], flips[-1] + 1e-4]}.get(len(flips), flips[-1:])
        return 1

    def complete(*_):
        time.sleep(max(flips[-1] - wires.now(), 0) if wait_for_trigger else 0)
        return 1

    library.Write_image.side_effect, library.ImageWriteComplete.side_effect = write, complete

    class Panel(SimulatedSLM):
        sdk_mode, slm_number, _output_pulse_image_refresh = mode, 1, False
        set_input_trigger = meadowlark.Meadowlark.set_input_trigger
        set_output_trigger = meadowlark.Meadowlark.set_output_trigger

    panel = Panel((40, 40))
    Panel._set_phase_hw = meadowlark.Meadowlark._set_phase_hw
    timing = {"frame_period": 0.002, "gate_delay": 3e-4, "wait_for_trigger": wait_for_trigger}
    slm = meadowlark_slm(panel, board, **timing)
    values = acquire(RE, slm, GatedPhotodiode(board, "ai0", dwell=0.0015), TARGETS)
    truth = [zero_order(2 * np.pi / 256 * slm.encode(target)) for target in TARGETS]
    assert values == pytest.approx(truth, abs=1e-6)
    # The first grating replaces a blank panel, so it must not wait for a trigger.
    assert (flags[0], set(flags[1:])) == ((False, True), {(wait_for_trigger, True)})
    assert slm.repeated_batches.get() == 1


class Mirrors(SimulatedSLM):
    """A PLM on its controller, which repeats the latest video frame `latency` after its flip."""

    _gamma_sign = PLM._gamma_sign
    _electrode_map = PLM._electrode_map

    def __init__(self, wires, model="p67", latency=0.02, colours="GRB", rate=60):
        self._video, self._exposure = 1 / rate, {60: 694e-6, 30: 1388e-6}[rate]
        self.videos = []
        super().__init__((80, 48), bitdepth=4)
        self.model_config = config = PLM.load_model_config(model)
        self.set_gamma(np.array(config["displacement_ratios"]) * 15 / 16)
        self.memory_lut = np.array(config["memory_lut"], np.uint8)
        self.electrode_layout = np.array(config["electrode_layout"], np.uint8)
        self.data_flip = tuple(config["data_flip"])
        self.dlpc900 = mock.create_autospec(DLPC900, instance=True)
        self._wires, self._latency, self._colours = wires, latency, colours
        self._flips, self._num_shown = [(-math.inf, [1.0] * 24)], 0
        self.unmarked_after_next_flip, self._lost_marks = 0, set()
        wires.before_read = self._run

    def _set_phase_hw(self, video):
        if video.ndim == 3:
            self.videos.append(video.copy())
            light = [
                self._light(video["RGB".index(colour)] >> bit & 1)
                for colour in self._colours
                for bit in range(8)
            ]
            with self._wires.lock:
                flip = math.ceil(self._wires.now() / self._video) * self._video
                self._flips.append((flip, light))
                count, self.unmarked_after_next_flip = self.unmarked_after_next_flip, 0
                self._lost_marks |= {round(flip / self._video) + each for each in range(count)}
            time.sleep(max(flip - self._wires.now(), 0))

    def _light(self, bits):
        bits = np.flip(bits, [axis for axis in (0, 1) if self.data_flip[axis]])
        memory = sum(bits[y::2, x::2] << self.electrode_layout[y, x] for y, x in np.ndindex(2, 2))
        return zero_order(2 * np.pi * self.gamma[np.argsort(self.memory_lut)[memory]])

    def _run(self):
        wires = self._wires
        while (start := self._num_shown * self._video + self._latency) < wires.now():
            flipped = self._num_shown * self._video + 1e-9
            light = next(light for flip, light in reversed(self._flips) if flip <= flipped)
            wires.marks += [] if self._num_shown in self._lost_marks else [start]
            wires.pulses += [start + bit * self._exposure for bit in range(24)]
            wires.light += [(start + bit * self._exposure + 5e-5, light[bit]) for bit in range(24)]
            self._num_shown += 1


@pytest.fixture
def no_busy_time(monkeypatch):
    monkeypatch.setattr("devices.drivers.plm._BUSY_TIME", 0)


@pytest.mark.parametrize("model", ["p47", "p67"])
def test_a_plm_gets_what_slmsuite_would_pack(RE, wires, board, no_busy_time, model):
    mirrors = Mirrors(wires, model, colours="RGB")
    slm = plm_slm(mirrors, board, colours="RGB")
    patterns = [call.kwargs for call in mirrors.dlpc900.define_pattern.mock_calls]
    assert [each["bit_position"] for each in patterns] == list(range(24))
    assert [each["trigger_out2"] for each in patterns] == [True] + [False] * 23

    levels = np.random.default_rng(0).integers(16, size=(21, 48, 80))
    acquire(RE, slm, GatedPMT(board, "counts", dwell=3e-4), list(map(GreyFrame, levels)))
    padded = [*levels, *[levels[-1]] * 3]
    expected = PLM.bitpack([mirrors._electrode_map(each) for each in padded])
    np.testing.assert_array_equal(mirrors.videos[-1], expected)


@pytest.fixture(params=["PFI0", None], ids=["pulses", "marks alone"])
def plm_board(request, wires):
    board = NiBoard("Dev1", analog="ai0", pulses=request.param, marks="PFI1")
    yield board
    board.close()


@pytest.mark.parametrize("latency", [(0, 0.05), (0.018, 0.022)], ids=["unknown", "known"])
def test_a_plm_passes_the_share_that_is_asked_for(RE, wires, plm_board, no_busy_time, latency):
    mirrors, board = Mirrors(wires), plm_board
    slm = plm_slm(mirrors, board, latency=latency, pattern_size=(48, 80))
    diode = GatedPhotodiode(board, "ai0", dwell=3e-4)
    assert reading(diode) == pytest.approx(0.2, abs=0.02)
    values = acquire(RE, slm, diode, TARGETS)
    assert values == pytest.approx(0.2 * SHARES, abs=0.02)
    assert RE(check_frame_order(slm, diode)).plan_result == pytest.approx(0, abs=0.03)
    assert slm.repeated_batches.get() == 0

    mirrors.unmarked_after_next_flip = 6
    assert acquire(RE, slm, diode, TARGETS) == values
    assert slm.repeated_batches.get() > 0
    # From the first video frame of ours on, no hologram was blank.
    assert max(max(light) for _, light in mirrors._flips[1:]) < 0.25


@pytest.mark.parametrize("wrong", [{"colours": "RGB"}, {"latency": (0, 0.002)}], ids=str)
def test_the_light_tells_of_a_wrong_order_or_latency(RE, wires, board, no_busy_time, wrong):
    slm = plm_slm(Mirrors(wires, latency=0.045), board, pattern_size=(48, 80), **wrong)
    with pytest.raises(DeviceError, match="does not follow the frames"):
        RE(check_frame_order(slm, GatedPhotodiode(board, "ai0", dwell=3e-4)))


def test_a_plms_nominal_levels_shrink_at_a_longer_wavelength(wires, board, no_busy_time, caplog):
    mirrors = Mirrors(wires)
    mirrors.wav_um, mirrors.wav_design_um = 0.785, 0.65
    slm = plm_slm(mirrors, board, pattern_size=(48, 80))
    truth = 2 * np.pi * mirrors.gamma * 0.65 / 0.785
    assert zero_order(truth[slm.frame]) == pytest.approx(0.2, abs=0.02)
    assert "a stroke of only 0.78 waves" in caplog.text

    mirrors.set_gamma(measured := 0.9 * mirrors.gamma)
    slm = plm_slm(mirrors, board, pattern_size=(48, 80))
    np.testing.assert_allclose(slm.encoding.phase_table.phase, 2 * np.pi * measured)
    assert caplog.text.count("a stroke of only") == 1


@pytest.mark.parametrize(("rate", "exposure_us"), [(60, 694), (30, 1388)])
def test_a_plms_gate_fits_its_video_rate(RE, wires, board, no_busy_time, rate, exposure_us):
    mirrors = Mirrors(wires, rate=rate)
    mirrors.dlpc900.define_pattern = partial(DLPC900.define_pattern, mirrors.dlpc900)
    slm = plm_slm(mirrors, board, video_rate=rate, latency=(0, 0.08), pattern_size=(48, 80))
    payloads = [call.args[2] for call in mirrors.dlpc900._send.mock_calls]
    assert [int.from_bytes(each[2:5], "little") for each in payloads] == 24 * [exposure_us]

    longest = 1e-6 * (exposure_us - 105) - slm.gate_delay.get()
    diode = GatedPhotodiode(board, "ai0", dwell=longest - 2e-5)
    assert slm.obstacle_to_gating([diode]) is None
    assert acquire(RE, slm, diode, TARGETS) == pytest.approx(0.2 * SHARES, abs=0.02)
    diode.dwell.put(longest + 1e-5)
    assert "does not fit" in slm.obstacle_to_gating([diode])
