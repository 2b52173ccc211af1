"""From the panel, through the iris, to the plane of the objective's pupil."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .system import Field


class Relay:
    """A 4f relay with a round iris that images a square of the panel onto the pupil.

    Parameters
    ----------
    size, center
        The side and (row, column) centre, in panel pixels, of the square around the pupil.
    iris_radius
        In cycles across that square.
    grid
        The side of the sampled field that comes out.
    carrier
        The frequency along a row on which the iris is centred, for orders other than 0.
    """

    def __init__(
        self,
        size: int,
        center: tuple[int, int],
        iris_radius: float,
        grid: int,
        carrier: float = 0.0,
    ) -> None:
        self.grid = grid
        top, left = (centre - size // 2 for centre in center)
        self.window = slice(top, top + size), slice(left, left + size)
        cycles = np.arange(-int(iris_radius), int(iris_radius) + 1)
        if cycles.size > grid:
            raise ValueError(f"an iris_radius of {iris_radius:g} needs a grid of {cycles.size}")
        self._iris = np.hypot(cycles[:, None], cycles) <= iris_radius
        # Only the few frequencies inside the iris are needed, so matrices beat an FFT.
        self._down = _waves(-cycles, size) / size
        self._across = np.ascontiguousarray(_waves(-cycles - carrier, size).T) / size
        self._onto_grid = _waves(cycles, grid)

    def field(self, reflected: Field) -> Field:
        """The field in the pupil's plane, from the field that leaves the panel's `window`."""
        spectrum = self._down @ reflected @ self._across * self._iris
        field: Field = self._onto_grid.T @ spectrum @ self._onto_grid
        return field


def _waves(cycles: NDArray[Any], size: int) -> Field:
    position = (np.arange(size) - (size - 1) / 2) / size
    return np.exp(2j * np.pi * np.outer(cycles, position)).astype(np.complex64)
