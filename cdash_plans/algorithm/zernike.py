"""Zernike polynomials on the disc that fills the pattern, by Noll's index and normalisation."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import real_number, whole_number

# Radial order 20. Beyond it, the polynomials' sums lose their precision.
MAX_NOLL_INDEX = 231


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
        checked = {
            _noll_index(index): real_number("a Zernike coefficient", value)
            for index, value in coefficients.items()
        }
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
        phase = np.zeros((size, size), np.float32)
        for index, coefficient in self.coefficients.items():
            if coefficient:
                phase += np.float32(coefficient) * zernike_mode(index, size)
        return phase

    def to_dict(self) -> dict[str, Any]:
        return {"zernike": {str(index): value for index, value in self.coefficients.items()}}


def _noll_index(index: Any) -> int:
    # JSON turns keys into text.
    index = int(index) if isinstance(index, str) and index.isdecimal() else index
    return whole_number("a Zernike mode's Noll index", index, 1, MAX_NOLL_INDEX)


def zernike_orders(index: int) -> tuple[int, int]:
    """The radial and azimuthal order of a Noll index. The azimuthal one is negative for a sine."""
    radial = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - radial * (radial + 1) // 2
    azimuthal = place - (place + radial) % 2
    return radial, -azimuthal if index % 2 else azimuthal


@lru_cache(maxsize=160)
def zernike_mode(index: int, size: int) -> NDArray[np.float32]:
    """One polynomial, with an rms of 1 over the disc."""
    n, signed = zernike_orders(index)
    m = abs(signed)
    position = (2 * np.arange(size) - (size - 1)) / size
    radius = np.minimum(np.hypot(position[:, None], position), 1)
    terms = [
        (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, (n - m) // 2 - k)
        for k in range((n - m) // 2 + 1)
    ]
    mode = math.sqrt(n + 1) * radius**m * np.polyval(terms, radius**2)
    if m:
        angle = m * np.arctan2(position[:, None], position)
        mode *= math.sqrt(2) * (np.cos(angle) if signed > 0 else np.sin(angle))
    single: NDArray[np.float32] = mode.astype(np.float32)
    single.flags.writeable = False
    return single
