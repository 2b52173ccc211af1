"""C-DASH scatter compensation for multi-photon microscopes, native to Bluesky."""

from ._version import __version__
from .acquisition.reader import CorrectionError
from .algorithm import PhaseMap, Wavefront, Zernike
from .calibration import Calibration, CalibrationError, load_calibration, read_calibration
from .correction import Correction, Outcome
from .correction.labelled import to_xarray
from .correction.replay import load_correction, replay
from .diagnosis import Checkup, load_checkup
from .engine import run_engine
from .hdf5 import write_hdf5
from .imaging import ImageStack, ScanImage, find_guide_stars, load_image, write_tiff
from .plans import (
    apply_calibration,
    apply_correction,
    calibrate,
    cdash,
    check_microscope,
    correct_patches,
    correct_stack,
    dash,
    resume_correction,
    scan_image,
    track_correction,
)
from .storage import ReplayError, Store, StoreError, open_store

__all__ = [
    "Calibration",
    "CalibrationError",
    "Checkup",
    "Correction",
    "CorrectionError",
    "ImageStack",
    "Outcome",
    "PhaseMap",
    "ReplayError",
    "ScanImage",
    "Store",
    "StoreError",
    "Wavefront",
    "Zernike",
    "__version__",
    "apply_calibration",
    "apply_correction",
    "calibrate",
    "cdash",
    "check_microscope",
    "correct_patches",
    "correct_stack",
    "dash",
    "find_guide_stars",
    "load_calibration",
    "load_checkup",
    "load_correction",
    "load_image",
    "open_store",
    "read_calibration",
    "replay",
    "resume_correction",
    "run_engine",
    "scan_image",
    "to_xarray",
    "track_correction",
    "write_hdf5",
    "write_tiff",
]
