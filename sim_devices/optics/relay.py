"""From the panel, through the iris, to the plane of the objective's pupil."""

import numpy as np
from scipy import fft

from cdash_plans.algorithm.modes import axis_wave
from cdash_plans.geometry import pattern_shape

from .system import Field


class Relay:
    """A 4f relay with a round iris that images a square or a rectangle of the panel onto the pupil.

    Parameters
    ----------
    size, center
        The side or the (rows, columns), and the (row, column) centre, in panel pixels, of the
        rectangle around the pupil. A panel at an angle is foreshortened, so it comes out square.
    iris_radius
        In cycles across that rectangle.
    grid
        The side of the sampled field that comes out.
    carrier, axis
        The frequency on which the iris is centred, for orders other than 0: along a row for
        axis 1, and along a column for 0.
    """

    def __init__(
        self,
        size: int | tuple[int, int],
        center: tuple[int, int],
        iris_radius: float,
        grid: int,
        carrier: float = 0.0,
        axis: int = 1,
    ) -> None:
        self.grid = grid
        shape = rows, columns = pattern_shape(size)
        top, left = center[0] - rows // 2, center[1] - columns // 2
        self.window = slice(top, top + rows), slice(left, left + columns)
        cycles = np.arange(-int(iris_radius), int(iris_radius) + 1)
        if cycles.size > grid:
            raise ValueError(f"an iris_radius of {iris_radius:g} needs a grid of {cycles.size}")
        if cycles.size > min(shape):
            raise ValueError(f"an iris_radius of {iris_radius:g} needs {cycles.size} pixels a side")
        self._cycles = cycles
        # The FFT counts from the first sample, and both squares from their middles.
        shifts = [np.exp(1j * np.pi * cycles * (1 / grid - 1 / side)) for side in shape]
        iris = np.hypot(cycles[:, None], cycles) <= iris_radius
        self._iris = (iris * np.outer(*shifts)).astype(np.complex64)
        untilt = np.expand_dims(axis_wave(-carrier, shape[axis]), 1 - axis)
        self._untilt = untilt.astype(np.complex64) if carrier else None

    def field(self, reflected: Field) -> Field:
        """The field in the pupil's plane, from the field that leaves the panel's `window`."""
        # FFTs and no matrices: the threads of BLAS crawl when the other cores are busy.
        if self._untilt is not None:
            reflected = reflected * self._untilt
        cycles = self._cycles
        along_rows = fft.fft(reflected, norm="forward")[:, cycles]
        passed = fft.fft(along_rows, axis=0, norm="forward")[cycles] * self._iris
        spectrum = np.zeros((self.grid, self.grid), np.complex64)
        spectrum[cycles[:, None], cycles] = passed
        field: Field = fft.ifft2(spectrum, norm="forward", overwrite_x=True)
        return field
