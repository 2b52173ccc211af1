"""The default acquisition of our own devices: several frames and their readings for one message."""

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bluesky.utils import MsgGenerator

from cdash_plans.acquisition.messages import Pending
from cdash_plans.protocols import FrameReadings

from .detectors import SoftDetector
from .driver import HANDOVER, CallStatus
from .series import FrameSeries

if TYPE_CHECKING:
    from .slm import SoftSLM

_MOST_FRAMES = 16


class SeriesAcquisition:
    """A subclass has a `set` for a `Request`, whose status finishes when that is filled in."""

    parent = None
    # No request: `reset_positions_wrapper` resets the SLM itself, and has nothing to do here.
    position = None
    frames_ahead = frames_lost = 0

    def __init__(self, name: str) -> None:
        self.name = name
        self._upcoming: Sequence[object] = ()

    def acquire(
        self, targets: Sequence[object], meanwhile: MsgGenerator[None]
    ) -> MsgGenerator[Sequence[FrameReadings]]:
        request = self._request(targets)
        # There are no readings if a pause came before the first.
        while not request.series:
            pending = Pending()
            yield from pending.set(self, request)
            yield from meanwhile
            yield from pending.wait()
        return request.series

    def anticipate(self, targets: Sequence[object]) -> None:
        self._upcoming = targets

    def stop(self, *, success: bool = False) -> None:
        """The RunEngine calls this at a pause, before it closes the shutter."""
        self._upcoming = ()

    def _request(self, targets: Sequence[object]) -> "Request":
        upcoming, count = self._upcoming, min(len(targets), _MOST_FRAMES)
        goes_on = len(upcoming) > count and upcoming[0] is targets[0]
        return Request(targets[:count], upcoming[count] if goes_on else None)


class Request:
    """The frames to read, the one to show `ahead` after them, and the readings."""

    def __init__(self, targets: Sequence[Any], ahead: Any = None) -> None:
        self.targets, self.ahead = targets, ahead
        self.series: list[FrameReadings] = []


class LocalAcquisition(SeriesAcquisition):
    """For devices in this process, whose SLM can encode the frames that are anticipated."""

    def __init__(
        self, slm: "SoftSLM", detectors: Sequence[SoftDetector], direct: bool = False
    ) -> None:
        super().__init__(slm.name)
        self._slm, self._series = slm, FrameSeries(slm, detectors, direct)

    def anticipate(self, targets: Sequence[object]) -> None:
        super().anticipate(targets)
        self._slm.expect(targets)

    def stop(self, *, success: bool = False) -> None:
        super().stop()
        self._series.stop()
        self._slm.expect(())


class SoftAcquisition(LocalAcquisition):
    """One call on the SLM's thread for each request."""

    def set(self, request: Request | None) -> CallStatus:
        self._series.stopped, shown = False, threading.Event()

        def work() -> None:
            if request:
                self._series.show(request.targets[0])
                shown.set()
                request.series = self._series.read(request.targets, request.ahead)

        status = self._slm.on_driver_thread(work)
        # Hand over the GIL, or the caller's work during the settling would delay its start.
        shown.wait(HANDOVER)
        return status
