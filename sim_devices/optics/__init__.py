"""Scalar wave optics, in NumPy and SciPy alone."""

from .relay import Relay
from .screen import Decorrelation, ScreenSystem, smooth_screen, white_screen
from .system import System

__all__ = ["Decorrelation", "Relay", "ScreenSystem", "System", "smooth_screen", "white_screen"]
