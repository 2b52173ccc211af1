"""The focus in the dye: in one plane, or in a stack of planes. Lengths are in wavelengths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import maximum_filter

from .propagation import WATER
from .screen import ScreenSystem
from .system import Field, Intensity, System, intensity

NUM_PLANES = 17
# Of the period of the fastest axial beat. Below a half, the planes sum I ** 2 without error.
_SPACING = 0.436
_CANDIDATES = 6
_ZOOMS = (0.7, 0.25, 0.08)

Axis = NDArray[np.float64]


class Peak(NamedTuple):
    """The brightest point: its intensity, and its (z, y, x) from where the beam is aimed."""

    intensity: float
    place: NDArray[np.float64]


class FocalPlane:
    """The focus of any `system` in its focal plane."""

    def __init__(self, system: System) -> None:
        self._system = system

    def intensity(self, field: Field) -> Intensity:
        return self._system.focus(field)

    def peak(self, field: Field) -> Peak:
        """The brightest point, also where it lies between the samples."""
        focal = self._system.focal_field(field)
        pixel = self._system.pixel
        waves = fft.fft2(fft.ifftshift(focal), norm="forward")
        across = -fft.fftfreq(len(focal), pixel)

        def near(z: Axis, y: Axis, x: Axis) -> Intensity:
            return intensity(_tilts(y, across) @ waves @ _tilts(x, across).T)[None]

        return _peak(intensity(focal)[None], np.array([0, pixel, pixel]), near)


class FocalVolume:
    """The focus of `system` in planes above and below the focal plane. z rises with depth.

    Attributes
    ----------
    voxel
        The (z, y, x) pitch of the samples.
    """

    def __init__(self, system: ScreenSystem) -> None:
        self._system = system
        aperture = system.numerical_aperture
        self._across = (np.arange(system.grid) - (system.grid - 1) / 2) * 2 * aperture / system.grid
        radial = np.minimum(np.hypot(self._across[:, None], self._across), aperture)
        self._along = np.sqrt(WATER**2 - radial**2) - WATER
        spacing = _SPACING / (WATER - np.sqrt(WATER**2 - aperture**2))
        self.voxel = np.array([spacing, system.pixel, system.pixel])
        self._depths = (np.arange(NUM_PLANES) - NUM_PLANES // 2) * spacing
        self._to_planes = self._defocus(self._depths)
        self.displace(np.zeros(3))

    def displace(self, offset: NDArray[Any]) -> None:
        """Put the beam this far from the middle voxel's centre, in `intensity`."""
        down, across = _tilts(offset[1:], self._across).conj()
        self._displacement = self._defocus(-offset[:1])[0] * np.outer(down, across)

    def intensity(self, field: Field) -> Intensity:
        """By plane, row and column, where a perfect focus of a field of 1 peaks at 1."""
        return self._system.focus(field * self._displacement * self._to_planes)

    def peak(self, field: Field) -> Peak:
        """The brightest point, also where it lies between the samples."""
        waves = self._system.plane_waves(field)

        def near(z: Axis, y: Axis, x: Axis) -> Intensity:
            down, across = _tilts(y, self._across), _tilts(x, self._across)
            return intensity(down @ (waves * self._defocus(z)) @ across.T)

        return _peak(self._system.focus(field * self._to_planes), self.voxel, near)

    def _defocus(self, depths: NDArray[Any]) -> Field:
        return _phasor(2 * np.pi * depths[:, None, None] * self._along)


def _peak(coarse: Intensity, voxel: Axis, near: Callable[[Axis, Axis, Axis], Intensity]) -> Peak:
    """Climb from the highest of the `coarse` samples, on ever finer grids that `near` fills."""
    summits = np.flatnonzero(coarse == maximum_filter(coarse, 3))
    highest = summits[np.argsort(coarse.flat[summits])[-_CANDIDATES:]]
    indices = np.transpose(np.unravel_index(highest, coarse.shape))
    peaks = []
    for place in (indices - np.array(coarse.shape) // 2) * voxel:
        for zoom in _ZOOMS:
            axes = place[:, None] + zoom * np.outer(voxel, np.linspace(-1, 1, 5))
            fine = near(*axes)
            place = axes[range(3), np.unravel_index(fine.argmax(), fine.shape)]
        peaks.append(Peak(float(fine.max()), place))
    return max(peaks, key=lambda peak: peak.intensity)


def _tilts(places: NDArray[Any], frequencies: NDArray[Any]) -> Field:
    return _phasor(-2 * np.pi * np.outer(places, frequencies))


def _phasor(phase: NDArray[Any]) -> Field:
    single = phase.astype(np.float32)
    phasor: Field = np.cos(single) + np.complex64(1j) * np.sin(single)
    return phasor
