"""Taking a pulse out of a measurement, by three more reads than it has frames.

A heartbeat whose period is near that of the phase steps looks just like a weight. With its rate
known, its size and phase are fitted beside the frames' signals, and one read is left for the noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Pulse(NamedTuple):
    """It advances by `rate` radians with each read, and the frames are read in this `order`."""

    rate: float
    order: Sequence[int]

    def remove(self, reads: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
        """Each frame's signal, and the variance of a single read that would give it as well."""
        means = np.bincount(self.order, reads) / np.bincount(self.order)
        design = self._design(means / (means.mean() or 1))
        solver = np.linalg.pinv(design)
        fitted = solver @ reads
        variance = np.square(reads - design @ fitted).sum()
        return np.maximum(fitted[:-2], 0), _scatter(solver, variance * np.eye(len(reads)))

    def _design(self, levels: NDArray[np.float64]) -> NDArray[np.float64]:
        frames = np.eye(len(levels))[list(self.order)]
        angles = self.rate * np.arange(len(self.order))
        swings = np.column_stack([np.cos(angles), np.sin(angles)])
        # Within one measurement, a slow pulse's mean cannot be told from the level.
        swings -= swings.mean(axis=0)
        return np.hstack([frames, swings * (frames @ levels)[:, None]])


def least_disturbed(pulses: Sequence[Pulse], covariance: NDArray[np.float64]) -> Pulse:
    """The one that best gives frames of like signal, if their reads have this `covariance`."""
    alike = np.ones(max(pulses[0].order) + 1)
    # Solved all at once, since the laser is on meanwhile.
    designs = np.array([pulse._design(alike) for pulse in pulses])
    determined = np.flatnonzero(np.linalg.matrix_rank(designs) == designs.shape[-1])
    errors = [_scatter(solver, covariance) for solver in np.linalg.pinv(designs[determined])]
    return pulses[int(determined[np.argmin(errors)])]


def _scatter(solver: NDArray[np.floating], covariance: NDArray[np.float64]) -> float:
    """The variance among the frames' fitted signals."""
    contrasts = solver[:-2] - solver[:-2].mean(axis=0)
    return float(np.trace(contrasts @ covariance @ contrasts.T)) / (len(contrasts) - 1)
