"""All that lies behind the objective's pupil: the scatterer, the focus and the dye."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.checks import real_number

from .anatomy import Anatomy
from .optics import Decorrelation, ScreenSystem, System, smooth_screen
from .optics.depth import NUM_PLANES, FocalPlane, FocalVolume
from .optics.screen import zernike_screen
from .optics.system import Field, intensity
from .specimen import Sample, Specimen
from .tissue import Tissue

_GRAIN = 0.08
_AFTER_DEFOCUS = 5


class Scene(ABC):
    """A `sample` behind the optics of `system`. Places are (z, y, x) in micrometres."""

    focus: FocalPlane | FocalVolume
    specimen: Specimen | Tissue

    def __init__(self, sample: Sample, system: System, nonlinearity: float) -> None:
        self.sample = sample
        self.system = system
        self.nonlinearity = nonlinearity

    @abstractmethod
    def aim(self, place: NDArray[Any]) -> None:
        """Move the beam to `place` in the sample."""

    @abstractmethod
    def dye_around(self, z: float, corner: NDArray[Any], shape: NDArray[Any]) -> NDArray[Any]:
        """The dye in each plane of a focus at depth `z`, in a (y, x) box of voxels."""

    @abstractmethod
    def fade(
        self, z: float, corner: NDArray[Any], shape: NDArray[Any], exposures: NDArray[Any]
    ) -> None:
        """Bleach such a box evenly, by one of `exposures` in each plane."""

    def excitation(self, field: Field) -> NDArray[Any]:
        """Around the beam, where a perfect focus of a field of 1 peaks at 1."""
        return self.focus.intensity(field) ** self.nonlinearity

    def at_surface(self, field: Field) -> float:
        """The excitation of the tissue's top, where the beam still has the pupil's shape."""
        return float((intensity(field[self.system.pupil]) ** self.nonlinearity).mean(dtype=float))


class FlatScene(Scene):
    """Dye in the focal plane, wherever that is."""

    specimen: Specimen

    def __init__(
        self, sample: Sample, system: System, nonlinearity: float, rng: np.random.Generator
    ) -> None:
        super().__init__(sample, system, nonlinearity)
        self.focus = FocalPlane(system)
        side = len(system.focus(system.uniform()))
        self.specimen = Specimen(sample, side, system.pixel * sample.wavelength, rng)

    def aim(self, place: NDArray[Any]) -> None:
        self.system.aim(*(place[1:] / self.sample.wavelength).tolist())
        self.specimen.aim(*place[1:].tolist())

    def dye_around(self, z: float, corner: NDArray[Any], shape: NDArray[Any]) -> NDArray[Any]:
        return self.specimen.dye[self._box(corner, shape)][None]

    def fade(
        self, z: float, corner: NDArray[Any], shape: NDArray[Any], exposures: NDArray[Any]
    ) -> None:
        self.specimen.dye[self._box(corner, shape)] *= np.exp(-exposures[0])

    def _box(self, corner: NDArray[Any], shape: NDArray[Any]) -> Any:
        """Beyond the sample's edge, its last pixels stand in."""
        side = len(self.specimen.dye)
        axes = (corner[n] + np.arange(shape[n]) + side // 2 for n in range(2))
        return np.ix_(*(axis.clip(0, side - 1) for axis in axes))


class DeepScene(Scene):
    """Dye in a volume."""

    focus: FocalVolume
    specimen: Tissue

    def __init__(
        self, sample: Sample, system: System, nonlinearity: float, rng: np.random.Generator
    ) -> None:
        if not isinstance(system, ScreenSystem):
            raise TypeError(
                f"the sample {sample.kind!r} has depth, so its system must be a ScreenSystem, not "
                f"a {type(system).__name__}"
            )
        super().__init__(sample, system, nonlinearity)
        self.focus = FocalVolume(system)
        shape = self.focus.intensity(system.uniform()).shape
        self.specimen = Tissue(Anatomy(sample, rng), shape, self.focus.voxel * sample.wavelength)

    def aim(self, place: NDArray[Any]) -> None:
        self.system.aim(*(place[1:] / self.sample.wavelength).tolist())
        self.focus.displace(self.specimen.aim(place) / self.sample.wavelength)

    def dye_around(self, z: float, corner: NDArray[Any], shape: NDArray[Any]) -> NDArray[Any]:
        return self.specimen.region(*self._box(z, corner, shape))

    def fade(
        self, z: float, corner: NDArray[Any], shape: NDArray[Any], exposures: NDArray[Any]
    ) -> None:
        self.specimen.fade(*self._box(z, corner, shape), np.exp(-exposures))

    def _box(
        self, z: float, corner: NDArray[Any], shape: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        top = round(z / self.specimen.voxel[0]) - NUM_PLANES // 2
        return np.array([top, *corner]), np.array([NUM_PLANES, *shape])


def scatterer(
    sample: Sample, grid: int, aberration: float, low_orders: float, rng: np.random.Generator
) -> ScreenSystem:
    """A screen of `aberration` radians rms, and Zernike modes of `low_orders` radians rms."""
    draw = partial(smooth_screen, grid, real_number("aberration", aberration, at_least=0), _GRAIN)
    phase = draw(rng)
    fixed_phase: Any = 0.0
    if real_number("low_orders", low_orders, at_least=0):
        fixed_phase = zernike_screen(grid, low_orders, rng, first=_AFTER_DEFOCUS)
    persistence = sample.persistence
    return ScreenSystem(
        phase,
        fixed_phase=fixed_phase,
        numerical_aperture=sample.numerical_aperture,
        footprint=sample.footprint / sample.wavelength,
        decorrelation=Decorrelation(persistence, partial(draw, rng)) if persistence else None,
    )


def least_grid(sample: Sample, iris_cycles: float) -> int:
    """The pupil's samples across. Those of a volume are few, since it has many planes."""
    if sample.has_depth:
        return max(32, 8 * math.ceil((iris_cycles + 2) / 8))
    return max(64, 2 * int(iris_cycles / 2) + 2)
