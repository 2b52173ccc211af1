"""The planes of a stack, and the depths at which it is corrected."""

from typing import Any

import numpy as np

from ..checks import real_number, whole_number

_MAX_PLANES = 4096
_USUAL_DEPTHS = 3


def check_planes(planes: Any) -> list[float]:
    """Evenly spaced, since ImageJ knows only one spacing."""
    depths = _numbers("planes", planes)
    steps = np.diff(depths)
    if len(steps) and not (steps[0] and np.allclose(steps, steps.mean(), rtol=1e-3, atol=0)):
        raise ValueError("planes must be evenly spaced, as numpy.linspace gives them")
    return depths


def correction_depths(correct_at: Any, planes: list[float]) -> list[float]:
    """In the direction of `planes`. A count puts one in the middle of each equal part."""
    if correct_at is None:
        correct_at = min(_USUAL_DEPTHS, len(planes))
    if np.ndim(correct_at) == 0:
        count = whole_number("correct_at", correct_at, 1, len(planes))
        return [planes[(2 * part + 1) * len(planes) // (2 * count)] for part in range(count)]
    return sorted(set(_numbers("correct_at", correct_at)), reverse=planes[-1] < planes[0])


def _numbers(name: str, values: Any) -> list[float]:
    if np.ndim(values) != 1 or not 1 <= len(values) <= _MAX_PLANES:
        raise ValueError(f"{name} must be a list of 1 to {_MAX_PLANES} positions of the focus")
    return [real_number(name, value) for value in values]
