"""Patches that overlap, and the one image that they are blended into."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import whole_number
from ..scanning.comparison import find_shift, overlap
from ..scanning.raster import Window, pair

# Along each side. Every patch costs a whole correction.
_MAX_PATCHES = 32
# By this share of its side, a patch's tile reaches into each neighbour.
_MARGIN = 0.15
# The weight of a tile where it was taken, which fills what the shifted tiles leave open.
_LAST_RESORT = 1e-9


def cut_into_patches(shape: tuple[int, int], counts: Any) -> dict[tuple[int, int], Window]:
    """The window of each (row, column) of patches, from the middle outwards."""
    numbers = [
        whole_number("patches", count, 1, min(side, _MAX_PATCHES))
        for count, side in zip(pair("patches", counts), shape, strict=True)
    ]
    rows, columns = (
        np.linspace(0, side, number + 1).round().astype(int).tolist()
        for side, number in zip(shape, numbers, strict=True)
    )
    middle = (np.array(numbers) - 1) / 2
    order = sorted(np.ndindex(*numbers), key=lambda patch: np.hypot(*(patch - middle)))
    return {
        (row, column): (slice(*rows[row : row + 2]), slice(*columns[column : column + 2]))
        for row, column in order
    }


def tile_around(patch: Window, shape: tuple[int, int], counts: list[int]) -> Window:
    """The window in which a patch is imaged. All have one size, and lie within the image."""
    spans = []
    for part, side, count in zip(patch, shape, counts, strict=True):
        length = min(math.ceil(side / count) + 2 * math.ceil(_MARGIN * side / count), side)
        start = min(max((part.start + part.stop - length) // 2, 0), side - length)
        spans.append(slice(start, start + length))
    return spans[0], spans[1]


def blend(
    reference: NDArray[np.float64], tiles: Iterable[tuple[int, int, NDArray[np.float64]]]
) -> NDArray[np.float64]:
    """One image from (top, left, tile), each moved by whole pixels to match `reference`.

    Where tiles overlap, each fades out towards its edge. Pixels in no tile are NaN.
    """
    total = np.zeros(reference.shape)
    weights = np.zeros(reference.shape)
    for top, left, tile in tiles:
        rows, columns = tile.shape
        window = slice(top, top + rows), slice(left, left + columns)
        known = np.isfinite(tile)
        # Squared, so that a tile at the image's edge, which overlaps more, yields to its neighbour.
        weight = known * np.outer(*map(_fading, window, reference.shape)) ** 2
        values = np.where(known, tile, 0)
        total[window] += _LAST_RESORT * weight * values
        weights[window] += _LAST_RESORT * weight
        shift = find_shift(reference[window], tile)
        here, there = overlap(tile.shape, (0, 0) if shift is None else shift.round())
        total[window][here] += (weight * values)[there]
        weights[window][here] += weight[there]
    blended: NDArray[np.float64] = np.full(reference.shape, math.nan)
    return np.divide(total, weights, out=blended, where=weights > 0)


def _fading(span: slice, side: int) -> NDArray[np.float64]:
    """The distance from the tile's nearest end that is not the image's own."""
    index = np.arange(span.start, span.stop, dtype=float)
    from_start = index - span.start + 1 if span.start else np.full(len(index), float(side))
    from_end = span.stop - index if span.stop < side else float(side)
    return np.minimum(from_start, from_end)
