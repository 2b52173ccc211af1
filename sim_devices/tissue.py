"""Dye in a volume, which is drawn block by block where the beam comes, and which bleaches."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .anatomy import Anatomy

_BLOCK = np.array([9, 64, 64])
_Box = tuple[slice, ...]


class Tissue:
    """The dye of an `Anatomy`, as seen through a window of `shape` voxels that moves with the beam.

    Attributes
    ----------
    anatomy
        The shapes, with the places of the somata and boutons.
    voxel
        The (z, y, x) pitch in micrometres. Voxel (0, 0, 0) lies at the origin.
    """

    def __init__(self, anatomy: Anatomy, shape: tuple[int, ...], voxel: NDArray[Any]) -> None:
        self.anatomy = anatomy
        self.voxel = voxel
        self._shape = np.array(shape)
        # Each holds the dye as it is, and as it was before any bleaching.
        self._blocks: dict[tuple[int, ...], NDArray[np.float32]] = {}
        self._corner = -(self._shape // 2)
        self._seen, self._fresh = self._gather(self._corner, self._shape)

    def aim(self, place: NDArray[Any]) -> NDArray[np.float64]:
        """Centre the window on the voxel nearest to `place`, and return the rest of the way."""
        middle = np.round(place / self.voxel).astype(int)
        corner = middle - self._shape // 2
        if (corner != self._corner).any():
            self._put_back()
            self._corner = corner
            self._seen, self._fresh = self._gather(corner, self._shape)
        rest: NDArray[np.float64] = place - middle * self.voxel
        return rest

    def emission(self, excitation: NDArray[Any]) -> float:
        """The sum of `excitation` times dye."""
        return _overlap(excitation, self._seen)

    def bleach(self, exposure: NDArray[Any]) -> None:
        """Leave exp(-`exposure`) of the dye in the window."""
        self._seen *= np.exp(-exposure)

    def bleached(self, excitation: NDArray[Any]) -> float:
        """The share of the emission under `excitation` that bleaching has taken."""
        fresh = _overlap(excitation, self._fresh)
        return 1 - self.emission(excitation) / fresh if fresh else 0.0

    def region(self, corner: NDArray[Any], shape: NDArray[Any]) -> NDArray[np.float32]:
        """The dye in a box of voxels, as it is now."""
        self._put_back()
        dye: NDArray[np.float32] = self._gather(corner, shape)[0]
        return dye

    def fade(self, corner: NDArray[Any], shape: NDArray[Any], shares: NDArray[Any]) -> None:
        """Leave one of `shares` of the dye in each plane of a box of voxels."""
        self._put_back()
        for block, in_block, in_box in self._pieces(corner, shape):
            block[0][in_block] *= shares[in_box[0], None, None]
        self._seen, self._fresh = self._gather(self._corner, self._shape)

    def _gather(self, corner: NDArray[Any], shape: NDArray[Any]) -> Any:
        both = np.empty((2, *shape), np.float32)
        for block, in_block, in_box in self._pieces(corner, shape):
            both[:, *in_box] = block[:, *in_block]
        return both

    def _put_back(self) -> None:
        for block, in_block, in_box in self._pieces(self._corner, self._shape):
            block[0][in_block] = self._seen[in_box]

    def _pieces(
        self, corner: NDArray[Any], shape: NDArray[Any]
    ) -> Iterator[tuple[NDArray[np.float32], _Box, _Box]]:
        """Each block that a box touches, and their overlap as it lies in each of the two."""
        spans = map(range, corner // _BLOCK, (corner + shape - 1) // _BLOCK + 1)
        for key in itertools.product(*spans):
            origin = key * _BLOCK
            if key not in self._blocks:
                axes = ((origin[n] + np.arange(_BLOCK[n])) * self.voxel[n] for n in range(3))
                self._blocks[key] = np.stack([self.anatomy.density(*axes)] * 2)
            low = np.maximum(corner, origin)
            high = np.minimum(corner + shape, origin + _BLOCK)
            in_block = tuple(map(slice, low - origin, high - origin))
            yield self._blocks[key], in_block, tuple(map(slice, low - corner, high - corner))


def _overlap(excitation: NDArray[Any], dye: NDArray[Any]) -> float:
    # Not BLAS, whose threads crawl when the other cores are busy.
    return float(np.einsum("zyx,zyx->zy", excitation, dye).sum(dtype=float))
