"""The shortcut that linearity allows: each plane wave crosses a static system only once."""

import math

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import PhaseStep, Wavefront, mode_frequencies
from cdash_plans.algorithm.base import Base, base_field
from cdash_plans.algorithm.modes import axis_wave

from .system import Field, System, intensity

# Rounding errors add up in a running sum, so it starts afresh after this many updates.
_UPDATES = 512


class TransmissionMatrix:
    """The field that each plane wave of `frequencies` makes where there is `dye`.

    The dimmest focal points are left out, up to a share `tolerance` of the signal of this `order`.
    A phase step with more modes, or on another base, has its own waves sent through the system.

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
        self._system, self._points = system, np.flatnonzero(dye)
        matrix = self._cross(frequencies, ())
        reachable = dye.flat[self._points] * intensity(matrix).sum(axis=0, dtype=float) ** order
        rising = np.argsort(reachable)
        kept = rising[np.cumsum(reachable[rising]) > tolerance * reachable.sum()]
        self._points = self._points[kept]
        self.dye = dye.flat[self._points]
        self._without_base = np.ascontiguousarray(matrix[:, kept])
        self._use((), self._without_base)

    def covers(self, target: Wavefront | PhaseStep) -> bool:
        """Whether `target` is a sum of this matrix's waves."""
        if isinstance(target, Wavefront):
            fits = target.base == self._base and len(target.weights) <= len(self._matrix)
            return fits and self._is_sum(target)
        reference = target.reference
        if reference is not self._reference:
            if not self._is_sum(reference):
                return False
            if reference.base != self._base:
                self._use(reference.base, self._without_base[: 0 if reference.base else None])
            if len(more := reference.frequencies[len(self._matrix) :]):
                self._use(self._base, np.concatenate([self._matrix, self._cross(more, self._base)]))
        return target.frequency in self._mode_of

    def _is_sum(self, wavefront: Wavefront) -> bool:
        grid, count = self._system.grid, len(wavefront.weights)
        if wavefront.phase_only or wavefront.transmission != 1 or count > grid**2:
            return False
        # A base that shapes the amplitude changes the power of each sum by a factor of its own.
        return (
            not any(isinstance(factor, Wavefront) for factor in wavefront.base)
            and bool(wavefront.weights.any())
            and np.array_equal(wavefront.frequencies, mode_frequencies(count, grid))
        )

    def _cross(self, frequencies: NDArray[np.int64], base: Base) -> Field:
        system = self._system
        waves = axis_wave(frequencies, system.grid).astype(np.complex64)
        fields = (np.outer(*pair) * base_field(base, system.grid) for pair in waves)
        return np.array([system.focal_field(field).take(self._points) for field in fields])

    def _use(self, base: Base, matrix: Field) -> None:
        self._base, self._matrix = base, matrix
        frequencies = mode_frequencies(len(matrix) or 1, self._system.grid).tolist()
        self._mode_of = {(row, column): n for n, (row, column) in enumerate(frequencies)}
        self._reference: Wavefront | None = None
        self._weights = np.zeros(len(matrix), complex)
        self._sum = self._reference_field = np.zeros(len(self._points), np.complex64)
        self._updates = 0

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
