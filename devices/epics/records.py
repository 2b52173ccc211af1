"""A facility's own records as driver functions, for `SoftPMT`, `SoftLaserPower` and the like.

Each connects when it is first called. Its `timeout` is shorter than a soft device's by default,
so that the error which ends a run is the one that names the PV.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cached_property

from cdash_plans.checks import real_number, whole_number

from ..driver import DeviceError, DeviceTimeout
from .pv import Pv

_SINGLE_PRECISION = 2**-23
# Seconds for which a motor may stand short of its target after its record has reported the move.
_STANDSTILL = 2.0
# The choices of a motor record's SPMG field.
_MOTOR_MODES = ("Stop", "Pause", "Move", "Go")
# The share of an old value that may be left in a smoothed reading.
_FORGOTTEN = 1e-3


class _Records:
    def __init__(self, timeout: float) -> None:
        self.timeout = real_number("timeout", timeout, above=0)

    def _connect(self, *pvs: Pv) -> None:
        for pv in pvs:
            # An IOC that is back answers at once, and a plan's clean-up must not wait for more.
            pv.connect(min(self.timeout, 1) if pv.was_connected else self.timeout)


class AnalogInput(_Records):
    """Reads a record such as an ai. The value is always one that was taken after the call.

    A passive record is processed. Of one that scans by itself, the second update is taken, since
    the first may have begun too early. An ai record that smooths is given as many more updates as
    it takes to forget the old value. A value in INVALID alarm is read as NaN.
    """

    def __init__(self, record: str, *, timeout: float = 3.0) -> None:
        super().__init__(timeout)
        self._value = Pv(record)
        self._process = Pv(f"{record}.PROC")
        self._scan = Pv(f"{record}.SCAN")
        self._record_type = Pv(f"{record}.RTYP")
        self._smoothing = Pv(f"{record}.SMOO")

    def __call__(self) -> float:
        self._connect(self._value, self._process, self._scan)
        passive = self._scan.get(self.timeout) == 0
        num_updates = self._updates_to_forget()
        deadline = time.monotonic() + self.timeout
        self._value.get(self.timeout)
        try:
            for _ in range(num_updates if passive else 1 + num_updates):
                value = self._next_value(passive, deadline)
        except DeviceTimeout as error:
            if num_updates == 1:
                raise
            raise DeviceTimeout(
                f"{error}: with its SMOO, a reading takes {num_updates} updates. Set SMOO to 0"
            ) from None
        return math.nan if self._value.invalid else value

    @cached_property
    def _can_smooth(self) -> bool:
        self._connect(self._record_type)
        return bool(self._record_type.get(self.timeout) == "ai")

    def _updates_to_forget(self) -> int:
        """How many updates a reading takes. In an ai, each keeps the share SMOO of the last."""
        if not self._can_smooth:
            return 1
        self._connect(self._smoothing)
        kept = abs(float(self._smoothing.get(self.timeout)))
        if not kept < 1:
            raise DeviceError(f"{self._smoothing.name} is {kept:g}, so the record follows no input")
        return math.ceil(math.log(_FORGOTTEN) / math.log(kept)) if kept else 1

    def _next_value(self, passive: bool, deadline: float) -> float:
        stamp = self._value.timestamp
        if passive:
            self._process.put(1, self.timeout)
        while time.monotonic() < deadline:
            value = float(self._value.get(self.timeout))
            if self._value.timestamp != stamp:
                return value
            time.sleep(0.001)
        raise DeviceTimeout(f"{self._value.name} gave no new value within {self.timeout:g} s")


class Output(_Records):
    """Writes a record such as an ao or a bo, waits for it, and checks that it took the value.

    Parameters
    ----------
    readback
        The PV that must then agree within `tolerance`. By default the record itself.
    """

    def __init__(
        self,
        record: str,
        *,
        readback: str | None = None,
        tolerance: float = 1e-6,
        timeout: float = 3.0,
    ) -> None:
        super().__init__(timeout)
        self._tolerance = real_number("tolerance", tolerance, at_least=0)
        self._setpoint = Pv(record)
        self._readback = Pv(readback) if readback else self._setpoint

    def __call__(self, value: float) -> None:
        self._connect(self._setpoint, self._readback)
        deadline = time.monotonic() + self.timeout
        self._setpoint.put(int(value) if isinstance(value, bool) else value, self.timeout)
        while not self._agrees(actual := self.read(), value):
            if self._readback is self._setpoint or time.monotonic() > deadline:
                raise self._missed(actual, value)
            time.sleep(0.005)

    def _agrees(self, actual: float, value: float) -> bool:
        return abs(actual - value) <= self._tolerance + _SINGLE_PRECISION * abs(value)

    def _missed(self, actual: float, value: float, cause: str = "") -> DeviceError:
        return DeviceError(
            f"{self._setpoint.name} was set to {value:g}, "
            f"but {self._readback.name} reads {actual:g}{cause}"
        )

    def read(self) -> float:
        """The readback, or NaN if it is in INVALID alarm."""
        self._connect(self._readback)
        value = float(self._readback.get(self.timeout))
        return math.nan if self._readback.invalid else value


class Motor(Output):
    """Moves a motor record. Give its soft device a longer timeout than this one's.

    A motor that does not arrive is stopped and its target withdrawn, so that it cannot go there
    later.
    """

    def __init__(self, record: str, *, tolerance: float = 0.05, timeout: float = 30.0) -> None:
        super().__init__(
            f"{record}.VAL", readback=f"{record}.RBV", tolerance=tolerance, timeout=timeout
        )
        self._set_mode = Pv(f"{record}.SET")
        self._run_mode = Pv(f"{record}.SPMG")
        self._violation = Pv(f"{record}.LVIO")
        self._stop = Pv(f"{record}.STOP")

    def __call__(self, value: float) -> None:
        self._latest = move = object()
        self._connect(self._setpoint, self._readback, self._violation, self._stop)
        self._require_ready()
        try:
            self._move(value)
        except DeviceError:
            # A later move, to the dark perhaps, must not be stopped in this one's name.
            if self._latest is move:
                with suppress(DeviceError):
                    self._withdraw_target()
            raise

    def _require_ready(self) -> None:
        self._connect(self._set_mode, self._run_mode)
        if self._set_mode.get(self.timeout):
            raise DeviceError(
                f"{self._set_mode.name} is Set, in which a move only renames the position and "
                "nothing turns. Switch it to Use"
            )
        if (mode := _MOTOR_MODES[self._run_mode.get(self.timeout)]) != "Go":
            raise DeviceError(
                f"{self._run_mode.name} is {mode}, in which the motor may keep a target for later. "
                "Switch it to Go"
            )

    def _withdraw_target(self) -> None:
        """Stop the motor and set VAL to where it is, which STOP omits if SPMG has paused it."""
        self._stop.send(1)
        here = float(self._readback.get(self.timeout))
        if not self._agrees(float(self._setpoint.get(self.timeout)), here):
            self._setpoint.send(here)

    def _move(self, value: float) -> None:
        deadline = time.monotonic() + self.timeout
        self._setpoint.put(value, self.timeout)
        last = math.inf
        moved_at = time.monotonic()
        while not self._agrees(actual := self.read(), value):
            if self._violation.get(self.timeout):
                raise self._missed(actual, value, ": the target is beyond a soft limit")
            if abs(actual - last) > self._tolerance:
                last = actual
                moved_at = time.monotonic()
            if time.monotonic() > min(deadline, moved_at + _STANDSTILL):
                raise self._missed(actual, value, ": check its limit switches and its SPMG field")
            time.sleep(0.005)


class Scaler(_Records):
    """A scaler record. Channels that are triggered together share one count.

    It waits for someone else's count to end, and puts `CONT` and `TP` back after each of its own.
    """

    def __init__(self, record: str, *, timeout: float = 3.0) -> None:
        super().__init__(timeout)
        self._record = record
        self._fields = {name: Pv(f"{record}.{name}") for name in ("CNT", "CONT", "TP", "T")}
        self._channels: dict[int, Pv] = {}
        self._lock = threading.Lock()
        self._counting = threading.Lock()
        self._current: tuple[float, set[int], Future[dict[int, float]]] | None = None

    def channel(self, number: int) -> Callable[..., float]:
        """The reader of field S`number`. Its detector needs a dwell, which is the preset time."""
        number = whole_number("a scaler's channel", number, 1, 64)
        self._channels.setdefault(number, Pv(f"{self._record}.S{number}"))

        def read(dwell: float) -> float:
            return self._join_or_count(number, real_number("a scaler's dwell", dwell, above=0))

        return read

    def _join_or_count(self, number: int, dwell: float) -> float:
        with self._lock:
            current = self._current
            joins = current is not None and current[0] == dwell and number not in current[1]
            if current is None or not joins:
                current = self._current = (dwell, set(), Future())
            current[1].add(number)
        counts = current[2]
        if not joins:
            with self._counting:
                try:
                    counts.set_result(self._count(dwell))
                except Exception as error:
                    self._current = None
                    counts.set_exception(error)
        return counts.result()[number]

    def _count(self, dwell: float) -> dict[int, float]:
        fields = self._fields
        timeout = self.timeout
        self._connect(*fields.values(), *self._channels.values())
        deadline = time.monotonic() + timeout
        # The record ignores a start while it counts, and then reports that count as done.
        while fields["CNT"].get(timeout):
            if time.monotonic() > deadline:
                raise DeviceTimeout(f"{fields['CNT'].name} is busy with someone else's count")
            time.sleep(0.005)
        found = {name: fields[name].get(timeout) for name in ("TP", "CONT")}
        try:
            # Auto-count would overwrite the result.
            fields["CONT"].send(0)
            fields["TP"].send(dwell)
            return self._count_once(dwell)
        finally:
            with suppress(DeviceError):
                for name, value in found.items():
                    fields[name].send(value)
                fields["CONT"].get(timeout)  # Its answer comes after the writes.

    def _count_once(self, dwell: float) -> dict[int, float]:
        fields = self._fields
        timeout = self.timeout
        began = time.perf_counter()
        fields["CNT"].put(1, dwell + timeout)
        self._current = None
        waited = time.perf_counter() - began
        counts = {number: float(pv.get(timeout)) for number, pv in self._channels.items()}
        # After the counts, so that a start in between cannot go unseen.
        counted = fields["T"].get(timeout)
        if fields["CNT"].get(timeout) or waited < 0.9 * dwell or abs(counted / dwell - 1) > 0.05:
            raise DeviceError(
                f"{fields['CNT'].name} did not count for {dwell:g} s, but for "
                f"{min(waited, counted):.3g}: someone else uses it, or another preset ended it"
            )
        return counts
