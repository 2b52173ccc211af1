"""Where a wavefront sends the focus, and the smooth phase that sends a beam to the same place."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .base import base_cycles
from .wavefront import Wavefront
from .zernike import Zernike

# Noll's indices of the terms that only move the focus: along the axis, the rows and the columns.
MOVES = (4, 3, 2)
# The sine of the aperture's half angle where it is not known: an NA of 0.8 in water.
_USUAL_SINE = 0.6
# The radians rms of a tilt of one cycle across the pattern.
RADIANS_A_CYCLE = math.pi / 2
# The cycles across the pattern that one radian rms of defocus has at the rim.
_RIM_CYCLES = 4 * math.sqrt(3) / math.pi
# The search begins on a grid of this step in radians rms, which is half a focus's width.
_STEP = RADIANS_A_CYCLE / 2
# With this share of the light outside the focus, a second place is worth naming.
_ELSEWHERE = 0.15
_FIELD_SIZE = 96


class Place(NamedTuple):
    """A shift of the focus: deeper, along the SLM's rows' axis, and along its columns' axis."""

    z: float
    y: float
    x: float


@dataclass(frozen=True)
class Objective:
    """What turns radians into lengths. The `wavelength` is in micrometres, and 0 is unknown."""

    wavelength: float = 0.0
    numerical_aperture: float = 0.0
    refractive_index: float = 1.33

    @staticmethod
    def of(slm_configuration: Mapping[str, Any]) -> "Objective":
        """The objective as far as an SLM's configuration knows it."""
        known = vars(Objective()).keys() & slm_configuration.keys()
        return Objective(**{name: slm_configuration[name] for name in known})

    @property
    def unit(self) -> str:
        """The unit of `distance`."""
        return "um" if self.wavelength and self.numerical_aperture else "rad"

    @property
    def _sine(self) -> float:
        return self.numerical_aperture / self.refractive_index or _USUAL_SINE

    def distance(self, place: Place) -> Place:
        """A `place` in radians rms as micrometres, or as it is if the objective is not known."""
        if self.unit == "rad":
            return place
        wavenumber = 2 * math.pi * self.refractive_index / self.wavelength
        across = self.wavelength / (2 * self.numerical_aperture) / RADIANS_A_CYCLE
        depth = place.z / (wavenumber * _depth_terms(self._sine)[4])
        return Place(float(depth), place.y * across, place.x * across)

    def move(self, place: Place) -> Zernike:
        """The phase that shifts a focus to `place`, given in radians rms, without blurring it."""
        terms = _depth_terms(self._sine)
        depth = {index: place.z * value / terms[4] for index, value in terms.items()}
        return Zernike({2: place.x, 3: place.y, **depth})

    def focus_places(self, wavefront: Wavefront) -> list[Place]:
        """The brightest point that `wavefront` would give in a clear sample, in radians rms.

        For a correction, that is how far it moves the focus from the uncorrected beam's peak. If
        much of the light lies elsewhere, the brightest point of that light comes second.
        """
        cycles = float(np.hypot(*wavefront.frequencies.T).max()) + base_cycles(wavefront.base)
        size = 16 * math.ceil(max(cycles, 12) / 6)
        position = (2 * np.arange(size) + 1) / size - 1
        pupil = np.hypot(position[:, None], position) <= 1
        field = (wavefront.field(size) * pupil).astype(np.complex64)
        num_planes = math.ceil(min(cycles, size / 4) / _RIM_CYCLES / _STEP)
        first = self._brightest(field, num_planes)
        wave = Wavefront.uniform(self.move(first)).field(size) * pupil
        rest = (field - wave * np.vdot(wave, field) / pupil.sum()).astype(np.complex64)
        if np.vdot(rest, rest).real < _ELSEWHERE * np.vdot(field, field).real:
            return [first]
        return [first, self._brightest(rest, num_planes)]

    def _brightest(self, field: NDArray[np.complex64], num_planes: int) -> Place:
        """The brightest point of a field in the pupil, within so many planes each way."""
        size = len(field)
        position = (2 * np.arange(size) + 1) / size - 1
        defocus = self.move(Place(1, 0, 0)).phase(size)

        def plane(z: float) -> NDArray[np.complex64]:
            phase = np.float32(-z) * defocus
            return field * (np.cos(phase) + 1j * np.sin(phase))

        def brightness(place: NDArray[np.float64]) -> float:
            down, across = np.exp(-2j * place[1:, None] * position)
            return float(abs(down @ plane(place[0]) @ across))

        depths = _STEP * np.arange(-num_planes, num_planes + 1)
        best = max((_peak(plane(z), z) for z in depths), key=lambda peak: peak[0])[1]
        for step in _STEP / np.array([2, 4, 8]):
            for offset in step * np.eye(3):
                low, middle, high = (brightness(best + n * offset) for n in (-1, 0, 1))
                bend = max(2 * middle - low - high, abs(high - low) / 2, 1e-9)
                best = best + offset * (high - low) / (2 * bend)
        return Place(*np.round(best, 3).tolist())


def focus_shift(correction: Wavefront) -> Place:
    """The radians rms by which a correction moves the focus from the uncorrected beam's centre.

    Its brightest point would tell the way from that beam's brightest speckle, which may lie
    micrometres from there. So this fits defocus and tilts to the slopes of the plane waves' sum.
    """
    position = (2 * np.arange(_FIELD_SIZE) + 1) / _FIELD_SIZE - 1
    field = correction.sum_of_modes(_FIELD_SIZE) * (np.hypot(position[:, None], position) <= 1)
    moves = np.array([Zernike({index: 1}).phase(_FIELD_SIZE) for index in MOVES])
    steps = np.append(field[1:] * field[:-1].conj(), field[:, 1:] * field[:, :-1].conj())
    slopes = np.hstack([np.diff(moves, axis=axis).reshape(len(MOVES), -1) for axis in (1, 2)])
    weights = np.sqrt(np.abs(steps))
    shift = np.linalg.lstsq((slopes * weights).T, np.angle(steps) * weights)[0]
    for factor in correction.base:
        if isinstance(factor, Zernike):
            shift += [factor.coefficients.get(index, 0) for index in MOVES]
    return Place(*shift.tolist())


def _peak(field: NDArray[np.complex64], z: float) -> tuple[float, NDArray[np.float64]]:
    """The height and the place of the brightest point in one plane."""
    side = 2 * len(field)
    focal = np.abs(np.fft.fft2(field, (side, side)))
    index = np.unravel_index(focal.argmax(), focal.shape)
    tilts = np.fft.fftfreq(side, 1 / side)[list(index)] * _STEP
    return float(focal[index]), np.array([z, *tilts])


@lru_cache(maxsize=4)
def _depth_terms(sine: float) -> dict[int, float]:
    """The Zernike terms of a shift in depth by one radian of the wave along the axis."""
    position = np.linspace(-1, 1, 65)
    path = 1 - np.sqrt(1 - min(sine, 1) ** 2 * (position + 1) / 2)
    legendre = np.polynomial.legendre.legfit(position, path, 3)
    return {index: legendre[n] / math.sqrt(2 * n + 1) for n, index in enumerate((4, 11, 22), 1)}
