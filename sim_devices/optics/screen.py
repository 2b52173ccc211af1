"""A thin scatterer in the plane of the pupil, and the focus behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from cdash_plans.algorithm.zernike import Zernike, zernike_orders
from cdash_plans.checks import real_number, whole_number

from .propagation import WATER
from .system import NUMERICAL_APERTURE, Field, System, disc


def smooth_screen(grid: int, rms: float, grain: float, rng: np.random.Generator) -> NDArray[Any]:
    """Random phases of `rms` radians: noise blurred by a Gaussian of `grain` pupil diameters."""
    cycles = fft.fftfreq(grid, 1 / grid)
    blur = np.exp(-2 * (np.pi * grain * np.hypot(cycles[:, None], cycles)) ** 2)
    phase: NDArray[Any] = fft.ifft2(fft.fft2(rng.normal(size=(grid, grid))) * blur).real
    return rms * (phase - phase.mean()) / phase.std()


def zernike_screen(grid: int, rms: float, rng: np.random.Generator, first: int = 4) -> NDArray[Any]:
    """A random aberration of `rms` radians, from Noll's index `first`, defocus, to radial order 6.

    Coefficients fall as one over the order, but those of spherical aberration are doubled.
    """
    indices = range(first, 29)
    radial, azimuthal = np.array([zernike_orders(index) for index in indices]).T
    values = (
        rng.normal(size=len(indices)) / radial * np.where((azimuthal == 0) & (radial > 2), 2, 1)
    )
    values *= rms / np.linalg.norm(values)
    return Zernike(dict(zip(indices, values.tolist(), strict=True))).phase(grid)


def white_screen(grid: int, rng: np.random.Generator) -> NDArray[Any]:
    """Independent, uniformly random phases."""
    return rng.uniform(-np.pi, np.pi, (grid, grid))


@dataclass(frozen=True)
class Decorrelation:
    """A screen turns into others from `draw`, with a correlation of exp(-reads / `persistence`)."""

    persistence: float
    draw: Callable[[], NDArray[Any]]

    def __post_init__(self) -> None:
        real_number("persistence", self.persistence, above=0)


class ScreenSystem(System):
    """Focuses a pupil field through the `phase` screen.

    Parameters
    ----------
    fixed_phase
        A further phase, which neither scanning nor time changes.
    absorber
        The share of the amplitude that each sample of the pupil passes.
    square
        A square pupil in place of a round one.
    padding
        Focal samples to the diffraction limit, wavelength / (2 NA).
    footprint
        The beam's diameter on the screen, in wavelengths. Scanning slides the beam over the
        screen, which repeats after that distance. A smaller one gives a smaller isoplanatic patch.
    """

    def __init__(
        self,
        phase: NDArray[Any],
        *,
        fixed_phase: NDArray[Any] | float = 0.0,
        absorber: NDArray[Any] | float = 1.0,
        numerical_aperture: float = NUMERICAL_APERTURE,
        square: bool = False,
        padding: int = 2,
        footprint: float = math.inf,
        decorrelation: Decorrelation | None = None,
    ) -> None:
        self.phase = np.asarray(phase, dtype=float)
        if self.phase.ndim != 2 or len(self.phase) != len(self.phase.T):
            raise ValueError(f"phase must be a square array, not of shape {self.phase.shape}")
        self.pupil = disc(len(phase), math.inf if square else len(phase))
        self._side = whole_number("padding", padding, 1) * self.grid
        self.numerical_aperture = real_number(
            "numerical_aperture", numerical_aperture, above=0, below=WATER
        )
        self.pixel = 1 / (2 * numerical_aperture * padding)
        self._footprint = footprint
        self._decorrelation = decorrelation
        self._slide = 0.0, 0.0
        # This tilt puts the axis in the middle of the FFT's output.
        centring = np.exp(2j * np.pi * (self._side // 2) * np.arange(self.grid) / self._side)
        self._centring = np.outer(centring, centring)
        self._aperture = self.pupil * self._centring / self.pupil.sum()
        self._fixed_phase = fixed_phase
        self._absorber = absorber
        self._update()

    @property
    def static(self) -> bool:
        return self._decorrelation is None

    def focal_field(self, field: Field) -> Field:
        return self._lens(field * self._transmission)

    def clear_focal_field(self, field: Field) -> Field:
        return self._lens(field * self._aperture.astype(np.complex64))

    def plane_waves(self, field: Field) -> Field:
        """The amplitudes of the waves that leave the screen. Their sum is the field on the axis."""
        waves: Field = field * self._transmission * self._centring.conj().astype(np.complex64)
        return waves

    def aim(self, y: float, x: float) -> None:
        self._slide = y / self._footprint, x / self._footprint
        self._update()

    def advance(self, reads: float = 1) -> None:
        if self._decorrelation is not None:
            kept = math.exp(-reads / self._decorrelation.persistence)
            self.phase = kept * self.phase + math.sqrt(1 - kept**2) * self._decorrelation.draw()
            self._update()

    def _lens(self, field: Field) -> Field:
        # One axis at a time, so that the padding's empty columns are not transformed.
        focal: Field = fft.fft(fft.fft(field, self._side, -2), self._side)
        return focal

    def _update(self) -> None:
        phase = self.phase
        if any(self._slide):
            cycles = fft.fftfreq(self.grid, 1 / self.grid)
            ramps = (np.exp(2j * np.pi * cycles * slide) for slide in self._slide)
            phase = fft.ifft2(fft.fft2(phase) * np.outer(*ramps)).real
        screen = np.exp(1j * (phase + self._fixed_phase))
        self._transmission = (self._aperture * self._absorber * screen).astype(np.complex64)
