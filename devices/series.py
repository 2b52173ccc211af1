"""The loop of a software-timed rig: show a frame, let it settle, read the detectors, go on."""

import math
import queue
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from cdash_plans.algorithm import PhaseStep
from cdash_plans.clock import timestamp
from cdash_plans.protocols import FrameReadings

from .detectors import SoftDetector
from .driver import OVERSLEEP, CallStatus, current_call, sleep_until
from .frame_supply import MOST_READY

if TYPE_CHECKING:
    from .slm import SoftSLM

# No further frame is read after this many seconds, so that a plan soon has its say again.
_LONGEST_SERIES = 0.05
# A core that has gone idle can take this long to wake, in a virtual machine or on Windows.
_SLOW_WAKING = 1e-3
# No frame is encoded ahead with less than this share of the settling left.
_ENCODING_SHARE = 0.4


class FrameSeries:
    """Works on the SLM's thread, and encodes each frame while the one before settles.

    With `direct`, it calls the detectors' functions itself where it may, which saves waking their
    threads. No frame follows a reading that is out of range, or `stop`.
    """

    def __init__(self, slm: "SoftSLM", detectors: Sequence[SoftDetector], direct: bool) -> None:
        self._slm, self.stopped = slm, False
        free = [each for each in detectors if direct and each.reads_on_any_thread]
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
        """From any thread. It holds until `stopped` is cleared."""
        self.stopped, self._unread = True, None
        self._finished.put(None)

    def show(self, target: Any) -> None:
        """Unless it was shown ahead, and is not read yet."""
        if self._is_unread(target):
            self._unread = target
        elif not self.stopped:
            self._frame = frame = self._slm.encode(target)
            self._settled, self._unread = self._slm.write(frame), target
            self._slm.note_shown([target], frame)

    def _is_unread(self, target: Any) -> bool:
        unread = self._unread
        if unread is None or self._slm.frame is not self._frame:
            return False
        return target is unread

    def read(self, targets: Sequence[Any], ahead: Any = None) -> list[FrameReadings]:
        """Readings for the first of `targets`, which `show` has shown, and maybe for more.

        Then show `ahead`, so that it settles while the caller deals with the readings.
        """
        slm, call, series = self._slm, current_call(), list[FrameReadings]()
        deadline = time.perf_counter() + _LONGEST_SERIES
        coming = [*targets, ahead]
        while isinstance(coming[-1], PhaseStep) and coming[-1].following:
            coming.append(coming[-1].following)
        for number, target in enumerate(targets, 1):
            late = series and time.perf_counter() > deadline
            if late or call.done or target is not self._unread:
                break
            following = self._encoded(coming[number])
            self._encode_ahead(coming[number + 1 : number + MOST_READY], number == len(targets))
            count = slm.frame_count.get()
            if (taken := self._take_readings(call)) is None:
                break
            readings, in_range = taken
            shown, frame = following if in_range else self._encoded(None)
            self._unread = None if self.stopped or call.done else shown
            if goes_on := self._unread is not None:
                self._settled, self._frame = slm.write(frame), frame
            # Only now, since this takes as long as a tenth of a fast panel's frame.
            for detector in self._here if not call.done else ():
                detector.publish(**readings[detector.name])
            if goes_on:
                slm.note_shown([shown], frame)
            series.append(
                {**readings, slm.frame_count.name: {"value": count, "timestamp": timestamp()}}
            )
        return series

    def _encode_ahead(self, targets: Sequence[Any], at_least_one: bool) -> None:
        """While there is time, since the caller needs the settling of a series' first frame."""
        latest = self._settled - _ENCODING_SHARE * self._slm.settle_time.get()
        for target in targets:
            if not (
                isinstance(target, PhaseStep) and (at_least_one or time.perf_counter() < latest)
            ):
                return
            self._slm.anticipate([target])
            at_least_one = False

    def _encoded(self, target: Any) -> tuple[Any, Any]:
        return target, target and self._slm.encode(target)

    def _take_readings(self, call: CallStatus) -> tuple[dict[str, Any], bool] | None:
        """And whether all are in range. None after a stop, or a failure on another thread."""
        here = [(each, each.dwell.get(), each.timeout.get()) for each in self._here]
        call.deadline = math.inf  # The other threads have timeouts of their own.
        self._finished = finished = queue.SimpleQueue[CallStatus | None]()
        sleep_until(self._settled, self._awake)
        if self.stopped:
            return None
        for detector in self._elsewhere:
            call.name = detector.name  # Which an error will name.
            detector.trigger().add_callback(finished.put)
        readings, in_range = dict[str, Any](), True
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
