"""An SLM that plays batches of frames on a clock of its own."""

import logging
import time
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from ophyd import Component, Signal

from cdash_plans.checks import whole_number

from ..base import seconds
from ..driver import CallStatus, require_function, sleep_until
from ..hologram.encoder import Frame, Target
from ..slm import SoftSLM
from .acquisition import BatchAcquisition
from .detectors import GatedDetector, require_board
from .frames import BatchEncoder
from .protocols import Board, FrameTimes, PlayBatch

logger = logging.getLogger(__name__)

_SHOWING_TRIES = 3


class TriggeredSLM(SoftSLM):
    """A `SoftSLM` whose panel takes a batch of frames, and sends a pulse as each one appears.

    With detectors on the same `board`, plans measure whole batches. `set` plays a batch of one.

    Parameters
    ----------
    play_batch
        See `PlayBatch`. Between batches the panel must go on showing frames of the last one.
    board
        Hears the pulses.
    frame_period
        The seconds for which the panel holds each frame, at least.
    gate_delay
        Seconds from a pulse until the light has changed. It is also the default `settle_time`.
    batch_size
        The most frames that `play_batch` takes.
    batches_ahead
        How many batches may be sent and not yet read. Each delays the response to a saturation.
    **options
        Those of `SoftSLM`.

    Attributes
    ----------
    repeated_batches
        Counts the batches that were measured again, because their pulses did not fit.
    """

    frame_period = seconds(above=0)
    gate_delay = seconds(at_least=0)
    batch_size = Component(Signal, value=0, kind="config")
    repeated_batches = Component(Signal, value=0, kind="omitted")

    def __init__(
        self,
        play_batch: PlayBatch,
        shape: tuple[int, int],
        *,
        board: Board,
        frame_period: float,
        gate_delay: float,
        batch_size: int = 24,
        batches_ahead: int = 2,
        name: str = "slm",
        **options: Any,
    ) -> None:
        require_function("play_batch", play_batch)
        require_board(board)
        super().__init__(self._show, shape, name=name, **options)
        self.frame_period.put(frame_period)
        self.gate_delay.put(gate_delay)
        self.settle_time.put(options.get("settle_time", gate_delay))
        self.batch_size.put(whole_number("batch_size", batch_size, 1))
        for fixed in (self.frame_period, self.batch_size):
            fixed._metadata["write_access"] = False
        self.board = board
        self.batches_ahead = whole_number("batches_ahead", batches_ahead, 1)
        self._play_batch = play_batch
        self._tells_times, self._began = False, 0.0
        self._batches = BatchEncoder(self.encoding, batch_size)
        self._acquisitions: weakref.WeakSet[BatchAcquisition] = weakref.WeakSet()

    def set(self, value: Target) -> CallStatus:
        """Show `value`, in place of any batches that are not sent yet."""
        self.check_value(value)
        for acquisition in list(self._acquisitions):
            acquisition.stop()
        return super().set(value)

    def acquisition_for(self, detectors: Sequence[Any]) -> Any:
        """Batches if the detectors can be gated, and else frame by frame."""
        if obstacle := self.obstacle_to_gating(detectors):
            logger.warning("%s, so frames are timed in software.", obstacle)
            return None
        acquisition = BatchAcquisition(self, detectors)
        self._acquisitions.add(acquisition)
        return acquisition

    def obstacle_to_gating(self, detectors: Sequence[Any]) -> str | None:
        delay, period = self.gate_delay.get(), self.frame_period.get()
        for detector in detectors:
            if not (isinstance(detector, GatedDetector) and detector.board is self.board):
                return f"{detector.name} is not gated by the board of {self.name}"
            if not 0 < (dwell := detector.dwell.get()) <= period - delay + 1e-9:
                return (
                    f"{detector.name}'s dwell of {dwell * 1e3:g} ms does not fit between the gate "
                    f"delay of {delay * 1e3:g} ms and the next frame at {period * 1e3:.3g} ms"
                )
        return f"{self.name} has a frame_lag" if self.frame_lag.get() else None

    def play(self, targets: Sequence[Target], wanted: Callable[[], bool]) -> FrameTimes | None:
        """Send one batch, if it is still `wanted` once it is encoded. Only within `in_turn`."""
        if self._batches.encoding is not self.encoding:
            self._batches = BatchEncoder(self.encoding, self.batch_size.get())
        frames = self._batches.encode(targets)
        if not wanted():
            return None
        if not self._tells_times:
            self._began = self.board.now()
        times = self._play_batch(frames)
        self._tells_times = times is not None
        if times is None:
            windows = [(self._began, self.board.now() + self.board.lag)] * len(targets)
            # The last gate must close, and a pulse of the next batch must not pass for ours.
            sleep_until(time.perf_counter() + self.frame_period.get() + 2 * self.board.lag)
        last = frames[-1].copy()
        last.flags.writeable = False
        self.note_shown(targets, last)
        return times or (lambda: windows)

    def in_turn(self, action: Callable[[], object]) -> CallStatus:
        """Run `action`, which plays a batch, on the panel's thread."""
        return self.on_driver_thread(action, self.longest_wait)

    @property
    def longest_wait(self) -> float:
        """Seconds that the batches which may be under way take together."""
        return float((1 + self.batches_ahead) * self.batch_size.get() * self.frame_period.get())

    def _show(self, frame: Frame) -> None:
        for _ in range(_SHOWING_TRIES):
            if (times := self._play_batch(frame[None])) is None:
                return
            if windows := times():
                while (remaining := windows[0][1] - self.board.now()) > 0:
                    time.sleep(remaining)
                return
        raise RuntimeError("the frame was sent, but the panel does not tell when it appears")
