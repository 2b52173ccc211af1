"""Whether the signal grows too fast to read ahead, since the laser is steered only afterwards."""

import math
from collections import deque
from itertools import islice

from ..checks import MAX_MODES

# Half way to the factor of two that users are told to leave above `max_signal`.
_OVERSHOOT = 1.5


class SignalGrowth:
    """Keeps the brightest read of each set, in a unit that does not depend on the power."""

    def __init__(self, max_signal: float) -> None:
        self._max_signal = max_signal
        self._newest_first: deque[float] = deque(maxlen=2 * MAX_MODES)

    def note(self, peak: float) -> None:
        """Take the brightest read of a set, scaled to a laser setting of 1."""
        self._newest_first.appendleft(peak)

    def allows(self, num_sets: int, excitation: float) -> bool:
        """Whether so many more sets are safe, if the signal grows as over the last so many."""
        peaks = list(islice(self._newest_first, 2 * num_sets))
        if len(peaks) < 2 * num_sets:
            return False
        latest = max(peaks[:num_sets])
        earlier = max(peaks[num_sets:])
        growth = max(latest / earlier, 1) if earlier > 0 else math.inf
        return latest * growth * excitation <= _OVERSHOOT * self._max_signal
