"""What every optical system offers: from a field in the SLM's image to the focal plane."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.complex64]
Intensity = NDArray[np.float32]

NUMERICAL_APERTURE = 0.5


class System(ABC):
    """An objective and a scatterer. Lengths are in vacuum wavelengths.

    Fields are `grid` x `grid` samples of the SLM's pattern, and may be stacked along leading axes.

    Attributes
    ----------
    pupil
        The samples that enter the objective.
    pixel
        The pitch of the samples in the focal plane.
    """

    pupil: NDArray[np.bool_]
    pixel: float
    numerical_aperture = NUMERICAL_APERTURE

    @property
    def grid(self) -> int:
        return len(self.pupil)

    @property
    def static(self) -> bool:
        """Whether `advance` changes nothing."""
        return True

    @abstractmethod
    def focal_field(self, field: Field) -> Field:
        """The field around the beam's axis, where a perfect focus of a field of 1 peaks at 1."""

    @abstractmethod
    def clear_focal_field(self, field: Field) -> Field:
        """The same without the scatterer."""

    @abstractmethod
    def aim(self, y: float, x: float) -> None:
        """Scan the beam's axis to another place in the sample."""

    def advance(self, reads: float = 1) -> None:  # noqa: B027
        """Let the time of `reads` reads pass."""

    def focus(self, field: Field) -> Intensity:
        """The intensity of `focal_field`."""
        return intensity(self.focal_field(field))

    def pupil_power(self, field: Field) -> Any:
        """The power that enters the objective, where a field of 1 gives 1."""
        return intensity(field[..., self.pupil]).mean(axis=-1, dtype=float)

    def strehl(self, field: Field) -> float:
        """The focus's peak intensity over that of a perfect focus of the same power."""
        return float(self.focus(field).max() / self.pupil_power(field))

    def scattering_events(self) -> float:
        """The mean number for a photon: -ln of the overlap of the scattered and the clear beam."""
        scattered = self.focal_field(self.uniform()).astype(complex)
        clear = self.clear_focal_field(self.uniform()).astype(complex)
        overlap = abs(np.vdot(clear, scattered)) / np.linalg.norm(clear) / np.linalg.norm(scattered)
        return -2 * math.log(overlap)

    def uniform(self) -> Field:
        return np.ones((self.grid, self.grid), np.complex64)


def intensity(field: Field) -> Intensity:
    return field.real**2 + field.imag**2


def disc(grid: int, diameter: float) -> NDArray[np.bool_]:
    position = np.arange(grid) - (grid - 1) / 2
    return np.hypot(position[:, None], position) <= diameter / 2
