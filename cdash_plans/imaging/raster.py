"""The pixels of a scan image, and the patches that it is cut into."""

import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import length_of, real_number, whole_number

Window = tuple[slice, slice]

_MAX_SIDE = 4096
# Along each side. Every patch costs a whole correction.
_MAX_PATCHES = 32
_MICROMETRES_IN = {
    "nm": 1e-3,
    "um": 1.0,
    "µm": 1.0,
    "μm": 1.0,
    "micron": 1.0,
    "microns": 1.0,
    "mm": 1e3,
    "m": 1e6,
}


@dataclass(frozen=True)
class Raster:
    """Square pixels around a (y, x) `center`, in the positioners' unit.

    `scale` is that unit in micrometres, or None if it is not known.
    """

    center: tuple[float, float]
    shape: tuple[int, int]
    pixel_size: float
    scale: float | None = None

    @staticmethod
    def covering(center: Any, size: Any, pixel_size: float, scale: float | None) -> "Raster":
        pixel_size = real_number("pixel_size", pixel_size, above=0)
        y, x = (real_number("center", at) for at in pair("center", center, repeat=False))
        sides = (real_number("size", side, above=0) / pixel_size for side in pair("size", size))
        rows, columns = (
            whole_number("size / pixel_size", round(min(side, 1e9)), 1, _MAX_SIDE) for side in sides
        )
        scale = None if scale is None else real_number("scale", scale, above=0)
        return Raster((y, x), (rows, columns), pixel_size, scale)

    def positions(self, axis: int) -> NDArray[np.float64]:
        count = self.shape[axis]
        return self.center[axis] + (np.arange(count) - (count - 1) / 2) * self.pixel_size

    def patches(self, counts: Any) -> dict[tuple[int, int], Window]:
        """The window of each (row, column) of patches, from the middle outwards."""
        numbers = [
            whole_number("patches", count, 1, min(side, _MAX_PATCHES))
            for count, side in zip(pair("patches", counts), self.shape, strict=True)
        ]
        rows, columns = (
            np.linspace(0, side, number + 1).round().astype(int).tolist()
            for side, number in zip(self.shape, numbers, strict=True)
        )
        middle = (np.array(numbers) - 1) / 2
        order = sorted(np.ndindex(*numbers), key=lambda patch: np.hypot(*(patch - middle)))
        return {
            (row, column): (slice(*rows[row : row + 2]), slice(*columns[column : column + 2]))
            for row, column in order
        }


def guide_pixel(image: NDArray[np.float64], window: Window) -> tuple[int, int]:
    """Where to correct a patch: a bright place, and of equal ones that nearest its middle."""
    from scipy.ndimage import gaussian_filter

    patch = gaussian_filter(np.nan_to_num(image), 1.0, mode="nearest")[window]
    y, x = ((np.arange(side) - (side - 1) / 2) / side for side in patch.shape)
    favoured = patch * np.exp(-(y[:, None] ** 2 + x**2) / (2 * 0.3**2))
    row, column = np.unravel_index(favoured.argmax(), patch.shape)
    return window[0].start + int(row), window[1].start + int(column)


def micrometres_in(unit: str) -> float | None:
    return _MICROMETRES_IN.get(unit.strip())


def pair(name: str, value: Any, *, repeat: bool = True) -> tuple[Any, Any]:
    """A (y, x) pair. With `repeat`, one number stands for both."""
    if repeat and length_of(value) is None:
        return value, value
    if length_of(value) != 2:
        raise ValueError(f"{name} must be a (y, x) pair, not {reprlib.repr(value)}")
    return value[0], value[1]
