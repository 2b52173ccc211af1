"""What the mean signals of the first measurements say about the medium.

In dim light they say it sooner than the weights do, which are lost in noise.
"""

import numpy as np
from numpy.typing import NDArray

COARSE_MODES = 16
# `_speckle` comes to about 0 for a focus and 1 for speckle. Within this range it is unclear.
_SPECKLE_RANGE = 0.4, 0.7
# With fewer modes than this, all are soon measured anyway.
_MANY_MODES = 4 * COARSE_MODES
# Less overlap than the first cannot be told from none, and more than the second from a full one.
_LEAST_OVERLAP, _FULL_OVERLAP = 0.12, 0.75


class MediumSurvey:
    """Coarse modes tell speckle from a focus. A survey of the finest then tells its width.

    A test beam costs signal as far as its light misses the reference's. A mode's own power goes
    about as the square of that overlap, so the survey shows which modes are worth their reads.
    """

    def __init__(self, frequencies: NDArray[np.int64], order: float, survey_modes: int) -> None:
        self._squared_cycles = np.square(frequencies).sum(axis=1)
        self._order = order
        self._survey_modes = survey_modes if len(frequencies) >= _MANY_MODES else 0
        self._num_done = 0
        self._speckle = self._coarse_signal = self._fine_signal = self._fine_cost = 0.0

    @property
    def over(self) -> bool:
        return self._num_done >= COARSE_MODES + self._survey_modes

    def skip(self, in_speckle: bool = False) -> None:
        """Take it as known that the run began in a focus, or else `in_speckle`."""
        self._num_done, self._survey_modes, self._speckle = COARSE_MODES, 0, float(in_speckle)

    def takes_fine_mode(self, num_before: int) -> bool:
        """Whether the measurement that follows `num_before` others is one of the survey's."""
        return 0 <= num_before - COARSE_MODES < self._survey_modes

    @property
    def belief_in_speckle(self) -> float:
        """From 0 for a run that began in a focus to 1 for one that began in speckle."""
        return float(np.interp(self._speckle, _SPECKLE_RANGE, (0, 1)))

    def note(self, powers: NDArray[np.float64], f: float, in_the_noise: bool) -> None:
        """Take one measurement's steps. A survey pays only while the weights are `in_the_noise`."""
        signal = float(np.mean(powers**self._order))
        cost_of_missing = max(1 - (1 - f) ** self._order - f**self._order, f)
        if self.takes_fine_mode(self._num_done):
            self._fine_signal += signal / self._survey_modes
            self._fine_cost += cost_of_missing / self._survey_modes
        else:
            self._coarse_signal += signal / COARSE_MODES
            self._speckle += (1 - (1 - signal) / cost_of_missing) / COARSE_MODES
        self._num_done += 1
        if self._num_done == COARSE_MODES and not (in_the_noise and self.belief_in_speckle):
            self._survey_modes = 0

    def profile(self) -> NDArray[np.float64] | None:
        """How the speckle's power falls with the modes, about a mean of 1. None if it is flat."""
        overlap = 1.0
        if self._fine_cost and self._coarse_signal:
            overlap -= (1 - self._fine_signal / self._coarse_signal) / self._fine_cost
        if overlap >= _FULL_OVERLAP:
            return None
        fall = 1 / max(overlap, _LEAST_OVERLAP) - 1
        fineness = self._squared_cycles / self._squared_cycles[-1]
        return speckle_profile(fall * fineness)


def speckle_profile(squared_widths: NDArray[np.float64]) -> NDArray[np.float64]:
    """The modes' powers about a mean of 1. At one width from piston, a quarter is left."""
    powers: NDArray[np.float64] = (1 + squared_widths) ** -2.0
    return powers / float(powers.mean())
