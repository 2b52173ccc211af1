"""The base of a wavefront: fixed factors that multiply it, such as the system's own aberration."""

import base64
import math
import zlib
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import MAX_PATTERN_SIZE, whole_number
from .zernike import USUAL_INDEX, Zernike


class SumOfModes(Hashable, Protocol):
    """An earlier correction's plane waves, as a factor of a base."""

    @property
    def phase_only(self) -> bool: ...

    @property
    def reach(self) -> int: ...

    def field(self, size: int) -> NDArray[np.complex128]: ...

    def to_dict(self) -> dict[str, Any]: ...


Factor: TypeAlias = "Zernike | PhaseMap | SumOfModes"
Base: TypeAlias = tuple[Factor, ...]

_STEPS = 2**16
# The side of the grid on which slopes are compared.
_COARSE = 48
# A base counts as passing an iris that this share of its light in the pupil passes.
_PASSED = 0.9
_IN_PUPIL = np.hypot(*(np.indices((_COARSE, _COARSE)) - (_COARSE - 1) / 2)) <= _COARSE / 2


class PhaseMap:
    """Phases in radians, wrapped or not, stretched over the pattern. To be used as a base.

    It is held to 1/65536 of a wave, so that a run's record of it is small and exact.
    """

    def __init__(self, phase: ArrayLike) -> None:
        values = np.asarray(phase)
        if values.dtype.kind not in "iuf" or values.ndim != 2 or not np.isfinite(values).all():
            raise ValueError("a phase map must be a 2D array of finite phases in radians")
        for side in values.shape:
            whole_number("a phase map's side", side, 2, MAX_PATTERN_SIZE)
        self._steps = (np.rint(values / (2 * np.pi) * float(_STEPS)) % _STEPS).astype("<u2")

    def __repr__(self) -> str:
        return "<PhaseMap of {}x{} pixels>".format(*self._steps.shape)

    def phase(self, size: int) -> NDArray[np.float32]:
        """In radians, on `size` x `size` pixels."""
        phase = self._steps * (2 * np.pi / _STEPS)
        for side in self._steps.shape:
            position = (np.arange(size) + 0.5) * side / size - 0.5
            below = np.clip(position.astype(int), 0, side - 2)
            rise = _wrapped(np.diff(phase, axis=0))[below]
            phase = (phase[below] + (position - below)[:, None] * rise).T
        return phase.astype(np.float32)

    def slopes(self) -> NDArray[np.float64]:
        return _slopes(_wrapped_steps(self._steps * (2 * np.pi / _STEPS)))

    def to_dict(self) -> dict[str, Any]:
        packed = base64.b64encode(zlib.compress(self._steps.tobytes())).decode()
        return {"phase_map": packed, "shape": list(self._steps.shape)}

    @staticmethod
    def from_dict(plain: Mapping[str, Any]) -> "PhaseMap":
        rows, columns = (whole_number("shape", n, 2, MAX_PATTERN_SIZE) for n in plain["shape"])
        data = zlib.decompressobj().decompress(
            base64.b64decode(plain["phase_map"]), 2 * rows * columns
        )
        return PhaseMap(np.frombuffer(data, "<u2").reshape(rows, columns) * (2 * np.pi / _STEPS))


def base_parts(base: Base, size: int) -> tuple[NDArray[np.float32], NDArray[np.float32] | None]:
    """The phase in radians, and the intensity about a mean of 1. That is None if it is flat."""
    phase, intensity = np.zeros((size, size), np.float32), None
    for factor in base:
        more_phase, more_intensity = _factor_parts(factor, size)
        phase += more_phase
        if more_intensity is not None:
            intensity = more_intensity if intensity is None else intensity * more_intensity
    return phase, None if intensity is None else intensity / intensity.mean()


@lru_cache(maxsize=8)
def base_field(base: Base, size: int) -> NDArray[np.complex64]:
    """The product of the factors, with a mean intensity of 1."""
    phase, intensity = base_parts(base, size)
    field = np.empty((size, size), np.complex64)
    field.real, field.imag = np.cos(phase), np.sin(phase)
    if intensity is not None:
        field *= np.sqrt(intensity)
    field.flags.writeable = False
    return field


