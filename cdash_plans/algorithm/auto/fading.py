"""Whether the target fades, which no correction can make up for."""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from ..probes import AMPLITUDE
from ..wavefront import PhaseStep, Wavefront
from .trials import Result, Trial

# The focus's signal is taken over this many of its reads at a time.
_WINDOW = 6
# It has faded once it stays below this share of its best, beyond the noise.
_FADED = 0.8


class _Level(NamedTuple):
    signal: float
    frame: PhaseStep | Wavefront


class Fading:
    """Watches the signal of the focus itself, by its low reads, which no transient lifts.

    Noise or a worse correction lowers that too, so the frame that gave the best is read again.
    """

    def __init__(self) -> None:
        self._signals: list[float] = []
        self._levels: list[_Level] = []
        self._lost: _Level | None = None
        self.has_faded = False

    def note(self, frame: PhaseStep | Wavefront, signal: float, noise: float) -> None:
        """Take one `signal` of a `frame`, and the variance of a read over that signal's square."""
        self._signals.append(float(signal))
        if len(self._signals) < _WINDOW:
            return
        levels = self._levels
        levels.append(_Level(sorted(self._signals)[1], frame))
        self._signals = []
        # Each of the two is what two windows in a row agree on.
        pairs = pairwise(levels[:-2])
        best = max((min(pair, key=_signal) for pair in pairs), key=_signal, default=None)
        latest = max(map(_signal, levels[-2:]))
        has_fallen = best and latest * (1 + 2 * math.sqrt(noise / _WINDOW)) < _FADED * best.signal
        self._lost = best if has_fallen else None

    def trial(self) -> Trial | None:
        """Reads of the frame that gave the best signal, if that has been lost."""
        best, self._lost = self._lost, None
        return best and Trial(AMPLITUDE, (best.frame,) * 2 * _WINDOW, partial(self._learn, best))

    def _learn(self, best: _Level, result: Result) -> complex:
        most = result.signals[0] * (1 + 3 * math.sqrt(result.noise / _WINDOW))
        self.has_faded = bool(most < _FADED * best.signal)
        self._levels = []
        return 0j


def _signal(level: _Level) -> float:
    return level.signal
