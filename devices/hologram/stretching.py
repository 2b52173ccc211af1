"""Square images of the pupil on a rectangular pattern, where the pupil is an ellipse."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def squeezed(square: NDArray[Any], shape: tuple[int, int], *, wraps: bool = False) -> NDArray[Any]:
    """`square`, whose side is the longer of `shape`, on `shape` pixels. A phase `wraps`."""
    if square.shape == shape:
        return square
    axis, side = int(np.argmin(shape)), len(square)
    position = (np.arange(shape[axis]) + 0.5) * side / shape[axis] - 0.5
    below = position.astype(int)
    first = square.take(below, axis)
    rise = square.take(below + 1, axis) - first
    if wraps:
        rise = (rise + np.pi) % (2 * np.pi) - np.pi
    result: NDArray[Any] = first + np.expand_dims(position - below, 1 - axis) * rise
    return np.ascontiguousarray(result, square.dtype)
