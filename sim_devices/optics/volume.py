"""A cone of light that is focused through a scattering volume."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cdash_plans.checks import real_number

from .media import Medium
from .propagation import WATER, refine, transfer
from .system import NUMERICAL_APERTURE, Field, System, disc, intensity

# Fine enough to miss the peak of a focus by 2 % at most.
_PEAK_PITCH = 0.1


class VolumeSystem(System):
    """Focuses through `medium`, with the SLM imaged into the pupil or into the sample.

    Parameters
    ----------
    conjugate
        None for the pupil. Otherwise the height, in wavelengths, of the plane that the SLM is
        imaged into. Its pattern is then the square around the round pupil's cone there, and all
        of that square is lit evenly.
    """

    def __init__(self, medium: Medium, conjugate: float | None = None) -> None:
        self.medium = medium
        self._grid = grid = medium.grid
        self.pixel = grid.pitch
        self._shift = 0, 0
        self._height = 0.0 if conjugate is None else real_number("conjugate", conjugate, above=0)
        if self.cone_diameter(max(medium.top, self._height)) > grid.width:
            raise ValueError(
                f"the cone of light is wider than the grid's {grid.width:g} wavelengths"
            )

        if conjugate is None:
            diameter = 2 * NUMERICAL_APERTURE * grid.width
            cycles = np.arange(-int(diameter / 2), int(diameter / 2) + 1)
            self.pupil = disc(len(cycles), diameter)
            self._place: tuple[Any, Any] = cycles[:, None], cycles
            # Alternating signs put the focus in the middle of the grid.
            beam = self.pupil * (-1.0) ** (cycles[:, None] + cycles)
        else:
            reach = round(self.cone_diameter(conjugate) / grid.pitch / 2)
            position = np.arange(-reach, reach + 1) * grid.pitch
            self.pupil = disc(len(position), math.inf)
            self._place = grid.middle(len(position))
            to_focus = np.sqrt(position[:, None] ** 2 + position**2 + conjugate**2)
            beam = np.exp(-2j * np.pi * WATER * to_focus)
        self._beam = beam.astype(np.complex64)
        self._beam /= np.abs(self.clear_focal_field(self.uniform())).max()

    @staticmethod
    def cone_diameter(height: float) -> float:
        return 2 * height * math.tan(math.asin(NUMERICAL_APERTURE / WATER))

    @property
    def static(self) -> bool:
        return self.medium.static

    def advance(self, reads: float = 1) -> None:
        self.medium.advance()

    def aim(self, y: float, x: float) -> None:
        self._shift = round(y / self.pixel), round(x / self.pixel)

    def focal_field(self, field: Field) -> Field:
        spectrum = self._spectrum(field, self.medium.top)
        for number in range(self.medium.num_slices):
            spectrum = self.medium.cross(spectrum, number, self._shift)
        return self._field_below(spectrum, self.medium.bottom)

    def clear_focal_field(self, field: Field) -> Field:
        return self._field_below(self._spectrum(field, 0), 0)

    def strehl(self, field: Field) -> float:
        focal = refine(
            self.focal_field(field), fft.next_fast_len(int(self._grid.width / _PEAK_PITCH))
        )
        return float(intensity(focal).max() / self.pupil_power(field))

    def axial_section(self, field: Field) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
        """Heights from above the medium to below the focus, and the amplitude along x at each."""
        heights, rows = zip(*self._descend(field), strict=True)
        return np.array(heights), np.abs(rows)

    def _descend(self, field: Field) -> Iterator[tuple[float, Field]]:
        medium, axis = self.medium, self._grid.samples // 2
        spectrum = self._spectrum(field, medium.top)
        for height in np.arange(max(medium.top, 64), medium.top - 0.5, -1):
            yield height, self._field_below(spectrum, medium.top - height)[axis]
        for number in range(medium.num_slices):
            spectrum = medium.cross(spectrum, number, self._shift)
            yield medium.top - (number + 1) * medium.step, self._field_below(spectrum, 0)[axis]
        for height in np.arange(medium.bottom - 1, -10, -1):
            yield height, self._field_below(spectrum, medium.bottom - height)[axis]

    def _spectrum(self, field: Field, height: float) -> Field:
        """The FFT of the shaped beam at `height`, had it met nothing but water."""
        shaped = self._embed(field * self._beam)
        if self._height:
            shaped = fft.fft2(shaped, overwrite_x=True)
        shaped *= transfer(self._grid, WATER, self._height - height)
        return shaped

    def _embed(self, values: Field) -> Field:
        whole = np.zeros((*values.shape[:-2], self._grid.samples, self._grid.samples), np.complex64)
        whole[(..., *self._place)] = values
        return whole

    def _field_below(self, spectrum: Field, distance: float) -> Field:
        field: Field = fft.ifft2(spectrum * transfer(self._grid, WATER, distance), overwrite_x=True)
        return field
