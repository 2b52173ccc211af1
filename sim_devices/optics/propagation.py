"""The angular spectrum of plane waves. Lengths are in vacuum wavelengths."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cdash_plans.checks import real_number, whole_number

from .system import Field

WATER = 1.33


@dataclass(frozen=True)
class Grid:
    """A periodic square of `samples` x `samples` points, `pitch` apart, centred on the axis.

    `slice_phase` limits the thickness of a medium's slices: they are as many wavelengths thick as
    keeps their phase contrast below that many radians, and at least one.
    """

    samples: int = 128
    pitch: float = 0.6
    slice_phase: float = 0.6

    def __post_init__(self) -> None:
        if whole_number("samples", self.samples, 16) % 2:
            raise ValueError(f"samples must be even, not {self.samples}")
        real_number("pitch", self.pitch, above=0, below=1)
        real_number("slice_phase", self.slice_phase, at_least=0)

    @property
    def width(self) -> float:
        return self.samples * self.pitch

    def middle(self, side: int) -> tuple[slice, slice]:
        """The `side` x `side` points around the axis."""
        start = self.samples // 2 - side // 2
        return (slice(start, start + side),) * 2


PAPER_GRID = Grid(256, 0.3, 0.0)


@lru_cache(maxsize=64)
def transfer(grid: Grid, index: float, distance: float) -> Field:
    """What multiplies a field's FFT over `distance`. Evanescent waves decay either way."""
    frequency = fft.fftfreq(grid.samples, grid.pitch)
    axial = np.sqrt(index**2 - frequency[:, None] ** 2 - frequency**2 + 0j)
    factor: Field = np.exp(2 * np.pi * (1j * axial.real * distance - axial.imag * abs(distance)))
    return factor.astype(np.complex64)


def refine(image: NDArray[np.inexact], samples: int) -> Field:
    """Band-limited interpolation of the last two axes onto `samples` points each."""
    side = image.shape[-1]
    kept = fft.fftfreq(side, 1 / side).round().astype(int)
    spectrum = np.zeros((*image.shape[:-2], samples, samples), np.complex64)
    spectrum[..., kept[:, None], kept] = fft.fft2(image, norm="forward")
    refined: Field = fft.ifft2(spectrum, norm="forward")
    return refined
