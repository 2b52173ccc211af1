"""Scalar wave optics, in NumPy and SciPy alone."""

from .relay import Relay
from .screen import ScreenSystem, smooth_screen

__all__ = ["Relay", "ScreenSystem", "smooth_screen"]
