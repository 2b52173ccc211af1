"""Whether the target fades, which no correction can make up for."""

import numpy as np

# The signal is taken over this many trials at a time.
_WINDOW = 32
# It has faded once it stays below this share of its best.
_FADED = 0.8


class Fading:
    """Watches the floor of the signal, since a calcium transient only adds to that."""

    def __init__(self) -> None:
        self._signals: list[float] = []
        self._floors: list[float] = []

    def note(self, signal: float) -> None:
        self._signals.append(signal)
        if len(self._signals) == _WINDOW:
            self._floors.append(float(np.sort(self._signals)[: _WINDOW // 2].mean()))
            self._signals = []

    @property
    def has_faded(self) -> bool:
        """Whether the last two windows lie below two earlier ones in a row."""
        floors = self._floors
        best = max(map(min, floors[:-3], floors[1:-2]), default=0.0)
        return best > 0 and max(floors[-2:]) < _FADED * best
