"""C-DASH scatter compensation for multi-photon microscopes, native to Bluesky."""

from ._version import __version__
from .algorithm import Wavefront
from .correction import Correction
from .outcome import CorrectionError, Outcome
from .plans import apply_correction, cdash, dash, resume_correction
from .storage import ReplayError, Store, StoreError, load_correction, open_store, replay

__all__ = [
    "Correction",
    "CorrectionError",
    "Outcome",
    "ReplayError",
    "Store",
    "StoreError",
    "Wavefront",
    "__version__",
    "apply_correction",
    "cdash",
    "dash",
    "load_correction",
    "open_store",
    "replay",
    "resume_correction",
]
