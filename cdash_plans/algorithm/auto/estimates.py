"""Each mode's weight and how well it is known, for Zernike modes and for plane waves alike."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The factors on a first guess of the modes' power that are weighed, and their spread in the
# logarithm before any measurement.
_LOG_SCALES = np.arange(-9, 6.1, 0.5)
_SPREAD = 2.0
# Modes tell of each other's power if their orders differ by about this much in the logarithm.
_KINSHIP = 1.0
# Tails as heavy as Student's t with this many degrees of freedom forgive an outstanding mode.
_TAILS = 6
# A mode this many variances above its noise speaks for itself, whatever its kin do.
_OUTSTANDING = 5.0
# While weights change, any mode may come to life. Changes count for about this many measurements.
_MEMORY = 50


class Estimates:
    """A Kalman filter for each mode, whose prior is learnt from the modes of a like order.

    Parameters
    ----------
    start
        The weights to begin with, real or complex. A mode that is lost in noise stays near them.
    orders
        A whole number from 1 up for each mode, such as its radial order.
    guess
        The squared distance from `start` that each mode is expected to have.
    coupling
        A change of one weight moves the best values of the others by this share of its square.

    Attributes
    ----------
    weights
        The estimates. Each changes only when its own mode is measured.
    doubts
        The expected squared error of each.
    """

    def __init__(
        self, start: NDArray[Any], orders: NDArray[np.int64], guess: NDArray[Any], coupling: float
    ) -> None:
        self._coupling = coupling
        self.weights = start.copy()
        self.doubts = guess.copy()
        self._start = start
        self._guess = guess
        self._expected = guess
        self._unrest = 0.0
        self._parts = 2 if np.iscomplexobj(start) else 1
        self._means = np.zeros_like(start)
        self._precisions = np.zeros(len(start))
        distinct, self._groups = np.unique(orders, return_inverse=True)
        self._kinship = np.exp(-np.abs(np.log(distinct[:, None] / distinct)) / _KINSHIP)
        self._evidence = np.zeros((len(start), len(_LOG_SCALES)))
        self._group_evidence = np.zeros((len(distinct), len(_LOG_SCALES)))

    def most_doubtful(self, barred: Collection[int]) -> int | None:
        """The mode with the largest doubt, or None if all are `barred`."""
        doubts = self.doubts.copy()
        doubts[list(barred)] = -1
        return int(doubts.argmax()) if doubts.max() >= 0 else None

    def add(self, mode: int, measured: complex, variance: float) -> None:
        """Average a measurement of a mode's best weight with the earlier ones."""
        precision = self._precisions[mode] + 1 / variance
        departure = measured - self._start[mode]
        self._means[mode] += (departure - self._means[mode]) / (variance * precision)
        self._precisions[mode] = precision
        self._learn_spectrum(mode)

        outstanding = abs(self._means[mode]) ** 2 - _OUTSTANDING / precision
        prior = max(self._expected[mode], outstanding)
        weight = self._start[mode] + self._means[mode] * prior / (prior + 1 / precision)
        change = abs(weight - self.weights[mode]) ** 2
        self.weights[mode] = weight

        self._unrest += change - self._unrest / _MEMORY
        stakes = self._expected + np.abs(self.weights - self._start) ** 2
        drift = self._coupling * change * stakes / stakes.sum()
        self._precisions /= 1 + self._precisions * drift
        trust = stakes * self._precisions
        best = self._start + self._means * trust / (1 + trust)
        self.doubts = stakes / (1 + trust) + np.abs(best - self.weights) ** 2

    def _learn_spectrum(self, mode: int) -> None:
        spread = self._guess[mode] * np.exp(_LOG_SCALES) + 1 / self._precisions[mode]
        surprise = self._parts * abs(self._means[mode]) ** 2 / spread / _TAILS
        evidence = -(self._parts * np.log(spread) + (_TAILS + self._parts) * np.log1p(surprise)) / 2
        self._group_evidence[self._groups[mode]] += evidence - self._evidence[mode]
        self._evidence[mode] = evidence
        log_odds = self._kinship @ self._group_evidence - (_LOG_SCALES / _SPREAD) ** 2 / 2
        odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
        scales = odds @ np.exp(_LOG_SCALES) / odds.sum(axis=1)
        self._expected = self._guess * (scales[self._groups] + self._unrest / self._guess.sum())
