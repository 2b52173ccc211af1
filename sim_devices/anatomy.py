"""The shapes of a tissue's dye: neuropil, somata with dark nuclei, dendrites and vessels."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .specimen import TISSUE_DEPTH, TISSUE_RANGE, Sample

# Lengths are in micrometres, and densities relative to the cytoplasm of the brightest cell.
_MARGIN = 20.0
_SOMA_SPACING = 26.0
_NUCLEUS_SHARE = 0.55
_NUCLEUS_DENSITY = 0.25
_DENDRITES_OF_A_CELL = 4
_DENDRITE_RADIUS = 0.6
_DENDRITE_STEP = 10.0
_BOUTON_RADIUS = 0.9
_BOUTON_SPACING = 17.0
_NUM_VESSELS = 14
_VESSEL_RADIUS = 2.5
_VESSEL_STEP = 30.0
_EDGE = 0.3


class Anatomy:
    """Rods with round ends, each of one density, drawn over the neuropil in their order.

    Attributes
    ----------
    somata, boutons
        The (z, y, x) of their centres in micrometres.
    """

    def __init__(self, sample: Sample, rng: np.random.Generator) -> None:
        self._background = 1.0 if sample.kind == "volume" else sample.neuropil
        self._rods = np.zeros((0, 8))
        self.somata = np.zeros((0, 3))
        self.boutons = np.zeros((0, 3))
        if sample.kind == "cell":
            self.somata = np.array([sample.cell_at], float)
            self._add(self.somata, self.somata, sample.cell_diameter / 2, 1.0)
        elif sample.kind == "neurons":
            self._grow_neurons(sample, rng)
        ends = self._rods[:, :6].reshape(-1, 2, 3)
        self._lows = ends.min(axis=1) - self._rods[:, 6:7] - _EDGE
        self._highs = ends.max(axis=1) + self._rods[:, 6:7] + _EDGE

    def density(self, *axes: NDArray[Any]) -> NDArray[np.float32]:
        """The dye on the grid of these rising z, y and x."""
        dye = np.full([len(axis) for axis in axes], self._background, np.float32)
        first = [axis[0] for axis in axes]
        last = [axis[-1] for axis in axes]
        for number in np.flatnonzero(((self._lows < last) & (self._highs > first)).all(axis=1)):
            bounds = zip(axes, self._lows[number], self._highs[number], strict=True)
            box = tuple(slice(*np.searchsorted(axis, (low, high))) for axis, low, high in bounds)
            start, end, (radius, density) = np.split(self._rods[number], (3, 6))
            points = np.ix_(*(axes[n][box[n]] - start[n] for n in range(3)))
            cover = np.clip((radius - _distance(points, end - start)) / _EDGE + 0.5, 0, 1)
            dye[box] += cover * (density - dye[box])
        return dye

    def _grow_neurons(self, sample: Sample, rng: np.random.Generator) -> None:
        radius = sample.cell_diameter / 2
        spacing = max(_SOMA_SPACING, 2 * sample.cell_diameter)
        self.somata = _scatter(spacing, (spacing - 2 * radius) / 2, rng) + sample.cell_at
        brightness = rng.uniform(0.5, 1, len(self.somata))
        brightness[len(brightness) // 2] = 1
        self.boutons = _scatter(_BOUTON_SPACING, _BOUTON_SPACING / 2, rng) + _BOUTON_SPACING / 2

        roots = np.repeat(self.somata, _DENDRITES_OF_A_CELL, axis=0)
        for start, end in _wander(roots, _DENDRITE_STEP, 4, rng):
            self._add(start, end, _DENDRITE_RADIUS, np.repeat(brightness, _DENDRITES_OF_A_CELL))
        self._add(self.boutons, self.boutons, _BOUTON_RADIUS, rng.uniform(1, 2, len(self.boutons)))
        sources = rng.uniform(-1, 1, (_NUM_VESSELS, 3)) * (TISSUE_DEPTH, TISSUE_RANGE, TISSUE_RANGE)
        for start, end in _wander(sources, _VESSEL_STEP, 8, rng):
            self._add(start, end, _VESSEL_RADIUS, 0.0)
        self._add(self.somata, self.somata, radius, brightness)
        self._add(self.somata, self.somata, _NUCLEUS_SHARE * radius, _NUCLEUS_DENSITY * brightness)

    def _add(self, starts: NDArray[Any], ends: NDArray[Any], radius: float, density: Any) -> None:
        each = np.ones(len(starts))
        rods = np.column_stack([starts, ends, radius * each, density * each])
        self._rods = np.concatenate([self._rods, rods])


def _scatter(spacing: float, play: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """One point near each node of a cubic lattice. The middle one is at the origin."""
    deep = math.ceil((TISSUE_DEPTH + _MARGIN) / spacing)
    wide = math.ceil((TISSUE_RANGE + _MARGIN) / spacing)
    nodes = np.mgrid[-deep : deep + 1, -wide : wide + 1, -wide : wide + 1].reshape(3, -1).T
    jitter = rng.uniform(-play, play, nodes.shape) * nodes.any(axis=1, keepdims=True)
    # Each column has a height of its own, so that no plane is empty.
    heights = rng.uniform(-spacing / 2, spacing / 2, (2 * wide + 1,) * 2)
    heights[0, 0] = 0
    jitter[:, 0] += heights[nodes[:, 1], nodes[:, 2]]
    points: NDArray[np.float64] = nodes * spacing + jitter
    return points


def _wander(
    starts: NDArray[Any], step: float, num_steps: int, rng: np.random.Generator
) -> list[tuple[NDArray[Any], NDArray[Any]]]:
    """The segments of gently bending paths, which run mostly sideways."""
    flat = np.array([0.25, 1, 1])
    heading = rng.normal(size=starts.shape) * flat
    segments = []
    for _ in range(num_steps):
        heading /= np.linalg.norm(heading, axis=1, keepdims=True)
        ends = starts + step * heading
        segments.append((starts, ends))
        starts = ends
        heading = heading + 0.35 * rng.normal(size=starts.shape) * flat
    return segments


def _distance(points: tuple[NDArray[Any], ...], end: NDArray[Any]) -> Any:
    """From each point of an open grid to the line between the origin and `end`."""
    along: Any = 0.0
    if end.any():
        along = np.clip(sum(points[n] * end[n] for n in range(3)) / (end @ end), 0, 1)
    return np.sqrt(sum((points[n] - along * end[n]) ** 2 for n in range(3)))
