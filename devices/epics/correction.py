"""The IOC's own correction, as a detector for any scan."""

import math
import threading
from typing import Any

import numpy as np
from ophyd import Component, Device, EpicsSignal, Signal

from ..driver import CallStatus, DeviceError, failure_of
from .link import link_to
from .pv import POLL_PERIOD, Pv

# Each signal that a trigger fills, and its PV.
_RESULTS = {
    "verdict": "Verdict",
    "reason": "Reason",
    "enhancement": "Enhancement",
    "open_share": "OpenShare",
    "shift_z": "ShiftZ",
    "shift_y": "ShiftY",
    "shift_x": "ShiftX",
    "shift_unit": "ShiftUnit",
    "dose": "Dose",
    "shown": "Shown",
    "uid": "RunUID",
}
_CONTROLS = ("Correct", "Pause", "Resume", "Abort", "RunCount", "Holder", "Message")
# A pause or an abort waits for the shutter, which may be slow.
_LONGEST_COMMAND = 60.0


def _setting(suffix: str, **options: Any) -> Any:
    # The IOC keeps the old value if it refuses the new one, and `set` must then fail.
    return Component(EpicsSignal, suffix, kind="config", write_timeout=5, **options)


class EpicsCorrection(Device):
    """`trigger` runs one correction on the `cdash ioc` at `prefix`, and finishes when it has ended.

    It reads the run's `uid`, and fields of its `Outcome` under their own names.
    A correction that gains nothing or finds no light is a reading like any other. One that is
    refused, aborted or ended by a fault fails the trigger. Pausing or aborting the scan does the
    same to the correction.

    Parameters
    ----------
    timeout
        Seconds that the IOC may take to answer. The correction itself may take any time.
    """

    verdict = Component(Signal, value="")
    enhancement = Component(Signal, value=math.nan, kind="hinted")
    reason = Component(Signal, value="")
    open_share = Component(Signal, value=math.nan)
    shift_z = Component(Signal, value=math.nan)
    shift_y = Component(Signal, value=math.nan)
    shift_x = Component(Signal, value=math.nan)
    shift_unit = Component(Signal, value="")
    dose = Component(Signal, value=math.nan)
    shown = Component(Signal, value="")
    uid = Component(Signal, value="")

    method = _setting("Method", string=True)
    strategy = _setting("Strategy", string=True)
    num_modes = _setting("NumModes")
    num_iterations = _setting("NumIterations")
    num_steps = _setting("NumSteps")
    test_fraction = _setting("TestFraction")
    nonlinearity = _setting("Nonlinearity")
    initial_weight = _setting("InitialWeight")
    acquisition = _setting("Acquisition", string=True)
    lookahead = _setting("Lookahead")
    max_signal = _setting("MaxSignal")
    max_dose = _setting("MaxDose")
    max_time = _setting("MaxTime")
    min_gain = _setting("MinGain")

    def __init__(
        self, prefix: str, *, name: str = "correction", timeout: float = 5.0, **options: Any
    ) -> None:
        link_to(prefix)  # Before any PV is looked for, since it points the search at loopback.
        super().__init__(prefix, name=name, **options)
        self._timeout = timeout
        self._pvs = {suffix: Pv(prefix + suffix) for suffix in (*_CONTROLS, *_RESULTS.values())}
        self._status: CallStatus | None = None
        self._paused = False

    def trigger(self) -> CallStatus:
        # After a pause the RunEngine repeats its trigger, while the correction is still there.
        if self._status is None or self._status.done:
            for pv in self._pvs.values():
                pv.connect(self._timeout)
            # Another's run must not pass for ours, nor be paused or aborted in its place.
            if holder := self._get("Holder"):
                raise DeviceError(f"{self.name} cannot start: the rig is in a run of {holder}")
            count = self._get("RunCount")
            ended = threading.Event()
            # On the caller's thread, so that a later pause or stop cannot overtake the start.
            self._pvs["Correct"].send(1, callback=lambda *_, **__: ended.set(), timeout=math.inf)
            self._status = status = CallStatus(self.name, self.trigger, math.inf)
            threading.Thread(target=self._follow, args=(status, count, ended), daemon=True).start()
        return self._status

    def pause(self) -> None:
        self._paused = self._command_if_correcting("Pause")

    def resume(self) -> None:
        if self._paused:
            self._paused = False
            self._command_if_correcting("Resume")

    def stop(self, *, success: bool = False) -> None:
        self._command_if_correcting("Abort")

    def unstage(self) -> list[object]:
        try:
            self.stop()
        finally:
            unstaged: list[object] = super().unstage()
        return unstaged

    def _command_if_correcting(self, command: str) -> bool:
        if correcting := self._status is not None and not self._status.done:
            self._pvs[command].put(1, _LONGEST_COMMAND)
        return correcting

    def _follow(self, status: CallStatus, count: int, ended: threading.Event) -> None:
        try:
            while not ended.wait(4 * POLL_PERIOD):
                self._get("RunCount")  # Raises if the IOC has died or hangs.
            self._collect(count)
        except DeviceError as error:
            status.finish(error)
        except Exception as error:
            status.finish(failure_of(self.name, error))
        else:
            status.finish()

    def _collect(self, count: int) -> None:
        results = {signal: self._get(suffix) for signal, suffix in _RESULTS.items()}
        # pyepics reports a refused write as done.
        refused = self._get("RunCount") != count + 1
        if refused or results["verdict"] in ("", "unfinished"):
            # Under caproto, the characters come as 16-bit integers.
            characters = np.asarray(self._get("Message")).astype(np.uint8).tobytes()
            message = characters.partition(b"\0")[0].decode(errors="replace")
            raise DeviceError(f"{self.name} failed: {message}")
        for signal, value in results.items():
            getattr(self, signal).put(value)

    def _get(self, suffix: str) -> Any:
        return self._pvs[suffix].get(self._timeout)
