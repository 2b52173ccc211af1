"""The acquisition for kilohertz rates: one thread shows frames and reads the detectors in turn."""

import itertools
import queue
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bluesky import Msg
from bluesky.utils import MsgGenerator

from cdash_plans.protocols import FrameReadings

from .detectors import SoftDetector
from .driver import CallStatus, DeviceError, failure_of, sleep_until
from .hologram.encoder import Frame

if TYPE_CHECKING:
    from .slm import SoftSLM

# Seconds for which the RunEngine's thread waits before it sees to a pause or an abort.
_ATTENTION = 0.01


@dataclass(eq=False)
class _Read:
    target: Any
    readings: FrameReadings | None = None


class DirectAcquisition:
    """The SLM's thread works through a queue of frames, and calls the detectors' functions too.

    That saves waking three threads a read. It encodes each frame while the one before settles.
    With `lookahead` the queue never runs dry, so the plan's own work costs no time either.
    """

    parent = None
    page_period = 0.1

    def __init__(self, slm: "SoftSLM", detectors: Sequence[SoftDetector]) -> None:
        self.name, self._slm = slm.name, slm
        # Others need their own thread: to be called at all, or to dwell at the same time.
        free = [detector for detector in detectors if detector.reads_on_any_thread]
        free.sort(key=lambda detector: detector.dwell.get())
        self._here = [each for each in free if each is free[-1] or not each.dwell.get()]
        self._elsewhere = [detector for detector in detectors if detector not in self._here]
        self._lock = threading.RLock()
        self._waiting: deque[_Read] = deque()
        self._ahead: deque[_Read] = deque()
        self._worker: CallStatus | None = None
        self._failure: BaseException | None = None
        self._out_of_range: _Read | None = None
        self._awaited: _Read | None = None
        self._wake: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._watched = False

    @property
    def frames_ahead(self) -> int:
        return len(self._ahead)

    def acquire(
        self, targets: Sequence[object], meanwhile: MsgGenerator[None]
    ) -> MsgGenerator[Sequence[FrameReadings]]:
        if not self._watched:
            # The RunEngine tells every object that it has seen of a pause.
            yield Msg("null", self)
            self._watched = True
        reads = self._request(targets)
        yield from meanwhile
        while True:
            # In this order: the worker may finish between the two looks.
            idle = self._worker is None
            if failure := self._failure:
                self._failure = None
                raise failure
            if idle or reads[-1].readings is not None:
                if done := [read.readings for read in reads if read.readings is not None]:
                    with self._lock:
                        if self._out_of_range not in self._ahead:
                            self._out_of_range = None
                    return done
                reads = self._request(targets)  # A pause came before the first of them.
            try:
                self._wake.get(timeout=_ATTENTION)
            except queue.Empty:
                yield Msg("null")

    def anticipate(self, targets: Sequence[object]) -> None:
        with self._lock:
            if self._out_of_range is None:
                reads = list(map(_Read, targets[len(self._ahead) :]))
                self._ahead += reads
                self._waiting += reads
                self._begin()

    def stop(self, *, success: bool = False) -> None:
        with self._lock:
            self._waiting.clear()
            self._ahead.clear()
            self._out_of_range = None

    def pause(self) -> None:
        self.stop()

    def resume(self) -> None:
        """The plan asks again for what it needs."""

    def _request(self, targets: Sequence[object]) -> list[_Read]:
        reads: list[_Read] = []
        with self._lock:
            ahead = self._ahead
            while ahead and len(reads) < len(targets) and ahead[0].target is targets[len(reads)]:
                reads.append(ahead.popleft())
            if not reads:
                reads = list(map(_Read, targets))
                self._waiting.extendleft(reversed(reads))
            self._awaited = reads[-1]
            self._begin()
        return reads

    def _begin(self) -> None:
        if self._waiting and self._worker is None:
            self._worker = worker = self._slm.on_driver_thread(self._work)
            worker.add_callback(self._ended)

    def _ended(self, worker: CallStatus) -> None:
        """With an error, this may come from the watchdog, while the worker's thread is stuck."""
        if error := worker.exception():
            cause = error.__cause__
            with self._lock:
                self.stop()
                self._failure = cause if isinstance(cause, DeviceError) else error
                self._worker = None
            self._wake.put(None)

    def _work(self) -> None:
        with self._lock:
            slm, call = self._slm, self._worker
        assert call is not None
        settle_time, timeout = slm.settle_time.get(), slm.timeout.get()
        frames: dict[_Read, Frame] = {}
        last = None
        while read := self._next(call):
            call.extend(slm.name, timeout)
            slm.write_here(read.target, frames[read] if read in frames else slm.encode(read.target))
            settled = time.perf_counter() + settle_time
            if last is self._awaited:
                self._wake.put(None)
            with self._lock:
                following = list(itertools.islice(self._waiting, 1))
            frames = {each: slm.encode(each.target) for each in following}
            call.extend(slm.name, settle_time + timeout)
            sleep_until(settled)
            self._read_under(last := read, call)

    def _next(self, call: CallStatus) -> _Read | None:
        with self._lock:
            if call.done:  # It has timed out, and the run is over.
                return None
            if self._waiting:
                return self._waiting.popleft()
            self._worker = None
        self._wake.put(None)
        return None

    def _read_under(self, read: _Read, call: CallStatus) -> None:
        readings: dict[str, Any] = {}
        statuses = [detector.trigger() for detector in self._elsewhere]
        for detector in self._here:
            dwell = detector.dwell.get()
            call.extend(detector.name, dwell + detector.timeout.get())
            try:
                readings |= detector.read_here(dwell, call)
            except Exception as cause:
                raise failure_of(detector.name, cause) from cause
        for detector, status in zip(self._elsewhere, statuses, strict=True):
            call.extend(detector.name, float("inf"))  # It has a timeout of its own.
            status.wait()
            readings |= detector.read()
        if not all(detector.in_range for detector in (*self._here, *self._elsewhere)):
            with self._lock:
                self._out_of_range = read
                self._ahead = deque(each for each in self._ahead if each not in self._waiting)
                self._waiting.clear()
        read.readings = readings
