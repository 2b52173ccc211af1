"""How much light a measurement is worth, and when no more light is."""

import math

import numpy as np

# A stored run tells by these words in its message that the budget ended it.
BUDGET_SPENT = "its dose budget of {:g} was spent"
# A rise of the signal by less than this, from one stretch of measurements to the next, is little.
LITTLE_GAIN = 0.01
# With this many photons a read, more would not find a focus or an aberration sooner.
ENOUGH_PHOTONS = 100
# A rise of the power at the focus that shows that a focus was found.
CLEAR_RISE = 2
# A stretch is a quarter of the stage, and at least this long. Its parts show its uncertainty.
_SHORTEST_STRETCH, _PARTS = 96, 4
# The rise is looked at again and again, so it must be below by this many standard errors.
_MARGIN = 3.0
# An attenuator may be slow, so it is not moved for less than this factor.
_SMALLEST_MOVE = 1.25


def best_excitation(doubt: float, variance: float, read_price: float) -> float:
    """The one that gains most for its cost, if a read costs `read_price` beside its dose.

    At excitation e, a measurement gains doubt^2 / (doubt + variance / e) and costs e + price.
    """
    return math.sqrt(read_price * variance / doubt) if doubt > 0 else 1.0


class SteadyExcitation:
    """Follows the excitation that is wanted, in few and gradual moves."""

    def __init__(self) -> None:
        self.value = self._wanted = 1.0

    def approach(self, wanted: float, share: float) -> None:
        self._wanted += share * (min(wanted, 1) - self._wanted)
        if self._wanted > 0.95:
            self.value = 1.0
        elif not 1 / _SMALLEST_MOVE < self._wanted / self.value < _SMALLEST_MOVE:
            self.value = self._wanted


def levelled_off(levels: list[float], noise: float, order: float) -> bool:
    """Whether the signal has surely stopped rising. `noise` is a read's relative variance."""
    stretch = max(_SHORTEST_STRETCH, len(levels) // 4) // _PARTS * _PARTS
    if len(levels) < 2 * stretch:
        return False
    parts = np.log(np.reshape(levels[-2 * stretch :], (2, _PARTS, -1)).mean(axis=2))
    earlier, later = parts.mean(axis=1)
    # A signal that fell and is recovering has not levelled off.
    if order * np.diff(parts[1].reshape(2, -1).mean(axis=1))[0] > _MARGIN * LITTLE_GAIN:
        return False
    # A straight fall is bleaching. Any other is the sample's own doing, and may hide a rise.
    misfit = np.polyfit(range(parts.size), parts.ravel(), 1, full=True)[1].sum() / (parts.size - 2)
    error = math.sqrt(max(2 * misfit / _PARTS, noise / stretch))
    return bool(order * (max(later - earlier, -error) + _MARGIN * error) < LITTLE_GAIN)
