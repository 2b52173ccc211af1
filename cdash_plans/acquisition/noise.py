"""Statistics of a few repeated reads, which one wild read must not spoil."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# In standard deviations of the other reads.
_WILD = 8


class Mean(NamedTuple):
    """A mean, its standard error, and the standard deviation of one read."""

    value: float
    error: float
    noise: float

    @staticmethod
    def of(values: ArrayLike) -> "Mean":
        values = np.asarray(values, dtype=float)
        noise = float(values.std(ddof=1)) if values.size > 1 else 0.0
        return Mean(float(values.mean()), noise / math.sqrt(values.size), noise)

    @staticmethod
    def without_spikes(values: ArrayLike, allowed: float = 0.0) -> "Mean":
        values = np.asarray(values, dtype=float)
        return Mean.of(values[~spikes(values, allowed)])

    def differs_from(self, other: "Mean", sigmas: float) -> bool:
        return abs(self.value - other.value) > sigmas * math.hypot(self.error, other.error)


def spikes(values: ArrayLike, allowed: ArrayLike = 0.0) -> NDArray[np.bool_]:
    """Which of `values` lie far from all the rest, and by more than `allowed`."""
    values = np.asarray(values, dtype=float)
    deviations = np.abs(values - np.median(values))
    # Two thirds of normal noise lie within one standard deviation. Sparse counts are mostly equal.
    noise = max(float(np.quantile(deviations, 0.68, method="lower")), float(are_counts(values)))
    wild: NDArray[np.bool_] = deviations > np.maximum(_WILD * noise, allowed)
    return wild


def are_counts(values: ArrayLike) -> bool:
    return not np.any(np.asarray(values) % 1)
