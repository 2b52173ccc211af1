"""The polynomials that stand in for functions in the compiled loop, for each depth of panel."""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyfit


class Precision(NamedTuple):
    """Both counts of terms are even. The lowest power comes first."""

    depth_terms: int
    arctan: tuple[np.float32, ...]


def _arctan(terms: int) -> tuple[np.float32, ...]:
    """arctan(t) / 2 pi on [-1, 1], as t times a polynomial in t squared."""
    t = np.cos(np.linspace(0, np.pi / 2, 200)[:-1])
    return tuple(map(np.float32, polyfit(t**2, np.arctan(t) / t / (2 * np.pi), terms - 1)))


# Each keeps the error to a small fraction of one grey level.
PRECISIONS: dict[Any, Precision] = {
    np.uint8: Precision(8, _arctan(4)),
    np.uint16: Precision(14, _arctan(8)),
}
