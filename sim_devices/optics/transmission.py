"""The shortcut that linearity allows: each plane wave crosses a static system only once."""

import math

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import PhaseStep, Wavefront
from cdash_plans.algorithm.modes import axis_wave

from .system import Field, System, intensity

# Rounding errors add up in a running sum, so it starts afresh after this many updates.
_UPDATES = 512


class TransmissionMatrix:
    """The field that each plane wave of `frequencies` makes where there is `dye`.

    The dimmest focal points are left out, up to a share `tolerance` of the signal of this `order`.

    Attributes
    ----------
    dye
        The density at the focal points that `field` returns.
    """

    def __init__(
        self,
        system: System,
        frequencies: NDArray[np.int64],
        dye: NDArray[np.float32],
        order: float,
        tolerance: float,
    ) -> None:
        self.frequencies = frequencies
        self._mode_of = {(row, column): n for n, (row, column) in enumerate(frequencies.tolist())}
        dyed = dye > 0
        waves = axis_wave(frequencies, system.grid).astype(np.complex64)
        matrix = np.array([system.focal_field(np.outer(*pair))[dyed] for pair in waves])
        reachable = dye[dyed] * intensity(matrix).sum(axis=0, dtype=float) ** order
        rising = np.argsort(reachable)
        kept = rising[np.cumsum(reachable[rising]) > tolerance * reachable.sum()]
        self.dye = dye[dyed][kept]
        self._matrix = np.ascontiguousarray(matrix[:, kept])
        self._reference: Wavefront | None = None
        self._weights = np.zeros(len(frequencies), complex)
        self._sum = self._reference_field = np.zeros(len(kept), np.complex64)
        self._updates = 0

    def covers(self, target: Wavefront | PhaseStep) -> bool:
        """Whether `target` is a sum of this matrix's waves."""
        if isinstance(target, PhaseStep):
            known = target.reference is self._reference or self.covers(target.reference)
            return known and target.frequency in self._mode_of
        leading = self.frequencies[: len(target.frequencies)]
        only_modes = not (target.phase_only or target.base) and target.transmission == 1
        usable = only_modes and bool(target.weights.any())
        return usable and np.array_equal(target.frequencies, leading)

    def field(self, target: Wavefront | PhaseStep) -> Field:
        if isinstance(target, Wavefront):
            return self._load(target)
        test = self._matrix[self._mode_of[target.frequency]]
        return (
            target.reference_amplitude * self._load(target.reference) + target.test_amplitude * test
        )

    def _load(self, reference: Wavefront) -> Field:
        if reference is not self._reference:
            weights = np.zeros_like(self._weights)
            weights[: len(reference.weights)] = reference.weights
            change = weights - self._weights
            changed = np.flatnonzero(change)
            norm = math.sqrt(np.vdot(weights, weights).real)
            self._updates += 1
            if self._updates > _UPDATES or len(changed) > 8 or np.abs(change).max() > norm:
                self._sum, self._updates = weights.astype(np.complex64) @ self._matrix, 0
            else:
                self._sum = self._sum + change[changed].astype(np.complex64) @ self._matrix[changed]
            self._reference, self._weights = reference, weights
            self._reference_field = self._sum / norm
        return self._reference_field
