"""A thin scatterer in the plane of a round pupil, and the focus behind it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .relay import Field


def smooth_screen(grid: int, rms: float, grain: float, rng: np.random.Generator) -> NDArray[Any]:
    """Random phases of `rms` radians: noise blurred by a Gaussian of `grain` pupil diameters."""
    cycles = fft.fftfreq(grid, 1 / grid)
    blur = np.exp(-2 * (np.pi * grain * np.hypot(cycles[:, None], cycles)) ** 2)
    phase: NDArray[Any] = fft.ifft2(fft.fft2(rng.normal(size=(grid, grid))) * blur).real
    return rms * (phase - phase.mean()) / phase.std()


class ScreenSystem:
    """Focuses a pupil field through the `phase` screen, sampled at half the Airy scale."""

    def __init__(self, phase: NDArray[Any]) -> None:
        self.grid = len(phase)
        position = np.arange(self.grid) - (self.grid - 1) / 2
        self.pupil = np.hypot(position[:, None], position) <= self.grid / 2
        self._transmission = (self.pupil * np.exp(1j * phase) / self.pupil.sum()).astype("c8")

    def pupil_power(self, field: Field) -> float:
        """The power that enters the objective, where a field of 1 gives 1."""
        return float(np.mean(np.abs(field[self.pupil]) ** 2))

    def focus(self, field: Field) -> NDArray[np.float32]:
        """The intensity in the focal plane, centred, where a perfect focus peaks at 1."""
        focal = fft.fft2(field * self._transmission, s=(2 * self.grid, 2 * self.grid))
        intensity: NDArray[np.float32] = fft.fftshift(focal.real**2 + focal.imag**2)
        return intensity
