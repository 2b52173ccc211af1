"""Plane-wave test modes. A mode is two integers; its image is a product of two vectors."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import MAX_MODES, whole_number


@lru_cache(maxsize=16)
def mode_frequencies(num_modes: int, pattern_size: int | None = None) -> NDArray[np.int64]:
    """The first `num_modes` plane waves by increasing spatial frequency, piston first.

    Returns
    -------
    One (row, column) pair a mode, in cycles across the pattern. With `pattern_size`, waves that
    would alias on that grid are left out, so 256 modes on 16x16 pixels are a complete basis.
    """
    num_modes = whole_number("num_modes", num_modes, 1, MAX_MODES)
    reach = math.isqrt(num_modes) + 1
    low, high = -reach, reach
    if pattern_size is not None:
        if num_modes > pattern_size**2:
            raise ValueError(
                f"num_modes is {num_modes}, but a pattern of {pattern_size}x{pattern_size} "
                f"pixels holds only {pattern_size**2} modes"
            )
        low, high = max(low, -(pattern_size // 2)), min(high, (pattern_size - 1) // 2)
    rows, columns = np.mgrid[low : high + 1, low : high + 1].reshape(2, -1).astype(np.int64)
    # Stored weights are indexed by this order, so ties are broken in integers.
    order = np.lexsort((columns, rows, rows**2 + columns**2))[:num_modes]
    frequencies = np.stack([rows[order], columns[order]], axis=1)
    frequencies.flags.writeable = False
    return frequencies


def axis_wave(cycles: ArrayLike, size: int) -> NDArray[np.complex128]:
    """Plane waves along one axis of the pattern, as an array of shape (*cycles.shape, size).

    The phase is zero at the pattern's centre, so weights mean the same at every `size`.
    """
    position = (np.arange(size) - (size - 1) / 2) / size
    return np.exp(2j * np.pi * np.multiply.outer(cycles, position))


@lru_cache(maxsize=16)
def axis_waves(reach: int, size: int) -> NDArray[np.complex128]:
    """`axis_wave` for -reach ... reach cycles."""
    waves = axis_wave(np.arange(-reach, reach + 1), size)
    waves.flags.writeable = False
    return waves
