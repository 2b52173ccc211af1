"""From the panel's grey levels, through the iris, to the plane of the objective's pupil."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.complex64]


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
    response
        The complex reflection coefficient at each grey level.
    carrier
        The frequency along a row on which the iris is centred, for orders other than 0.
    """

    def __init__(
        self,
        size: int,
        center: tuple[int, int],
        iris_radius: float,
        grid: int,
        response: NDArray[Any],
        carrier: float = 0.0,
    ) -> None:
        top, left = (centre - size // 2 for centre in center)
        self._window = slice(top, top + size), slice(left, left + size)
        self._response = response.astype(np.complex64)
        cycles = np.arange(-int(iris_radius), int(iris_radius) + 1)
        if cycles.size > grid:
            raise ValueError(f"an iris_radius of {iris_radius:g} needs a grid of {cycles.size}")
        self._iris = np.hypot(cycles[:, None], cycles) <= iris_radius
        # Only the few frequencies inside the iris are needed, so matrices beat an FFT.
        self._down = _waves(-cycles, size) / size
        self._across = np.ascontiguousarray(_waves(-cycles - carrier, size).T) / size
        self._onto_grid = _waves(cycles, grid)

    def field(self, frame: NDArray[Any]) -> Field:
        """The field in the pupil's plane, where a mirror in the panel's place gives 1."""
        reflected = self._response.take(frame[self._window])
        spectrum = self._down @ reflected @ self._across * self._iris
        field: Field = self._onto_grid.T @ spectrum @ self._onto_grid
        return field


def _waves(cycles: NDArray[Any], size: int) -> Field:
    position = (np.arange(size) - (size - 1) / 2) / size
    return np.exp(2j * np.pi * np.outer(cycles, position)).astype(np.complex64)
