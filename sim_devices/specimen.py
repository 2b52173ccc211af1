"""The sample: where its dye is, how it bleaches, and how its scatterer changes."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.checks import real_number

from .optics.system import NUMERICAL_APERTURE

WAVELENGTH = 0.785
"""In micrometres, as in the paper's experiments."""
SCAN_RANGE = 60.0
"""How far the galvos reach from the axis, in micrometres."""
TISSUE_RANGE = 120.0
"""The same in a sample with depth."""
TISSUE_DEPTH = 50.0
"""How far the focus drive reaches from its start, in micrometres."""

_FLAT_KINDS = ("layer", "bead", "beads")
_DEEP_KINDS = ("volume", "cell", "neurons")
# The rim of a bead of the default size lies on pixel centres.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Sample:
    """Dye behind a scatterer. Lengths are in micrometres, and time is in reads.

    Attributes
    ----------
    kind
        In the focal plane, at 785 nm and an NA of 0.5: "layer" for a dye layer, "bead" for one
        bead on the axis, or "beads" for a field of beads, one of which is on the axis.
        With depth, at 920 nm and an NA of 0.8: "volume" for uniform dye, "cell" for one sphere in
        neuropil, or "neurons" for somata with dark nuclei, dendrites, boutons and dark vessels.
    bead_diameter, bead_spacing
        Beads lie at random, one to each square of side `bead_spacing`, and never touch.
    bleaching
        The share of its dye that the peak of a perfect focus at the starting power bleaches in
        one read. The rate follows the excitation.
    persistence
        The reads in which the scatterer's phase loses all but 1/e of its correlation. A focus
        decays sooner, by a factor of about 2 `aberration` ** 2. None is a static scatterer.
    footprint
        The beam's diameter where it crosses the scatterer. At the default aberration, a
        correction keeps half of its signal within about a thirtieth of that from its place.
    cell_diameter, cell_at
        The diameter of a soma, and the (z, y, x) of one soma's centre. z rises with depth.
    neuropil
        The density of the dye between the cells, over that in them.
    surface
        The light from the tissue's top over that from around the focus, before correction.
    bleaching_per_second
        Like `bleaching`, for each second on the computer's clock that the light is on, whether or
        not the PMT is read. Runs with it cannot be repeated exactly.
    """

    kind: str = "layer"
    bead_diameter: float = 3 * WAVELENGTH
    bead_spacing: float = 6.0
    bleaching: float = 0.0
    persistence: float | None = None
    footprint: float = 200.0
    cell_diameter: float = 10.0
    cell_at: tuple[float, float, float] = (0.0, 0.0, 0.0)
    neuropil: float = 0.1
    surface: float = 0.0
    bleaching_per_second: float = 0.0

    def __post_init__(self) -> None:
        if self.kind not in _FLAT_KINDS + _DEEP_KINDS:
            kinds = ", ".join(f'"{kind}"' for kind in _FLAT_KINDS + _DEEP_KINDS)
            raise ValueError(f"sample must be one of {kinds}, not {self.kind!r}")
        real_number("bead_diameter", self.bead_diameter, above=0)
        least_spacing = self.bead_diameter if self.kind == "beads" else 0
        real_number("bead_spacing", self.bead_spacing, above=least_spacing)
        real_number("bleaching", self.bleaching, at_least=0, below=1)
        real_number("footprint", self.footprint, above=0)
        if self.persistence is not None:
            real_number("persistence", self.persistence, above=0)
        real_number("cell_diameter", self.cell_diameter, above=0)
        if np.shape(self.cell_at) != (3,):
            raise ValueError(f"cell_at must be (z, y, x), not {self.cell_at!r}")
        for coordinate in self.cell_at:
            real_number("cell_at", coordinate)
        real_number("neuropil", self.neuropil, at_least=0)
        real_number("surface", self.surface, at_least=0)
        real_number("bleaching_per_second", self.bleaching_per_second, at_least=0, below=1)

    @property
    def has_depth(self) -> bool:
        return self.kind in _DEEP_KINDS

    @property
    def wavelength(self) -> float:
        return 0.92 if self.has_depth else WAVELENGTH

    @property
    def numerical_aperture(self) -> float:
        return 0.8 if self.has_depth else NUMERICAL_APERTURE

    @property
    def reach(self) -> float:
        """How far the galvos reach from the axis."""
        return TISSUE_RANGE if self.has_depth else SCAN_RANGE


class Specimen:
    """The dye of a `Sample`, as seen through a window of `side` pixels that moves with the beam.

    Attributes
    ----------
    dye
        The density over the whole sample, from 0 to 1, with the axis in the middle.
    pixel
        Its pitch in micrometres.
    beads
        The (y, x) of each bead in micrometres.
    """

    def __init__(self, sample: Sample, side: int, pixel: float, rng: np.random.Generator) -> None:
        self.pixel = pixel
        self._side = side
        self._middle = math.ceil(SCAN_RANGE / pixel) + side // 2 + 2
        self.beads = _place_beads(sample, self._middle * pixel, rng)
        self.dye = np.full((2 * self._middle + 1,) * 2, sample.kind == "layer", np.float32)
        radius = sample.bead_diameter / 2 / pixel + _ROUNDING
        index = np.arange(len(self.dye))
        for centre in self.beads / pixel + self._middle:
            rows, columns = (index[np.abs(index - middle) <= radius] for middle in centre)
            inside = np.hypot(rows[:, None] - centre[0], columns - centre[1]) <= radius
            self.dye[np.ix_(rows, columns)] += inside
        self._fresh = self.dye.copy()
        self.aim(0, 0)

    def aim(self, y: float, x: float) -> None:
        self._corner = np.array([y, x]) / self.pixel + self._middle - self._side // 2
        self._seen = self._window(self.dye)

    def emission(self, excitation: NDArray[Any]) -> float:
        """The sum of `excitation` times dye."""
        return float((excitation * self._seen).sum(dtype=float))

    def bleach(self, exposure: NDArray[Any]) -> None:
        """Leave exp(-`exposure`) of the dye in the window."""
        for weight, window in self._neighbours():
            self.dye[window] *= np.exp(-weight * exposure)
        self._seen = self._window(self.dye)

    def bleached(self, excitation: NDArray[Any]) -> float:
        """The share of the emission under `excitation` that bleaching has taken."""
        fresh = float((excitation * self._window(self._fresh)).sum(dtype=float))
        return 1 - self.emission(excitation) / fresh if fresh else 0.0

    def _window(self, image: NDArray[Any]) -> Any:
        return sum(weight * image[window] for weight, window in self._neighbours())

    def _neighbours(self) -> Iterator[tuple[float, tuple[slice, slice]]]:
        """The whole-pixel windows around the true one, with their bilinear weights."""
        for step in itertools.product((0, 1), repeat=2):
            top, left = corner = np.floor(self._corner).astype(int) + step
            if weight := float(np.prod(1 - np.abs(corner - self._corner))):
                yield weight, (slice(top, top + self._side), slice(left, left + self._side))


def _place_beads(sample: Sample, reach: float, rng: np.random.Generator) -> NDArray[np.float64]:
    if sample.kind != "beads":
        return np.zeros((int(sample.kind == "bead"), 2))
    last = int(reach / sample.bead_spacing)
    cells = np.mgrid[-last : last + 1, -last : last + 1].reshape(2, -1).T
    play = (sample.bead_spacing - sample.bead_diameter) / 2
    jitter = rng.uniform(-play, play, cells.shape) * cells.any(axis=1, keepdims=True)
    places: NDArray[np.float64] = cells * sample.bead_spacing + jitter
    return places
