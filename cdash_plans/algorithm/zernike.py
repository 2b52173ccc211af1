"""Zernike polynomials on the disc that fills the pattern, by Noll's index and normalisation."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import real_number, whole_number

# Radial order 20. Beyond it, the polynomials' sums lose their precision.
MAX_NOLL_INDEX = 231
# Sums up to radial order 8 share one stack of polynomials.
USUAL_INDEX = 45


class Terms(NamedTuple):
    """A sum of polynomials. Each is even or odd along each axis, so a quarter of it tells all.

    Attributes
    ----------
    quadrants
        By Noll's index, from the centre on. Only those of these terms are sure to be filled in.
    modes
        For each term: its index, and whether it is odd in the row and in the column.
    """

    quadrants: NDArray[np.float32]
    modes: NDArray[np.int64]
    coefficients: NDArray[np.float32]


class Zernike:
    """A smooth phase, to be used as a base.

    Parameters
    ----------
    coefficients
        Radians rms by Noll's index, as in ``{4: 0.5, 11: -0.2}`` for defocus and spherical
        aberration. A sequence starts at index 1, piston. Angles count from the direction of rising
        columns towards that of rising rows.
    """

    def __init__(self, coefficients: Mapping[Any, float] | Sequence[float]) -> None:
        if not isinstance(coefficients, Mapping):
            coefficients = dict(enumerate(coefficients, start=1))
        checked = dict(map(_checked_term, coefficients.items()))
        self.coefficients: Mapping[int, float] = MappingProxyType(dict(sorted(checked.items())))

    def __repr__(self) -> str:
        return f"Zernike({dict(self.coefficients)})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Zernike, (dict(self.coefficients),)

    def __add__(self, other: "Zernike") -> "Zernike":
        mine, theirs = self.coefficients, other.coefficients
        return Zernike(
            {index: mine.get(index, 0) + theirs.get(index, 0) for index in {*mine, *theirs}}
        )

    def phase(self, size: int) -> NDArray[np.float32]:
        """In radians, on `size` x `size` pixels. The corners continue the rim's phase."""
        quadrants, modes, coefficients = zernike_terms([self], size)
        sums = np.zeros((2, 2, *quadrants.shape[1:]), np.float32)
        for (index, *parity), coefficient in zip(modes.tolist(), coefficients, strict=True):
            sums[*parity] += coefficient * quadrants[index]
        return _unfolded(_unfolded(sums, size, -2), size, -1)

    def to_dict(self) -> dict[str, Any]:
        return {"zernike": {str(index): value for index, value in self.coefficients.items()}}


def _checked_term(term: tuple[Any, Any]) -> tuple[int, float]:
    index, value = term
    # The auto strategy makes hundreds of these between two frames, all of this plain kind.
    is_plain = type(index) is int and type(value) is float
    if is_plain and 1 <= index <= MAX_NOLL_INDEX and math.isfinite(value):
        return term
    # JSON turns keys into text.
    index = int(index) if isinstance(index, str) and index.isdecimal() else index
    index = whole_number("a Zernike mode's Noll index", index, 1, MAX_NOLL_INDEX)
    return index, real_number("a Zernike coefficient", value)


def zernike_orders(index: int) -> tuple[int, int]:
    """The radial and azimuthal order of a Noll index. The azimuthal one is negative for a sine."""
    radial = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - radial * (radial + 1) // 2
    azimuthal = place - (place + radial) % 2
    return radial, -azimuthal if index % 2 else azimuthal


def zernike_terms(sums: Sequence[Zernike], size: int) -> Terms:
    """Those of all `sums` together, on `size` x `size` pixels."""
    terms = [term for each in sums for term in each.coefficients.items() if term[1]]
    quadrants, known = _stack(size, max([USUAL_INDEX, *(index for index, _ in terms)]))
    for index, _ in terms:
        if index not in known:
            parity, quadrants[index] = _quadrant(index, size)
            known[index] = index, *parity
    modes = np.array([known[index] for index, _ in terms], np.int64).reshape(-1, 3)
    return Terms(quadrants, modes, np.array([value for _, value in terms], np.float32))


@lru_cache(maxsize=8)
def _stack(size: int, last: int) -> tuple[NDArray[np.float32], dict[int, tuple[int, int, int]]]:
    """Room for quadrants, which takes memory only as it is filled, and the modes that it has."""
    half = (size + 1) // 2
    return np.zeros((last + 1, half, half), np.float32), {}


def _quadrant(index: int, size: int) -> tuple[tuple[int, int], NDArray[np.float32]]:
    """Whether a polynomial is odd in the row and the column, and its values from the centre on."""
    n, signed = zernike_orders(index)
    m, is_sine = abs(signed), int(signed < 0)
    radius, angle = _polar(size)
    terms = [
        (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, (n - m) // 2 - k)
        for k in range((n - m) // 2 + 1)
    ]
    mode = math.sqrt(n + 1) * radius**m * np.polyval(terms, radius**2)
    if m:
        mode *= math.sqrt(2) * (np.sin if is_sine else np.cos)(m * angle)
    return (is_sine, (m + is_sine) % 2), mode.astype(np.float32)


@lru_cache(maxsize=4)
def _polar(size: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    position = (2 * np.arange(size // 2, size) - (size - 1)) / size
    radius = np.minimum(np.hypot(position[:, None], position), 1)
    return radius, np.arctan2(position[:, None], position)


def _unfolded(halves: NDArray[np.float32], size: int, axis: int) -> NDArray[np.float32]:
    """All `size` pixels along `axis`, from an even and an odd part from the centre on."""
    even, odd = halves
    shape = list(even.shape)
    shape[axis] = size
    whole = np.empty(shape, np.float32)
    along, even, odd = (part.swapaxes(axis, 0) for part in (whole, even, odd))
    np.subtract(even, odd, out=along[len(even) - 1 :: -1])
    np.add(even, odd, out=along[size // 2 :])
    return whole
