"""The acquisition of software-timed rigs: several frames and their readings for one message."""

import threading
from collections.abc import Sequence
from typing import Any

from bluesky.utils import MsgGenerator

from cdash_plans.acquisition.messages import Pending
from cdash_plans.protocols import FrameReadings

from .detectors import SoftDetector
from .driver import HANDOVER, CallStatus
from .series import FrameSeries, Panel

_MOST_FRAMES = 16


class Request:
    """The frames to read, the one to show `ahead` after them, and the readings."""

    def __init__(self, targets: Sequence[Any], ahead: Any = None) -> None:
        self.targets = targets
        self.ahead = ahead
        self.series: list[FrameReadings] = []


class SeriesAcquisition:
    """The plan's end of a series. A subclass has a `set` that fills in a `Request`.

    The frame after a series is shown at once if it is known, and settles while the plan works. It
    is read only if the plan then asks for it.
    """

    parent = None
    # No request: `reset_positions_wrapper` resets the SLM itself, and has nothing to do here.
    position = None
    frames_ahead = 0
    frames_lost = 0

    def __init__(self, name: str) -> None:
        self.name = name
        self._upcoming: Sequence[object] = ()

    def acquire(
        self, targets: Sequence[object], meanwhile: MsgGenerator[None]
    ) -> MsgGenerator[Sequence[FrameReadings]]:
        count = min(len(targets), _MOST_FRAMES)
        is_expected = len(self._upcoming) > count and self._upcoming[0] is targets[0]
        request = Request(targets[:count], self._upcoming[count] if is_expected else None)
        # There are no readings if a pause came before the first.
        while not request.series:
            pending = Pending()
            yield from pending.set(self, request)
            yield from meanwhile
            yield from pending.wait()
        if is_expected:
            self._upcoming = self._upcoming[len(request.series) :]
        return request.series

    def anticipate(self, targets: Sequence[object]) -> None:
        self._upcoming = targets

    def stop(self, *, success: bool = False) -> None:
        """Send no further frame. The RunEngine calls this at a pause, before the light goes off."""
        self._upcoming = ()


class SoftAcquisition(SeriesAcquisition):
    """A series for devices in this process, as one call on the SLM's thread."""

    def __init__(self, slm: Panel, detectors: Sequence[SoftDetector]) -> None:
        super().__init__(slm.name)
        self._slm = slm
        self._series = FrameSeries(slm, detectors)

    def stop(self, *, success: bool = False) -> None:
        super().stop()
        self._series.stop()
        self._slm.expect(())

    def set(self, request: Request | None) -> CallStatus:
        self._series.stopped = False
        shown = threading.Event()

        def work() -> None:
            if request:
                self._series.show(request.targets[0])
                shown.set()
                request.series = self._series.read(request.targets, request.ahead)

        status = self._slm.on_driver_thread(work)
        # Hand over the GIL, or the caller's work during the settling would delay its start.
        shown.wait(HANDOVER)
        # Only now, since the panel would stand idle while the encoder's thread got going.
        self._slm.expect(self._upcoming)
        return status
