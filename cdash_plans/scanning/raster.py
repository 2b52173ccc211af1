"""The pixels of a scan image."""

import reprlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import length_of, real_number, whole_number

Window = tuple[slice, slice]

_MAX_SIDE = 4096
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
    """Square pixels around a (y, x) `center`, in the scanner's unit.

    `scale` is that unit in micrometres, or None if it is not known.
    """

    center: tuple[float, float]
    shape: tuple[int, int]
    pixel_size: float
    scale: float | None = None

    @staticmethod
    def covering(center: Any, size: Any, pixel_size: float, scale: float | None) -> "Raster":
        pixel_size = real_number("pixel_size", pixel_size, above=0)
        sides = (real_number("size", side, above=0) / pixel_size for side in pair("size", size))
        rows, columns = (
            whole_number("size / pixel_size", round(min(side, 1e9)), 1, _MAX_SIDE) for side in sides
        )
        scale = None if scale is None else real_number("scale", scale, above=0)
        return Raster(place_of("center", center), (rows, columns), pixel_size, scale)

    @property
    def size(self) -> tuple[float, float]:
        return self.shape[0] * self.pixel_size, self.shape[1] * self.pixel_size

    @property
    def whole(self) -> Window:
        return slice(0, self.shape[0]), slice(0, self.shape[1])

    @property
    def pixel_micrometres(self) -> float | None:
        """The pixel size in the sample, if the scanner's unit is known."""
        return self.scale and self.pixel_size * self.scale

    def positions(self, axis: int) -> NDArray[np.float64]:
        count = self.shape[axis]
        return self.center[axis] + (np.arange(count) - (count - 1) / 2) * self.pixel_size

    def place(self, row: int, column: int) -> tuple[float, float]:
        """The (y, x) of a pixel. Negative numbers count from the end."""
        rows, columns = self.shape
        return (
            self.center[0] + (row % rows - (rows - 1) / 2) * self.pixel_size,
            self.center[1] + (column % columns - (columns - 1) / 2) * self.pixel_size,
        )

    def part(self, window: Window) -> "Raster":
        """The pixels in `window`."""
        y, x = (self.positions(axis)[span] for axis, span in enumerate(window))
        center = float(y[0] + y[-1]) / 2, float(x[0] + x[-1]) / 2
        return Raster(center, (len(y), len(x)), self.pixel_size, self.scale)


def micrometres_in(unit: str) -> float | None:
    return _MICROMETRES_IN.get(unit.strip())


def place_of(name: str, value: Any) -> tuple[float, float]:
    """A (y, x) pair of finite numbers."""
    y, x = pair(name, value, repeat=False)
    return real_number(name, y), real_number(name, x)


def pair(name: str, value: Any, *, repeat: bool = True) -> tuple[Any, Any]:
    """A (y, x) pair. With `repeat`, one number stands for both."""
    if repeat and length_of(value) is None:
        return value, value
    if length_of(value) != 2:
        raise ValueError(f"{name} must be a (y, x) pair, not {reprlib.repr(value)}")
    return value[0], value[1]
