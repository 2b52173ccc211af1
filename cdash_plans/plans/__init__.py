"""Bluesky plans. They ask of a device only what Bluesky's protocols name."""

from .calibrating import calibrate
from .checking import check_microscope
from .correcting import apply_correction, cdash, dash, resume_correction
from .loading import apply_calibration
from .scanning import correct_patches, scan_image
from .tracking import track_correction

__all__ = [
    "apply_calibration",
    "apply_correction",
    "calibrate",
    "cdash",
    "check_microscope",
    "correct_patches",
    "dash",
    "resume_correction",
    "scan_image",
    "track_correction",
]
