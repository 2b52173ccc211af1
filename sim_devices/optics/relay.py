"""From the panel, through the iris, to the plane of the objective's pupil."""

import numpy as np
from scipy import fft

from cdash_plans.algorithm.modes import axis_wave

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
        self._cycles = cycles
        # The FFT counts from the first sample, and both squares from their middles.
        shift = np.exp(1j * np.pi * cycles * (1 / grid - 1 / size))
        iris = np.hypot(cycles[:, None], cycles) <= iris_radius
        self._iris = (iris * np.outer(shift, shift)).astype(np.complex64)
        self._untilt = axis_wave(-carrier, size).astype(np.complex64) if carrier else None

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
