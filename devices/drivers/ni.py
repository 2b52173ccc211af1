"""National Instruments boards, through nidaqmx."""

import logging
import threading
import time
from collections.abc import Sequence
from typing import Any

from cdash_plans.checks import real_number

from ..driver import sleep_until
from .extras import import_extra

logger = logging.getLogger(__name__)

_COUNTER_SPAN = 2**32
_COUNT_TRIES = 10
_TERMINALS = ("RSE", "NRSE", "DIFF", "PSEUDO_DIFF")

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
    A read of the counter that was held up leaves that time in doubt, and the count is taken again.

    Parameters
    ----------
    counter
        Such as "Dev1/ctr0".
    terminal
        Where the pulses come in, such as "/Dev1/PFI8". By default the counter's own.
    max_timing_error
        The share of the gate that may be in doubt. After ten counts beyond it, the reading fails.
    """

    def __init__(
        self, counter: str, *, terminal: str | None = None, max_timing_error: float = 0.05
    ) -> None:
        self._max_error = real_number("max_timing_error", max_timing_error, above=0)
        self._counter = counter
        self._quickest_read: float | None = None
        super().__init__()
        channel = self.task.ci_channels.add_ci_count_edges_chan(counter)
        if terminal:
            channel.ci_count_edges_term = terminal
        self.task.start()

    def __call__(self, dwell: float) -> float:
        real_number("a counter's dwell", dwell, above=0)
        if self._quickest_read is None:
            self._quickest_read = min(self._sample()[2] for _ in range(3))
        for _ in range(_COUNT_TRIES):
            first, opened, opening = self._sample()
            sleep_until(opened + dwell)
            last, closed, closing = self._sample()
            # What every read takes delays both ends of the gate alike.
            self._quickest_read = min(self._quickest_read, opening, closing)
            error = ((opening + closing) / 2 - self._quickest_read) / (closed - opened)
            if error <= self._max_error:
                return (last - first) % _COUNTER_SPAN * dwell / (closed - opened)
        raise TimeoutError(
            f"the gate of {self._counter} could not be timed: {error:.0%} of it was in doubt in "
            f"the last of {_COUNT_TRIES} tries. Use a longer dwell, or raise max_timing_error"
        )

    def _sample(self) -> tuple[float, float, float]:
        """The count, the middle of the read, and how long the read took."""
        before = time.perf_counter()
        count = float(self.task.read())
        after = time.perf_counter()
        return count, (before + after) / 2, after - before


class NiAnalogInput(_Task):
    """The mean voltage over the dwell, on the board's clock, for `SoftPMT` or `SoftPhotodiode`.

    If a sample clips, the reading is that sample. A signal clips at the board's range, or at the
    top of `volts` unless they are mostly negative. Set the detector's `saturation`, which holds
    for either sign, no higher than that. Clipping at the bottom also logs a warning.

    Parameters
    ----------
    channel
        Such as "Dev1/ai0".
    volts
        The input's range.
    rate
        Samples a second.
    terminal_config
        How the signal is wired: "RSE", "NRSE", "DIFF" or "PSEUDO_DIFF". By default the board
        chooses, usually "DIFF", with which a signal that is wired to ground alone drifts.
    """

    def __init__(
        self,
        channel: str,
        *,
        volts: Sequence[float] = (-10, 10),
        rate: float = 100_000,
        terminal_config: str | None = None,
    ) -> None:
        low, high = voltage_range(volts)
        self._rate = real_number("rate", rate, above=0)
        wiring = input_wiring(terminal_config)
        super().__init__()
        added = self.task.ai_channels.add_ai_voltage_chan(
            channel, terminal_config=wiring, min_val=low, max_val=high
        )
        self._low, self._high = clipping_levels(low, high, added)
        self._channel = channel
        self._warned = False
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
        if max(samples) >= self._high:
            return float(max(samples))
        if min(samples) > self._low:
            return float(sum(samples) / len(samples))
        if not self._warned:
            self._warned = True
            logger.warning(
                "%s clips at %g V. Widen volts, or check the signal's offset and polarity.",
                self._channel,
                self._low,
            )
        return float(min(samples))


class NiAnalogOutput(_Task):
    """Writes a voltage to a channel such as "Dev1/ao0", and none outside `volts`."""

    def __init__(self, channel: str, *, volts: Sequence[float] = (-10, 10)) -> None:
        self._low, self._high = voltage_range(volts)
        self._channel = channel
        super().__init__()
        self.task.ao_channels.add_ao_voltage_chan(channel, min_val=self._low, max_val=self._high)

    def __call__(self, volts: float) -> None:
        name = f"{self._channel}'s voltage"
        self.task.write(real_number(name, volts, at_least=self._low, at_most=self._high))


def input_wiring(terminal_config: str | None) -> Any:
    """nidaqmx's constant for it."""
    if terminal_config not in (None, *_TERMINALS):
        raise ValueError(f"terminal_config must be one of {_TERMINALS}, not {terminal_config!r}")
    wirings = import_extra("nidaqmx.constants", "nidaqmx").TerminalConfiguration
    return wirings[terminal_config or "DEFAULT"]


def clipping_levels(low: float, high: float, channel: Any) -> tuple[float, float]:
    """Most boards widen (0, 5) or (-5, 0) to (-5, 5), so noise across 0 is no clipping."""
    is_inverted = abs(high) < abs(low)
    top = max(high, float(channel.ai_max)) if is_inverted else high
    return min(low, float(channel.ai_min)), top


def voltage_range(volts: Sequence[float]) -> tuple[float, float]:
    if len(volts) != 2:
        raise ValueError(f"volts must be (lowest, highest), not {volts!r}")
    low = real_number("the lower of volts", volts[0])
    return low, real_number("the upper of volts", volts[1], above=low)
