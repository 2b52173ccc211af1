"""Calibrations: the frames that they show, the analyses of their readings, and their results."""

from .result import Calibration, CalibrationError, load_calibration, read_calibration

__all__ = ["Calibration", "CalibrationError", "load_calibration", "read_calibration"]
