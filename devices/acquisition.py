"""The fast acquisition of soft devices: several frames and their readings for one message."""

import itertools
import threading
import time
from collections.abc import Sequence
from typing import Any

from bluesky.utils import MsgGenerator

from cdash_plans.acquisition.messages import Pending
from cdash_plans.algorithm import PhaseStep
from cdash_plans.protocols import EncodesAhead, FrameReadings, KnowsRange

from .driver import CallStatus, failure_of

# No further frame is begun after this many seconds, so that a plan soon has its say again.
_LONGEST_SERIES = 0.05
_MOST_FRAMES = 16


class SeriesStatus(CallStatus):
    """When it has succeeded, `series` holds what the detectors read under each frame."""

    def __init__(self, name: str) -> None:
        super().__init__(name, dict, 0)
        self.series: list[FrameReadings] = []


class SoftAcquisition:
    """Shows frames while the detectors are `in_range`, time remains and nobody stops it.

    Each stage starts from the thread on which the one before it ended, so the devices must be ours,
    which allow that. Their own timeouts apply.
    """

    parent = None
    # No frames: `reset_positions_wrapper` resets the SLM itself, and has nothing to do here.
    position = ()
    frames_ahead = 0

    def __init__(self, slm: Any, detectors: Sequence[Any], also_read: Sequence[Any] = ()) -> None:
        self.name = slm.name
        self._slm, self._detectors = slm, detectors
        self._read = [*detectors, *also_read]
        self._knows_range = all(isinstance(detector, KnowsRange) for detector in detectors)
        self._encoder = slm if isinstance(slm, EncodesAhead) else None
        self._lock = threading.Lock()
        self._going_on: SeriesStatus | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    def acquire(
        self, targets: Sequence[object], meanwhile: MsgGenerator[None]
    ) -> MsgGenerator[Sequence[FrameReadings]]:
        pending = Pending()
        several = tuple(targets[:_MOST_FRAMES]) if len(targets) > 1 else targets[0]
        status: SeriesStatus = yield from pending.set(self, several)
        yield from meanwhile
        yield from pending.wait()
        return status.series

    def anticipate(self, targets: Sequence[object]) -> None:
        # A panel that takes time to settle has its frames encoded meanwhile.
        steps = list(itertools.takewhile(lambda each: isinstance(each, PhaseStep), targets))
        if steps and self._encoder and not self._slm.settle_time.get():
            self._encoder.anticipate(steps)  # type: ignore[arg-type]

    def stop(self, *, success: bool = False) -> None:
        """The RunEngine calls this at a pause."""
        with self._lock:
            self._going_on = None

    def set(self, target: object) -> SeriesStatus:
        """Begin to acquire one target, or a tuple of them."""
        return self._begin(target if isinstance(target, tuple) else (target,))

    def _begin(self, targets: tuple[object, ...]) -> SeriesStatus:
        whole, deadline = SeriesStatus(self.name), time.perf_counter() + _LONGEST_SERIES
        if not targets:
            whole.finish()
            return whole
        with self._lock:
            self._going_on = whole
            shown = self._slm.set(targets[0])
        self._read_under(shown, whole, targets[1:], deadline)
        return whole

    def _readings(self) -> dict[str, Any]:
        return {key: item for device in self._read for key, item in device.read().items()}

    def _read_under(
        self, shown: CallStatus, whole: SeriesStatus, rest: tuple[object, ...], deadline: float
    ) -> None:
        waiting, counting = 1 + len(self._detectors), threading.Lock()

        def part_done(part: CallStatus) -> None:
            nonlocal waiting
            try:
                part.wait()
                with counting:
                    waiting -= 1
                    is_last = not waiting
                if is_last:
                    self._go_on(whole, rest, deadline)
            except Exception as error:
                whole.finish(error)

        def trigger(_: object) -> None:
            for detector in self._detectors:
                try:
                    if not whole.done:
                        detector.trigger().add_callback(part_done)
                except Exception as cause:
                    whole.finish(failure_of(detector.name, cause))

        shown.add_callback(part_done)
        shown.add_callback(trigger)

    def _go_on(self, whole: SeriesStatus, rest: tuple[object, ...], deadline: float) -> None:
        whole.series.append(self._readings())
        in_range = self._knows_range and all(detector.in_range for detector in self._detectors)
        shown = None
        if rest and in_range and time.perf_counter() < deadline:
            with self._lock:
                if self._going_on is whole:
                    shown = self._slm.set(rest[0])
        if shown is None:
            whole.finish()
        else:
            self._read_under(shown, whole, rest[1:], deadline)
