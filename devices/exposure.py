"""One frame and its readings as a single action, which spares a plan four messages a read."""

import threading
from collections.abc import Sequence
from typing import Any

from .driver import CallStatus, failure_of


class ExposureStatus(CallStatus):
    """When it has succeeded, `readings` holds what the detectors read."""

    def __init__(self, name: str) -> None:
        super().__init__(name, dict, 0)
        self.readings: dict[str, Any] = {}


class Exposure:
    """Shows a target, triggers the detectors once it has settled, and reads them.

    Each stage starts from the thread on which the one before it ended, so the devices must be ours,
    which allow that. Their own timeouts apply. Detectors behind the SLM's IOC wait there for the
    panel, so they are triggered at once, and their requests travel while it settles.
    """

    parent = None

    def __init__(self, slm: Any, detectors: Sequence[Any]) -> None:
        self.name = slm.name
        self._slm, self._detectors = slm, detectors
        self._triggers_early = all(
            hasattr(detector, "waits_for") and detector.waits_for(slm) for detector in detectors
        )

    def __repr__(self) -> str:
        return f"Exposure({self.name!r})"

    def set(self, target: object) -> ExposureStatus:
        whole, lock = ExposureStatus(self.name), threading.Lock()
        waiting = 1 + len(self._detectors)

        def part_done(part: CallStatus) -> None:
            nonlocal waiting
            try:
                part.wait()
                with lock:
                    waiting -= 1
                    is_last = not waiting
                if is_last:
                    for detector in self._detectors:
                        whole.readings.update(detector.read())
                    whole.finish()
            except Exception as error:
                whole.finish(error)

        def trigger(_: object = None) -> None:
            for detector in self._detectors:
                try:
                    if not whole.done:
                        detector.trigger().add_callback(part_done)
                except Exception as cause:
                    whole.finish(failure_of(detector.name, cause))

        shown = self._slm.set(target)
        shown.add_callback(part_done)
        if self._triggers_early:
            trigger()
        else:
            shown.add_callback(trigger)
        return whole