@lru_cache(maxsize=16)
def base_cycles(base: Base) -> float:
    """The radius of the iris that the base needs, in cycles across the pattern."""
    if not base:
        return 0.0
    squares = np.square(sum(map(_factor_slopes, base))).sum(axis=0)
    shapes_light = not all(isinstance(factor, Zernike | PhaseMap) for factor in base)
    if (intensity := base_parts(base, _COARSE)[1] if shapes_light else None) is None:
        rank = math.ceil(_PASSED * len(squares)) - 1
        return math.sqrt(np.partition(squares, rank)[rank])
    light, order = intensity[_IN_PUPIL].astype(float), np.argsort(squares)
    return math.sqrt(squares[order[np.searchsorted(light[order].cumsum(), _PASSED * light.sum())]])


@lru_cache(maxsize=16)
def next_order_share(base: Base, iris_radius: float) -> float:
    """The share of the pupil in which the base tilts the grating's next order into the iris.

    That order lies at twice the iris's radius, and the worst of the four directions counts.
    """
    if not base:
        return 0.0
    rows, columns = np.sum([_factor_slopes(factor) for factor in base], axis=0)
    orders = 2 * iris_radius * np.array([[1], [-1], [1j], [-1j]])
    return float((abs(rows + 1j * columns - orders) < iris_radius).mean(axis=1).max())


@lru_cache(maxsize=16)
def _factor_parts(
    factor: Factor, size: int
) -> tuple[NDArray[np.float32], NDArray[np.float32] | None]:
    if isinstance(factor, Zernike | PhaseMap):
        return factor.phase(size), None
    field = factor.field(size).astype(np.complex64)
    return np.angle(field), None if factor.phase_only else np.abs(field) ** 2


@lru_cache(maxsize=16)
def _factor_slopes(factor: Factor) -> NDArray[np.float64]:
    """The local (row, column) frequency on the coarse pupil, in cycles across the pattern."""
    if isinstance(factor, PhaseMap):
        return factor.slopes()
    if isinstance(factor, Zernike):
        stack = _mode_slopes(max([USUAL_INDEX, *factor.coefficients]))
        coefficients = np.zeros(len(stack) + 1, np.float32)
        coefficients[list(factor.coefficients)] = list(factor.coefficients.values())
        return np.einsum("i,ijk->jk", coefficients[1:], stack).astype(float)
    return _slopes(_wrapped_steps(np.angle(factor.field(max(_COARSE, 8 * factor.reach)))))


@lru_cache(maxsize=4)
def _mode_slopes(last: int) -> NDArray[np.float32]:
    """The slopes of each Zernike mode from Noll's index 1 to `last`."""
    phases = (Zernike({index: 1}).phase(_COARSE) for index in range(1, last + 1))
    return np.array([_slopes(np.gradient(phase)) for phase in phases], np.float32)


def _wrapped_steps(phase: NDArray[Any]) -> list[NDArray[Any]]:
    steps = [_wrapped(np.diff(phase, axis=axis)) for axis in (0, 1)]
    return [np.pad(steps[0], [(0, 1), (0, 0)], "edge"), np.pad(steps[1], [(0, 0), (0, 1)], "edge")]


def _slopes(steps: Any) -> NDArray[np.float64]:
    """From the phase between neighbours along each axis."""
    shape = steps[0].shape
    nearest = np.ix_(*(((np.arange(_COARSE) + 0.5) * n / _COARSE).astype(int) for n in shape))
    slopes = [step[nearest][_IN_PUPIL] * n for step, n in zip(steps, shape, strict=True)]
    return np.array(slopes) / (2 * np.pi)


def _wrapped(phase: NDArray[Any]) -> NDArray[Any]:
    return (phase + np.pi) % (2 * np.pi) - np.pi
