"""Every Bluesky plan. Each lives with its feature."""

from ..calibration.apply import apply_calibration
from ..calibration.plans import calibrate
from ..correction.apply import apply_correction
from ..correction.plans import cdash, dash, resume_correction
from ..correction.tracking import track_correction
from ..diagnosis.plans import check_microscope
from ..imaging.patches import correct_patches
from ..imaging.plans import scan_image
from ..imaging.stack import correct_stack

__all__ = [
    "apply_calibration",
    "apply_correction",
    "calibrate",
    "cdash",
    "check_microscope",
    "correct_patches",
    "correct_stack",
    "dash",
    "resume_correction",
    "scan_image",
    "track_correction",
]
