"""Whether the coarsest plane waves show anything that a perfect focus would not."""

import math

import numpy as np
from numpy.typing import NDArray

from ..adaptive.strategy import Choice
from .modal import ModalEstimates

# The check takes at least this many measurements of plane waves, of whichever modes those are.
NUM_CHECKS = 40
# A round pupil in a square pattern gives the four modes of one cycle this amplitude by itself.
_PUPIL_AMPLITUDE = 0.15
# How far the pupil's own amplitudes may be from that, or from zero in the other modes.
_TOLERANCE = 0.04


class FocusCheck:
    """An F test of the modes' amplitudes against the scatter of repeated reads.

    Attributes
    ----------
    evidence
        The logarithm of the likelihood ratio against a perfect focus.
    """

    def __init__(self, modal: ModalEstimates, power: float) -> None:
        self._power = power
        self._scatter, self._num_repeats = modal.scatter / power**2, modal.num_repeats
        # By mode: the sum of the amplitudes weighted by their precision, and that of the precision.
        self._sums: dict[int, tuple[complex, float]] = {}
        self.num_done, self.evidence = 0, 0.0

    def note(
        self, choice: Choice, weight: complex, powers: NDArray[np.float64], excitation: float
    ) -> None:
        self.num_done += 1
        if choice.phases[-1] == choice.phases[-2]:
            self._scatter += excitation * ((powers[-1] - powers[-2]) / self._power) ** 2 / 2
            self._num_repeats += 1
        leverage = choice.test_fraction * choice.reference_part
        amplitude = weight / self._power / math.sqrt(leverage) - _PUPIL_AMPLITUDE * (
            choice.mode < 5
        )
        precision = excitation * len(set(choice.phases)) * leverage
        total, precisions = self._sums.get(choice.mode, (0, 0))
        self._sums[choice.mode] = total + precision * amplitude, precisions + precision
        self.evidence = self._test()

    def _test(self) -> float:
        noise = self._scatter / max(self._num_repeats, 1)
        squares = sum(
            abs(total / precision) ** 2 / (noise / precision + _TOLERANCE**2)
            for total, precision in self._sums.values()
        )
        ratio, signal, repeats = squares / len(self._sums), 2 * len(self._sums), self._num_repeats
        if ratio <= 1:
            return 0.0
        pooled = (signal * ratio + repeats) / (signal + repeats)
        return ((signal + repeats) * math.log(pooled) - signal * math.log(ratio)) / 2
