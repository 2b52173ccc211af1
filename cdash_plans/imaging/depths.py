"""The planes of a stack, and the depths at which it is corrected."""

from typing import Any

import numpy as np

from ..checks import length_of, real_number, whole_number

_MAX_PLANES = 4096
_USUAL_DEPTHS = 3
# A stack is held in memory, where this many take 2 GB.
_MAX_VOXELS = 2**28


def check_planes(planes: Any) -> list[float]:
    """Evenly spaced, since ImageJ knows only one spacing."""
    depths = _numbers("planes", planes)
    steps = np.diff(depths)
    if len(steps) and not (steps[0] and np.allclose(steps, steps.mean(), rtol=1e-3, atol=0)):
        raise ValueError("planes must be evenly spaced, as numpy.linspace gives them")
    return depths


def check_stack_size(num_planes: int, shape: tuple[int, int]) -> None:
    """Refuse a stack that is too large to hold in memory."""
    rows, columns = shape
    if num_planes * rows * columns > _MAX_VOXELS:
        raise ValueError(
            f"{num_planes} planes of {rows}x{columns} pixels are more than the {_MAX_VOXELS:,} "
            "voxels that a stack may have: take fewer planes, or raise pixel_size"
        )


def correction_depths(correct_at: Any, planes: list[float]) -> list[float]:
    """In the direction of `planes`. A count puts one in the middle of each equal part."""
    if correct_at is None:
        correct_at = min(_USUAL_DEPTHS, len(planes))
    if length_of(correct_at) is None:
        count = whole_number("correct_at", correct_at, 1, len(planes))
        return [planes[(2 * part + 1) * len(planes) // (2 * count)] for part in range(count)]
    return sorted(set(_numbers("correct_at", correct_at)), reverse=planes[-1] < planes[0])


def _numbers(name: str, values: Any) -> list[float]:
    if not 1 <= (length_of(values) or 0) <= _MAX_PLANES:
        raise ValueError(f"{name} must be a list of 1 to {_MAX_PLANES} positions of the focus")
    return [real_number(name, value) for value in values]
