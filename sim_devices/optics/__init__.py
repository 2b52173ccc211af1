"""Scalar wave optics, in NumPy and SciPy alone."""

from .masks import letter_r, random_blocks
from .media import (
    FluctuatingMedium,
    TwoComponentMedium,
    fluctuating_medium,
    random_medium,
    thick_medium,
    thin_medium,
)
from .propagation import PAPER_GRID, Grid
from .relay import Relay
from .screen import Decorrelation, ScreenSystem, smooth_screen, white_screen
from .system import System
from .volume import VolumeSystem

__all__ = [
    "PAPER_GRID",
    "Decorrelation",
    "FluctuatingMedium",
    "Grid",
    "Relay",
    "ScreenSystem",
    "System",
    "TwoComponentMedium",
    "VolumeSystem",
    "fluctuating_medium",
    "letter_r",
    "random_blocks",
    "random_medium",
    "smooth_screen",
    "thick_medium",
    "thin_medium",
    "white_screen",
]
