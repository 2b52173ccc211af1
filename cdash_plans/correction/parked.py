"""A correction at one place of a scanner."""

from functools import partial
from typing import Any

from bluesky.utils import MsgGenerator

from ..scanning.frame_scanner import connect_frame_scanner
from ..scanning.raster import place_of
from ..scanning.scanner import Place, Scanner
from .loop import CorrectionLoop
from .result import Correction
from .review import Reviewer


def connect_place(
    loop: CorrectionLoop, device: Any, at: Any
) -> MsgGenerator[tuple[Scanner, Place]]:
    """Check that the frame scanner reaches `at`, by default its middle. Nothing moves."""
    scanner = yield from connect_frame_scanner(loop.rig, loop.setup.settings.nonlinearity, device)
    place = scanner.origin if at is None else place_of("at", at)
    yield from scanner.check(place)
    return scanner, place


def correct_at(
    loop: CorrectionLoop, reviewer: Reviewer, place: Place, prefix: str = ""
) -> MsgGenerator[Correction]:
    """Park the reviewer's scanner at `place`, correct there, and have the result reviewed."""
    yield from reviewer.scanner.park(place)
    review = partial(reviewer.review, loop.setup, prefix, place)
    return (yield from loop.correct(review, reviewer.most_dose(loop.setup)))
