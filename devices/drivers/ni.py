"""National Instruments boards, through nidaqmx."""

import threading
import time
from collections.abc import Sequence
from typing import Any

from cdash_plans.checks import real_number

from ..driver import sleep_until
from .extras import import_extra

_COUNTER_SPAN = 2**32

# A board runs one analog input task at a time.
_input_locks: dict[str, threading.Lock] = {}


class _Task:
    """`task` is the `nidaqmx.Task`, for what the arguments do not cover."""

    def __init__(self) -> None:
        self.task: Any = import_extra("nidaqmx", "nidaqmx").Task()

    def close(self) -> None:
        self.task.close()


class NiCounter(_Task):
    """Counts rising edges, for `SoftPMT`, which needs a dwell.

    The gate is timed in software, so the count is scaled from the time it really took to the dwell.

    Parameters
    ----------
    counter
        Such as "Dev1/ctr0".
    terminal
        Where the pulses come in, such as "/Dev1/PFI8". By default the counter's own.
    """

    def __init__(self, counter: str, *, terminal: str | None = None) -> None:
        super().__init__()
        channel = self.task.ci_channels.add_ci_count_edges_chan(counter)
        if terminal:
            channel.ci_count_edges_term = terminal
        self.task.start()

    def __call__(self, dwell: float) -> float:
        real_number("a counter's dwell", dwell, above=0)
        first, opened = self._sample()
        sleep_until(opened + dwell)
        last, closed = self._sample()
        return (last - first) % _COUNTER_SPAN * dwell / (closed - opened)

    def _sample(self) -> tuple[float, float]:
        before = time.perf_counter()
        count = float(self.task.read())
        return count, (before + time.perf_counter()) / 2


class NiAnalogInput(_Task):
    """The mean voltage over the dwell, on the board's clock, for `SoftPMT` or `SoftPhotodiode`.

    If a sample reaches the top of `volts`, the reading is that sample: set the detector's
    `saturation` no higher.

    Parameters
    ----------
    channel
        Such as "Dev1/ai0".
    volts
        The input's range.
    rate
        Samples a second.
    """

    def __init__(
        self, channel: str, *, volts: Sequence[float] = (-10, 10), rate: float = 100_000
    ) -> None:
        low, self._high = _range(volts)
        self._rate = real_number("rate", rate, above=0)
        super().__init__()
        self.task.ai_channels.add_ai_voltage_chan(channel, min_val=low, max_val=self._high)
        board = channel.strip("/").partition("/")[0].lower()
        self._lock = _input_locks.setdefault(board, threading.Lock())
        self._num_samples = 0

    def __call__(self, dwell: float) -> float:
        # A finite acquisition has at least two samples.
        count = max(round(dwell * self._rate), 2)
        with self._lock:
            if count != self._num_samples:
                self.task.timing.cfg_samp_clk_timing(self._rate, samps_per_chan=count)
                self._num_samples = count
            self.task.start()
            try:
                samples = self.task.read(count, timeout=dwell + 2)
            finally:
                self.task.stop()
        return float(max(samples) if max(samples) >= self._high else sum(samples) / len(samples))


class NiAnalogOutput(_Task):
    """Writes a voltage to a channel such as "Dev1/ao0", and none outside `volts`."""

    def __init__(self, channel: str, *, volts: Sequence[float] = (-10, 10)) -> None:
        self._low, self._high = _range(volts)
        self._channel = channel
        super().__init__()
        self.task.ao_channels.add_ao_voltage_chan(channel, min_val=self._low, max_val=self._high)

    def __call__(self, volts: float) -> None:
        name = f"{self._channel}'s voltage"
        self.task.write(real_number(name, volts, at_least=self._low, at_most=self._high))


def _range(volts: Sequence[float]) -> tuple[float, float]:
    if len(volts) != 2:
        raise ValueError(f"volts must be (lowest, highest), not {volts!r}")
    low = real_number("the lower of volts", volts[0])
    return low, real_number("the upper of volts", volts[1], above=low)
