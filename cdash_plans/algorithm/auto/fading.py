"""Whether the target fades, which no correction can make up for."""

import math

# The focus's signal is taken over this many of its reads at a time.
_WINDOW = 6
# It has faded once it stays below this share of its best, beyond the noise.
_FADED = 0.8


class Fading:
    """Watches the signal of the focus itself, by its low reads, which no transient lifts."""

    def __init__(self) -> None:
        self._signals: list[float] = []
        self._levels: list[float] = []
        self.has_faded = False

    def note(self, signal: float, noise: float) -> None:
        """Take one `signal`, and the variance of a read over that signal's square."""
        self._signals.append(float(signal))
        if len(self._signals) < _WINDOW:
            return
        levels = self._levels
        levels.append(sorted(self._signals)[1])
        self._signals = []
        # Each of the two is what two windows in a row agree on.
        best = max(map(min, levels[:-3], levels[1:-2]), default=0.0)
        latest = max(levels[-2:])
        self.has_faded = latest * (1 + 2 * math.sqrt(noise / _WINDOW)) < _FADED * best
