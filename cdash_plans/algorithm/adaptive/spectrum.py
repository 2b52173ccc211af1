"""How strong a mode is likely to be, learnt from the modes that have been measured."""

import itertools

import numpy as np
from numpy.typing import NDArray

# The candidates: peaks of these widths and centres in cycles, and a flat spectrum. A peak is off
# centre when the brightest speckle is off the axis.
_WIDTHS = (1.5, 3, 6, 12)
_CENTRES = tuple(itertools.product((-2, 0, 2), repeat=2))
_TOTAL_POWERS = 2 ** np.arange(-6, 13, 0.5)
# Their odds before any measurement.
_USUAL_TOTAL, _LOG_TOTAL_SPREAD = 3.0, 1.5
_FLAT_ODDS = 2.0
# Tails as heavy as Student's t with twice this many degrees of freedom forgive an outstanding mode.
_TAILS = 4


class Spectrum:
    """Bayes's rule over a small family of spectra."""

    def __init__(self, frequencies: NDArray[np.int64]) -> None:
        peaks = [
            (1 + np.square(frequencies - centre).sum(axis=1) / width**2) ** -2.0
            for width in _WIDTHS
            for centre in _CENTRES
        ]
        shapes = np.array([*peaks, np.ones(len(frequencies))])
        self._shapes = shapes / shapes.sum(axis=1, keepdims=True)
        odds = np.array([*[1 / len(_CENTRES)] * len(peaks), _FLAT_ODDS])
        surprise = np.log(_TOTAL_POWERS / _USUAL_TOTAL) / _LOG_TOTAL_SPREAD
        self._log_odds = np.log(odds)[:, None] - surprise**2 / 2
        self._evidence: dict[int, tuple[float, float]] = {}

    def note(self, mode: int, power: float, variance: float) -> None:
        """Take the squared size of `mode`'s estimate, in place of any earlier one."""
        if mode in self._evidence:
            self._log_odds -= self._log_likelihood(mode)
        self._evidence[mode] = power, variance
        self._log_odds += self._log_likelihood(mode)

    def expected_powers(self) -> NDArray[np.float64]:
        odds = np.exp(np.maximum(self._log_odds - self._log_odds.max(), -50))
        totals = (odds * _TOTAL_POWERS).sum(axis=1) / odds.sum()
        # Not a matrix product, which would start BLAS's threads.
        powers: NDArray[np.float64] = np.einsum("s,sm->m", totals, self._shapes)
        return powers

    def _log_likelihood(self, mode: int) -> NDArray[np.float64]:
        power, variance = self._evidence[mode]
        expected = self._shapes[:, mode, None] * _TOTAL_POWERS + variance
        return -np.log(expected) - (_TAILS + 1) * np.log1p(power / _TAILS / expected)
