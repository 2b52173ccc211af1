"""A suspender that fails safe."""

from typing import Any

from bluesky.suspenders import SuspendBoolHigh
from ophyd import EpicsSignalRO, Signal


class Interlock(SuspendBoolHigh):
    """Suspends a run unless `pv` is connected, valid and equal to `ok`. The shutter then closes.

    Install it with `RE.install_suspender`. It protects the sample, not people.

    Parameters
    ----------
    sleep
        Seconds for which all must be well before the run goes on.
    """

    def __init__(self, pv: str, *, ok: float = 1, sleep: float = 0) -> None:
        self.pv = pv
        self._ok = ok
        self._blocked = Signal(name=pv, value=1)
        super().__init__(self._blocked, sleep=sleep)
        self._source = EpicsSignalRO(pv, auto_monitor=True)
        self._source.subscribe(self._on_value)
        self._source.subscribe(self._on_connection, event_type="meta")

    def _get_justification(self) -> str:
        return f"the interlock {self.pv} is not {self._ok:g}" if self.tripped else ""

    def _on_value(self, value: Any, severity: int | None = None, **_: Any) -> None:
        self._block(value != self._ok or severity == 3)

    def _on_connection(self, **_: Any) -> None:
        if not self._source.connected:
            self._block(True)

    def _block(self, blocked: bool) -> None:
        if self.RE is None:
            self._blocked.put(int(blocked))
        else:
            # From any other thread, Bluesky drops the trip if its loop is busy for 0.1 s.
            self.RE.loop.call_soon_threadsafe(self._block_in_loop, blocked)

    def _block_in_loop(self, blocked: bool) -> None:
        was_tripped = self.tripped
        self._blocked.put(int(blocked))
        if blocked and not was_tripped:
            self._guard(self._ev, was_paused=False)

    def _guard(self, release: Any, was_paused: bool) -> None:
        """Bluesky lets a run that was paused go on in spite of a trip. Suspend it again."""
        if self.RE is None or release is None or release is not self._ev:
            return
        if was_paused and self.RE.state == "running":
            self.RE.request_suspend(release.wait, justification=self._get_justification())
        paused = self.RE.state in ("pausing", "paused")
        self.RE.loop.call_later(0.01, self._guard, release, paused)
