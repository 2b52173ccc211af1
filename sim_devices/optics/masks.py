"""Obstacles, as boolean images that are True where the obstacle is."""

import numpy as np
from numpy.typing import NDArray

_STROKE = 0.2


def letter_r(grid: int, height: float) -> NDArray[np.bool_]:
    """A bold, upright "R" of `height` samples in the middle of `grid` x `grid`."""
    position = (np.arange(grid) - (grid - 1) / 2) / height
    y, x = position[:, None] + 0.5, position + 0.4
    stem = (x >= 0) & (x <= _STROKE)
    from_bowl_centre = np.hypot(np.maximum(x - 0.42, 0), y - 0.3)
    bowl = (x >= 0) & (from_bowl_centre <= 0.3) & (from_bowl_centre >= 0.3 - _STROKE)
    leg = (y >= 0.5) & (np.abs(x - 0.38 - 0.6 * (y - 0.5)) <= 0.6 * _STROKE)
    letter: NDArray[np.bool_] = (stem | bowl | leg) & (y >= 0) & (y <= 1)
    return letter


def random_blocks(grid: int, blocks: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Half of `blocks` x `blocks` squares, chosen at random."""
    chosen = rng.permutation(blocks**2).reshape(blocks, blocks) < blocks**2 / 2
    block = np.arange(grid) * blocks // grid
    return chosen[block[:, None], block]
