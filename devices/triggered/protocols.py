"""What the drivers of a hardware-timed rig provide. All times are seconds on the board's clock."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from ..driver import CallStatus
from ..hologram.encoder import Frame

# The earliest and the latest time of one frame's pulse.
Window = tuple[float, float]


class Gate(NamedTuple):
    """The time of a pulse, and what each channel read in the gate that it opened."""

    time: float
    values: Mapping[str, float]


@runtime_checkable
class Board(Protocol):
    """Reads the detectors after each of the panel's pulses. Several threads call it at once."""

    @property
    def channels(self) -> Sequence[str]: ...

    @property
    def lag(self) -> float:
        """How far `now` may be behind."""

    def now(self) -> float: ...

    def arm(self, delay: float, dwells: Mapping[str, float]) -> None:
        """From now on, read each channel for its dwell, beginning `delay` after every pulse."""

    def gates(self, start: float, end: float) -> Sequence[Gate]:
        """Those of all pulses from `start` to `end`, in order. Wait until they have closed."""

    def read(self, channel: str, dwell: float) -> float:
        """One reading that begins now, without a pulse."""


class FrameTimes(Protocol):
    """Waits until it is known when the frames of one batch appear."""

    def __call__(self) -> Sequence[Window] | None:
        """A window for each frame, none overlapping the next. None if that cannot be told."""


class PlayBatch(Protocol):
    """Shows frames in turn, with a pulse for each, after any earlier batch."""

    def __call__(self, frames: Frame, /) -> FrameTimes | None:
        """`frames` is indexed by (frame, row, column), and is overwritten after the call.

        Either return None once the last frame has appeared, or return at any time with a
        function that says when they appear. Only then can batches follow without a gap.
        """


class BatchPanel(Protocol):
    """The parts of a `TriggeredSLM` that its acquisition drives."""

    name: str
    board: Board
    batches_ahead: int
    batch_size: Any
    frame_period: Any
    gate_delay: Any
    repeated_batches: Any
    timeout: Any

    @property
    def longest_wait(self) -> float: ...
    def check_value(self, value: Any) -> None: ...
    def obstacle_to_gating(self, detectors: Sequence[Any]) -> str | None: ...
    def play(self, targets: Sequence[Any], wanted: Callable[[], bool]) -> FrameTimes | None: ...
    def in_turn(self, action: Callable[[], object]) -> CallStatus: ...
