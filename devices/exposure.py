"""A mode's frames and their readings as one action, which spares a plan most of its messages."""

import threading
import time
from collections.abc import Sequence
from typing import Any

from .driver import CallStatus, failure_of

# No further frame is begun after this many seconds, so that a plan soon has its say again.
_LONGEST_SERIES = 0.05


class ExposureStatus(CallStatus):
    """When it has succeeded, `series` holds what the detectors read under each frame."""

    def __init__(self, name: str) -> None:
        super().__init__(name, dict, 0)
        self.series: list[dict[str, Any]] = []

    @property
    def readings(self) -> dict[str, Any]:
        """Those of the last frame."""
        return self.series[-1] if self.series else {}


class Exposure:
    """Shows a target, triggers the detectors once it has settled, and reads them.

    Of a tuple of targets it takes the first, and goes on while the detectors call their readings
    `in_range`, time remains and nobody has called `stop`.

    Each stage starts from the thread on which the one before it ended, so the devices must be ours,
    which allow that. Their own timeouts apply. Detectors behind the SLM's IOC wait there for the
    panel, so they are triggered at once, and their requests travel while it settles.
    """

    parent = None

    def __init__(self, slm: Any, detectors: Sequence[Any], also_read: Sequence[Any] = ()) -> None:
        self.name = slm.name
        self._slm, self._detectors = slm, detectors
        self._read = [*detectors, *also_read]
        self._triggers_early = all(
            hasattr(detector, "waits_for") and detector.waits_for(slm) for detector in detectors
        )
        self._lock = threading.Lock()
        self._going_on: ExposureStatus | None = None

    def __repr__(self) -> str:
        return f"Exposure({self.name!r})"

    def set(self, target: object) -> ExposureStatus:
        whole = ExposureStatus(self.name)
        self._begin(target if isinstance(target, tuple) else (target,), whole)
        return whole

    def anticipate(self, steps: Sequence[object]) -> None:
        """A hint that these phase steps come next."""
        if anticipate := getattr(self._slm, "anticipate", None):
            anticipate(steps)

    def stop(self, *, success: bool = False) -> None:
        """Once this returns, no further frame is sent. The RunEngine calls it at a pause."""
        with self._lock:
            self._going_on = None

    def _begin(self, targets: tuple[object, ...], whole: ExposureStatus) -> None:
        deadline = time.perf_counter() + _LONGEST_SERIES
        with self._lock:
            self._going_on = whole
            shown = self._slm.set(targets[0])
        self._read_under(shown, whole, targets[1:], deadline)

    def _readings(self) -> dict[str, Any]:
        return {key: item for device in self._read for key, item in device.read().items()}

    def _read_under(
        self, shown: CallStatus, whole: ExposureStatus, rest: tuple[object, ...], deadline: float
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

        def trigger(_: object = None) -> None:
            for detector in self._detectors:
                try:
                    if not whole.done:
                        detector.trigger().add_callback(part_done)
                except Exception as cause:
                    whole.finish(failure_of(detector.name, cause))

        shown.add_callback(part_done)
        if self._triggers_early:
            trigger()
        else:
            shown.add_callback(trigger)

    def _go_on(self, whole: ExposureStatus, rest: tuple[object, ...], deadline: float) -> None:
        whole.series.append(self._readings())
        in_range = all(getattr(detector, "in_range", False) for detector in self._detectors)
        shown = None
        if rest and in_range and time.perf_counter() < deadline:
            with self._lock:
                if self._going_on is whole:
                    shown = self._slm.set(rest[0])
        if shown is None:
            whole.finish()
        else:
            self._read_under(shown, whole, rest[1:], deadline)
