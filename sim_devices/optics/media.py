"""Scattering volumes in water. Heights are in vacuum wavelengths above the focal plane."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import gaussian_filter

from cdash_plans.checks import real_number, whole_number

from .masks import letter_r
from .propagation import WATER, Grid, refine, transfer
from .system import Field

# Noise is drawn at this pitch whatever the grid, so that a seed means one medium on all grids.
_NOISE_PITCH = 0.6
_SHEET_WIDTHS = 4
# Rice's formula for the zeros of noise under a Gaussian blur.
_DOMAIN_PER_GRAIN = math.pi * math.sqrt(2)


class Medium(ABC):
    """A stack of `num_slices` equal slices from `top` down to `bottom`."""

    static = True

    def __init__(self, grid: Grid, top: float, thickness: float, num_slices: int) -> None:
        self.grid = grid
        self.top = real_number("top", top, at_least=thickness)
        self.bottom = top - thickness
        self.num_slices = num_slices
        self.step = thickness / num_slices

    @abstractmethod
    def cross(self, spectrum: Field, number: int, shift: tuple[int, int]) -> Field:
        """A field's FFT behind slice `number`, with the beam's axis moved by `shift` samples."""

    def advance(self) -> None:  # noqa: B027
        """Go on to the next read."""


class TwoComponentMedium(Medium):
    """Water with `inclusions` of another `index`: a boolean image for each slice, from the top.

    Light crosses it by the wave propagation method (Schmidt et al., 2016, as the paper cites it):
    each slice is crossed in both materials, and each point keeps the result for its own.
    """

    def __init__(
        self, grid: Grid, inclusions: NDArray[np.bool_], index: float, top: float, thickness: float
    ) -> None:
        if inclusions.shape[1:] != (grid.samples,) * 2:
            raise ValueError(f"inclusions of shape {inclusions.shape} do not fit {grid}")
        super().__init__(grid, top, thickness, len(inclusions))
        self.inclusions = inclusions
        self._water = transfer(grid, WATER, self.step)
        self._other = transfer(grid, real_number("index", index, at_least=1), self.step)

    def cross(self, spectrum: Field, number: int, shift: tuple[int, int]) -> Field:
        field = fft.ifft2(spectrum * self._water, overwrite_x=True)
        other = fft.ifft2(spectrum * self._other, overwrite_x=True)
        np.copyto(field, other, where=_seen_from(self.inclusions[number], shift))
        crossed: Field = fft.fft2(field, overwrite_x=True)
        return crossed


class FluctuatingMedium(Medium):
    """Water whose index is drawn anew for each read inside `region`, and is constant along z.

    There it spans +- `contrast`, and changes sign every `domain` wavelengths on average. A
    continuous index has no components, so the slices are phase screens.
    """

    static = False

    def __init__(
        self,
        grid: Grid,
        region: NDArray[np.bool_],
        rng: np.random.Generator,
        *,
        top: float = 35.0,
        thickness: float = 6.0,
        contrast: float = 0.2,
        domain: float = 2.5,
        num_slices: int = 1,
    ) -> None:
        super().__init__(grid, top, thickness, whole_number("num_slices", num_slices, 1))
        self.region = region
        self._rng = rng
        self._half_step = transfer(grid, WATER, self.step / 2)
        # Windows at random places on one large sheet cost nothing to draw.
        noise = rng.standard_normal((_SHEET_WIDTHS * grid.samples,) * 2, np.float32)
        sheet = gaussian_filter(noise, domain / _DOMAIN_PER_GRAIN / grid.pitch, mode="wrap")
        index_step = contrast * np.clip(sheet / (3 * sheet.std()), -1, 1)
        self._sheet = np.exp(2j * np.pi * self.step * index_step).astype(np.complex64)
        self.advance()

    def advance(self) -> None:
        side = self.grid.samples
        top, left = self._rng.integers(len(self._sheet) - side, size=2)
        self._screen = np.where(self.region, self._sheet[top : top + side, left : left + side], 1)

    def cross(self, spectrum: Field, number: int, shift: tuple[int, int]) -> Field:
        field = fft.ifft2(spectrum * self._half_step, overwrite_x=True)
        field *= _seen_from(self._screen, shift)
        crossed: Field = fft.fft2(field, overwrite_x=True)
        crossed *= self._half_step
        return crossed


def random_medium(
    grid: Grid, rng: np.random.Generator, *, index: float, top: float, thickness: int, grain: float
) -> TwoComponentMedium:
    """Equal parts of water and `index`: the sign of noise under a Gaussian of sigma `grain`."""
    thickness = whole_number("thickness", thickness, 1)
    margin, side = math.ceil(4 * real_number("grain", grain, above=0)), grid.width / _NOISE_PITCH
    noise = rng.standard_normal((thickness + margin, round(side), round(side)), np.float32)
    smooth = gaussian_filter(noise, grain / np.array([1, _NOISE_PITCH, _NOISE_PITCH]), mode="wrap")
    phase_per_wavelength = 2 * np.pi * abs(index - WATER)
    step = max(
        step
        for step in range(1, thickness + 1)
        if step == 1 or (thickness % step == 0 and step * phase_per_wavelength <= grid.slice_phase)
    )
    slices = smooth[:thickness].reshape(-1, step, *smooth.shape[1:]).mean(axis=1)
    return TwoComponentMedium(grid, refine(slices, grid.samples).real > 0, index, top, thickness)


def thin_medium(grid: Grid, rng: np.random.Generator) -> TwoComponentMedium:
    """The paper's thin scatterer. Its grain is set by the events and Strehl ratio there."""
    return random_medium(grid, rng, index=1.50, top=64, thickness=4, grain=1.75)


def thick_medium(grid: Grid, rng: np.random.Generator) -> TwoComponentMedium:
    """The paper's thick scatterer, with its grain chosen in the same way."""
    return random_medium(grid, rng, index=1.37, top=64, thickness=64, grain=3.5)


def fluctuating_medium(grid: Grid, rng: np.random.Generator) -> FluctuatingMedium:
    """The paper's fluctuating "R", sized to leave a fifth of the signal, as it does there."""
    letter = letter_r(grid.samples, 17.5 / grid.pitch)
    return FluctuatingMedium(grid, letter, rng, num_slices=1 if grid.slice_phase else 6)


def _seen_from(image: NDArray[np.generic], shift: tuple[int, int]) -> NDArray[np.generic]:
    return np.roll(image, (-shift[0], -shift[1]), (0, 1)) if any(shift) else image
