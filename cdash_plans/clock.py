"""Time stamps that keep reads apart where the system's clock is coarse, as it is on Windows."""

import math
import time
from collections.abc import Callable

# A system clock that falls this many seconds behind has been set back.
_SET_BACK = 1.0


class FineClock:
    """The time of day from `coarse`, with the steps between its ticks filled in by `fine`."""

    def __init__(self, coarse: Callable[[], float], fine: Callable[[], float]) -> None:
        self._coarse, self._fine = coarse, fine
        self._offset = -math.inf

    def __call__(self) -> float:
        wall, elapsed = self._coarse(), self._fine()
        # A coarse clock lags between its ticks, so the largest offset is the truest.
        if not 0 <= self._offset - (wall - elapsed) < _SET_BACK:
            self._offset = wall - elapsed
        return self._offset + elapsed


is_coarse = time.get_clock_info("time").resolution > 1e-5
timestamp: Callable[[], float] = FineClock(time.time, time.perf_counter) if is_coarse else time.time
"""Seconds since the epoch, as `time.time` gives them, to a microsecond or better."""
