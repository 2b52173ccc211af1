"""A National Instruments board whose own clock times every reading, through nidaqmx."""

import contextlib
import math
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.checks import real_number

from ..triggered import Gate
from .extras import import_extra
from .ni import clipping_levels, input_wiring, voltage_range

# Seconds of samples that NI's driver holds, and that we hold.
_BUFFERED = 4.0
_KEPT = 10.0
# Seconds between reads while nobody asks.
_IDLE_PERIOD = 0.2
_TIMEOUT = 2.0


class NiBoard:
    """A `Board` for `GatedPMT`, `GatedPhotodiode` and `TriggeredSLM`. It has never met hardware.

    One sample clock latches the counters and the analog inputs, whose tasks are committed once
    and never stop. Gates are cut from those samples, so a delay or a dwell is a whole number of
    them. An analog reading is the mean of its samples, or else the one that clipped.

    Parameters
    ----------
    device
        Such as "Dev1". Each terminal below takes one of its counters, from ctr0 on.
    counts
        Where the PMT's pulses come in, such as "PFI8". They are the channel "counts".
    analog
        Inputs such as "ai0", which are channels of that name. They share one task. With none,
        ai0 is sampled for the sake of its clock.
    pulses
        Where the panel's pulse for each frame comes in. Without it, detectors read on their own,
        or as `count_from_marks` says.
    marks
        Where the panel's pulse for the start of each batch comes in.
    volts, terminal_config
        The analog inputs' range and wiring, as for `NiAnalogInput`.
    rate
        Samples a second, of each input.
    lag
        The most seconds that a sample takes to reach the computer. USB boards need more.
    """

    def __init__(
        self,
        device: str,
        *,
        counts: str | None = None,
        analog: Sequence[str] = (),
        pulses: str | None = None,
        marks: str | None = None,
        volts: tuple[float, float] = (-10, 10),
        terminal_config: str | None = None,
        rate: float = 100_000,
        lag: float = 5e-4,
    ) -> None:
        analog = [analog] if isinstance(analog, str) else list(analog)
        if not (counts or analog):
            raise ValueError("a board needs a detector: give counts, analog or both")
        if len(set(analog)) < len(analog) or any(set(name) & set(":,/") for name in analog):
            raise ValueError(f'analog must name each input once, as in ["ai0", "ai1"]: {analog}')
        wiring = input_wiring(terminal_config)
        self._low, self._high = voltage_range(volts)
        self.rate = real_number("rate", rate, above=0)
        self.lag = real_number("lag", lag, at_least=0) + 2 / self.rate
        self.channels = (*(["counts"] if counts else []), *analog)
        terminals = {"counts": counts, "pulses": pulses, "marks": marks}
        self.terminals = {line: terminal for line, terminal in terminals.items() if terminal}
        self._device = device.strip("/")
        self._analog = analog or ["ai0"]
        self._nidaqmx = import_extra("nidaqmx", "nidaqmx")
        self._tasks: list[Any] = []
        self._lock = threading.Lock()
        self._stopped = ""
        self._num_read = 0
        self._last_counts = dict.fromkeys(self.terminals, np.uint32(0))
        self._delay = 0
        self._dwells: dict[str, int] = {}
        self._frames_after_mark: list[int] = []
        try:
            self._start(wiring)
        except BaseException:
            self.close()
            raise
        threading.Thread(target=self._keep_reading, name=device, daemon=True).start()

    def _start(self, wiring: Any) -> None:
        constants = self._nidaqmx.constants
        readers = import_extra("nidaqmx.stream_readers", "nidaqmx")
        timing = {
            "sample_mode": constants.AcquisitionType.CONTINUOUS,
            "samps_per_chan": round(_BUFFERED * self.rate),
        }
        self._clock = self._new_task()
        for name in self._analog:
            added = self._clock.ai_channels.add_ai_voltage_chan(
                f"{self._device}/{name}",
                terminal_config=wiring,
                min_val=self._low,
                max_val=self._high,
            )
        self._clock.timing.cfg_samp_clk_timing(self.rate, **timing)
        self._low, self._high = clipping_levels(self._low, self._high, added)
        # The board divides its timebase by a whole number.
        self.rate = self._clock.timing.samp_clk_rate
        self._voltages = readers.AnalogMultiChannelReader(self._clock.in_stream)
        self._counters = {}
        for number, (line, terminal) in enumerate(self.terminals.items()):
            task = self._new_task()
            channel = task.ci_channels.add_ci_count_edges_chan(f"{self._device}/ctr{number}")
            channel.ci_count_edges_term = self._in_full(terminal)
            task.timing.cfg_samp_clk_timing(self.rate, self._in_full("ai/SampleClock"), **timing)
            self._counters[line] = readers.CounterReader(task.in_stream)
        # A counter's samples are what it gained since the one before.
        kept = round(_KEPT * self.rate)
        self._samples = {name: np.zeros(kept, "f4") for name in (*self.terminals, *self._analog)}
        for task in self._tasks:
            task.control(constants.TaskMode.TASK_COMMIT)
        # The clock starts last, so that all tasks begin on the same sample.
        for task in reversed(self._tasks):
            task.start()

    def send_triggers(self, terminal: str, period: float) -> None:
        """Put out a pulse every `period` seconds, on the next free counter, for a panel's input."""
        frequency = 1 / real_number("period", period, above=0)
        counter = f"{self._device}/ctr{len(self._tasks) - 1}"
        task = self._new_task()
        channel = task.co_channels.add_co_pulse_chan_freq(counter, freq=frequency)
        channel.co_pulse_term = self._in_full(terminal)
        task.timing.cfg_implicit_timing(self._nidaqmx.constants.AcquisitionType.CONTINUOUS)
        task.start()

    def count_from_marks(self, num_frames: int, period: float) -> None:
        """In place of pulses, take so many frames to follow each mark, `period` seconds apart."""
        self._frames_after_mark = [round(n * period * self.rate) for n in range(num_frames)]

    def close(self) -> None:
        with self._lock:
            self._stopped = "is closed"
            while self._tasks:
                self._tasks.pop().close()

    def now(self) -> float:
        self._require_running()
        return float(self._clock.in_stream.total_samp_per_chan_acquired - 1) / self.rate

    def arm(self, delay: float, dwells: Mapping[str, float]) -> None:
        self._delay = math.ceil(delay * self.rate - 1e-6)
        self._dwells = {channel: self._num_samples(dwell) for channel, dwell in dwells.items()}

    def gates(self, start: float, end: float) -> list[Gate]:
        delay = self._delay + 1
        dwells = self._dwells
        return [
            Gate(
                pulse / self.rate,
                {name: self._reading(name, pulse + delay, count) for name, count in dwells.items()},
            )
            for pulse in self._pulses(start, end)
        ]

    def _pulses(self, start: float, end: float) -> list[int]:
        if not (offsets := self._frames_after_mark):
            return self._edges("pulses", start, end)
        marks = self._edges("marks", start - offsets[-1] / self.rate, end)
        pulses = sorted(mark + offset for mark in marks for offset in offsets)
        return [pulse for pulse in pulses if start <= pulse / self.rate <= end]

    def marks(self, start: float, end: float) -> list[float]:
        """The times at which batches began, from `start` to `end`. It waits until then."""
        return [mark / self.rate for mark in self._edges("marks", start, end)]

    def read(self, channel: str, dwell: float) -> float:
        first = math.ceil((self.now() + self.lag) * self.rate)
        return self._reading(channel, first, self._num_samples(dwell))

    def _new_task(self) -> Any:
        self._tasks.append(self._nidaqmx.Task())
        return self._tasks[-1]

    def _in_full(self, terminal: str) -> str:
        return terminal if terminal.startswith("/") else f"/{self._device}/{terminal}"

    def _num_samples(self, dwell: float) -> int:
        real_number("a dwell", dwell, at_least=0.5 / self.rate, at_most=_KEPT / 2)
        return max(round(dwell * self.rate), 1)

    def _edges(self, line: str, start: float, end: float) -> list[int]:
        """The first sample after each edge."""
        if line not in self.terminals:
            raise ValueError(f"{self._device} was given no terminal for the panel's {line}")
        first = max(math.ceil(start * self.rate), 1)
        gained = self._fetch(line, first, max(math.floor(end * self.rate) + 1 - first, 0))
        found = np.flatnonzero(gained)
        return list(map(int, np.repeat(first + found, gained[found].astype(int))))

    def _reading(self, channel: str, first: int, count: int) -> float:
        samples = self._fetch(channel, first, count)
        if channel == "counts":
            return float(samples.sum(dtype=float))
        if (highest := float(samples.max())) >= np.float32(self._high):
            return max(highest, self._high)
        lowest = float(samples.min())
        return lowest if lowest <= np.float32(self._low) else float(samples.mean(dtype=float))

    def _fetch(self, name: str, first: int, count: int) -> NDArray[np.float32]:
        """Wait for these samples."""
        end = first + count
        kept = self._samples[name]
        deadline = time.monotonic() + (end - self._num_read) / self.rate + _TIMEOUT
        while self._num_read < end and self._read_all() < end:
            if time.monotonic() > deadline:
                raise TimeoutError(f"the sample clock of {self._device} has stopped")
            time.sleep(min(max(end - self._num_read, 0) / self.rate, _IDLE_PERIOD))
        with self._lock:
            if first < self._num_read - len(kept):
                raise ValueError(f"{self._device} keeps its samples for only {_KEPT:g} s")
            return kept.take(np.arange(first, end) % len(kept))

    def _read_all(self) -> int:
        """Take over what the driver has, and return the number of samples so far."""
        with self._lock:
            self._require_running()
            try:
                if count := self._clock.in_stream.avail_samp_per_chan:
                    self._read_samples(count)
            except Exception as error:
                # Some tasks may have been read and others not, which would shift every gate.
                self._stopped = f"has failed, and must be opened anew: {error}"
                self._require_running()
            return self._num_read

    def _read_samples(self, count: int) -> None:
        voltages = np.empty((len(self._analog), count))
        self._voltages.read_many_sample(voltages, count, _TIMEOUT)
        new: dict[str, Any] = dict(zip(self._analog, voltages, strict=True))
        for line, counter in self._counters.items():
            totals = np.empty(count, np.uint32)
            counter.read_many_sample_uint32(totals, count, _TIMEOUT)
            # In 32 bits, as the counter wraps.
            new[line] = np.diff(totals, prepend=self._last_counts[line])
            self._last_counts[line] = totals[-1]
        for name, kept in self._samples.items():
            kept[np.arange(self._num_read, self._num_read + count) % len(kept)] = new[name]
        self._num_read += count

    def _require_running(self) -> None:
        if self._stopped:
            raise RuntimeError(f"{self._device} {self._stopped}")

    def _keep_reading(self) -> None:
        """The driver's buffer must not overflow. The next user hears of a failure."""
        with contextlib.suppress(RuntimeError):
            while True:
                time.sleep(_IDLE_PERIOD)
                self._read_all()
