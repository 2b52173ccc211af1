"""Whole-panel images, which calibrations show in place of a wavefront.

They bypass clamp-and-adjust, so the power that they pass is the caller's concern.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, repr=False)
class GreyFrame:
    """Grey levels, written as they are."""

    grey: NDArray[np.integer[Any]]


@dataclass(frozen=True, eq=False, repr=False)
class PhaseFrame:
    """Phases in radians. The SLM adds its flatness map and applies its phase table."""

    phase: NDArray[np.floating[Any]]
