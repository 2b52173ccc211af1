"""Detectors on a board that a panel's pulses can gate."""

from functools import partial
from typing import Any

from cdash_plans.checks import real_number

from ..detectors import SoftPhotodiode, SoftPMT
from .protocols import Board


class GatedPMT(SoftPMT):
    """A `SoftPMT` on one `channel` of a `board`. When triggered, it reads without a pulse."""

    def __init__(self, board: Board, channel: str, *, dwell: float, **options: Any) -> None:
        super().__init__(_reader(board, channel, dwell), dwell=dwell, **options)
        self.board, self.channel = board, channel


class GatedPhotodiode(SoftPhotodiode):
    """A `SoftPhotodiode` on one `channel` of a `board`."""

    def __init__(self, board: Board, channel: str, *, dwell: float, **options: Any) -> None:
        super().__init__(_reader(board, channel, dwell), dwell=dwell, **options)
        self.board, self.channel = board, channel


GatedDetector = GatedPMT | GatedPhotodiode


def require_board(board: object) -> None:
    if not isinstance(board, Board):
        raise TypeError(
            "board must have channels, lag, now, arm, gates and read, "
            f"which a {type(board).__name__} lacks"
        )


def _reader(board: Board, channel: str, dwell: float) -> "partial[float]":
    require_board(board)
    if channel not in board.channels:
        raise ValueError(f"channel must be one of {tuple(board.channels)}, not {channel!r}")
    real_number("a gated detector's dwell", dwell, above=0)
    return partial(board.read, channel)
