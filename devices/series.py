"""The loop of a software-timed rig: show a frame, let it settle, read the detectors, go on."""

import math
import queue
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from cdash_plans.algorithm import PhaseStep
from cdash_plans.clock import timestamp
from cdash_plans.protocols import FrameReadings

from .detectors import SoftDetector
from .driver import OVERSLEEP, CallStatus, current_call, sleep_until
from .frame_supply import MOST_READY
from .hologram.encoder import Frame, Target

# A series holds the frames whose settling and dwell fit into this many seconds, and at least one.
# The plan then soon has its say again, and a busy computer changes no order of reads.
_LONGEST_SERIES = 0.05
# A core that has gone idle can take this long to wake, in a virtual machine or on Windows.
_SLOW_WAKING = 1e-3
# No frame is encoded ahead with less than this share of the settling left.
_ENCODING_SHARE = 0.4


class Panel(Protocol):
    """The parts of a `SoftSLM` that an acquisition drives."""

    name: str
    frame: Frame | None
    frame_count: Any
    settle_time: Any

    def encode(self, value: Target) -> Frame: ...
    def anticipate(self, steps: Sequence[PhaseStep]) -> None: ...
    def expect(self, targets: Sequence[object]) -> None: ...
    def write(self, frame: Frame) -> float: ...
    def note_shown(self, values: Sequence[Target], frame: Frame) -> None: ...
    def on_driver_thread(self, action: Callable[[], object]) -> CallStatus: ...


class FrameSeries:
    """Shows and reads frames on the SLM's thread, and encodes each while the one before settles.

    It calls the detectors' functions itself where it may, which saves waking their threads. No
    frame follows a reading that is out of range, or `stop`.
    """

    def __init__(self, slm: Panel, detectors: Sequence[SoftDetector]) -> None:
        self._slm = slm
        self._detectors = detectors
        self.stopped = False
        free = [each for each in detectors if each.reads_on_any_thread]
        free.sort(key=lambda detector: detector.dwell.get())
        # Of those that dwell, all but one need their own thread, to do so at the same time.
        self._here = [each for each in free if each is free[-1] or not each.dwell.get()]
        self._elsewhere = [detector for detector in detectors if detector not in self._here]
        # Staying awake holds the GIL, which a detector's own thread would need.
        self._awake = OVERSLEEP if self._elsewhere else _SLOW_WAKING
        self._unread: object = None
        self._frame: object = None
        self._settled = 0.0
        self._finished: queue.SimpleQueue[CallStatus | None] = queue.SimpleQueue()

    def stop(self) -> None:
        """End the series, from any thread. No other begins until `stopped` is cleared."""
        self.stopped = True
        self._unread = None
        self._finished.put(None)

    def show(self, target: Any) -> None:
        """Write the frame of `target`, unless the panel shows it already and it is not read yet."""
        is_shown = target is self._unread and self._slm.frame is self._frame
        if not (is_shown or self.stopped):
            frame = self._slm.encode(target)
            self._write(target, frame)
            self._slm.note_shown([target], frame)

    def read(self, targets: Sequence[Any], ahead: Any = None) -> list[FrameReadings]:
        """Take readings for the first of `targets`, which `show` has shown, and maybe for more.

        Then show `ahead`, so that it settles while the caller deals with the readings.
        """
        slm = self._slm
        call = current_call()
        series: list[FrameReadings] = []
        coming = [*targets, ahead]
        while isinstance(coming[-1], PhaseStep) and coming[-1].following:
            coming.append(coming[-1].following)
        for number, target in enumerate(targets[: self._most_frames()], 1):
            if call.done or target is not self._unread:
                break
            following = coming[number]
            frame = following and slm.encode(following)
            self._encode_ahead(coming[number + 1 : number + MOST_READY], number == len(targets))
            count = slm.frame_count.get()
            taken = self._take_readings(call)
            if taken is None:
                break
            readings, in_range = taken
            self._unread = None
            goes_on = following and in_range and not (self.stopped or call.done)
            if goes_on:
                self._write(following, frame)
            # Only now, since this takes as long as a tenth of a fast panel's frame.
            for detector in self._here if not call.done else ():
                detector.publish(**readings[detector.name])
            if goes_on:
                slm.note_shown([following], frame)
            readings[slm.frame_count.name] = {"value": count, "timestamp": timestamp()}
            series.append(readings)
        return series

    def _most_frames(self) -> int | None:
        dwell = max(detector.dwell.get() for detector in self._detectors)
        period = self._slm.settle_time.get() + dwell
        return max(int(_LONGEST_SERIES / period), 1) if period > 1e-6 else None

    def _write(self, target: object, frame: Frame) -> None:
        self._settled = self._slm.write(frame)
        self._frame = frame
        self._unread = target

    def _encode_ahead(self, targets: Sequence[Any], at_least_one: bool) -> None:
        """Encode coming frames while the settling leaves time for it."""
        latest = self._settled - _ENCODING_SHARE * self._slm.settle_time.get()
        for target in targets:
            if not (
                isinstance(target, PhaseStep) and (at_least_one or time.perf_counter() < latest)
            ):
                return
            self._slm.anticipate([target])
            at_least_one = False

    def _take_readings(self, call: CallStatus) -> tuple[dict[str, Any], bool] | None:
        """The readings and whether all are in range, or None after a stop or a failure."""
        here = [(each, each.dwell.get(), each.timeout.get()) for each in self._here]
        call.deadline = math.inf  # The other threads have timeouts of their own.
        self._finished = finished = queue.SimpleQueue[CallStatus | None]()
        sleep_until(self._settled, self._awake)
        if self.stopped:
            return None
        for detector in self._elsewhere:
            call.name = detector.name  # Which an error will name.
            detector.trigger().add_callback(finished.put)
        readings: dict[str, Any] = {}
        in_range = True
        for detector, dwell, timeout in here:
            call.extend(detector.name, dwell + timeout)
            value = detector.sample(dwell, self._awake)
            readings[detector.name] = {"value": value, "timestamp": timestamp()}
            in_range &= detector.is_in_range(value)
        call.deadline = math.inf
        for _ in self._elsewhere:
            if (status := finished.get()) is None:
                return None
            if not status.success:
                call.finish(status.exception())
                return None
        for detector in self._elsewhere:
            call.name = detector.name
            readings |= detector.read()
            in_range &= detector.in_range
        call.name = self._slm.name
        return readings, in_range
