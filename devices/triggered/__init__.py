"""Hardware-timed rigs: a panel that plays batches of frames, and a board that gates detectors."""

from .checking import check_frame_order
from .detectors import GatedPhotodiode, GatedPMT
from .protocols import Board, FrameTimes, Gate, PlayBatch
from .slm import TriggeredSLM

__all__ = [
    "Board",
    "FrameTimes",
    "Gate",
    "GatedPMT",
    "GatedPhotodiode",
    "PlayBatch",
    "TriggeredSLM",
    "check_frame_order",
]
