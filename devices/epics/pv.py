"""One PV, with the same manners under both of ophyd's control layers."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Any

from ophyd import EpicsSignal, get_cl

from ..driver import DeviceError, DeviceTimeout

POLL_PERIOD = 0.05
_SEND_TRIES = 200
# The latest put with completion to each PV. It goes by name, since all `Pv`s share the channel.
_unfinished_puts: dict[str, threading.Event] = {}

# caproto logs a traceback for each monitor update that arrives while Python exits.
logging.getLogger("caproto.circ").addFilter(
    lambda record: not record.exc_info or threading.main_thread().is_alive()
)


class Pv:
    """A PV that never answers from a cache, never waits for ever, and names itself in errors.

    It connects when it is first used. `on_value` makes it monitor.
    """

    def __init__(self, name: str, *, on_value: Callable[..., None] | None = None) -> None:
        self.name = name
        self._on_value = on_value
        self.was_connected = False
        self._signal: Any = None
        self._connecting = threading.Lock()

    @property
    def connected(self) -> bool:
        return self._signal is not None and bool(self._signal.connected)

    def connect(self, timeout: float) -> None:
        with self._connecting:
            if self.connected:
                return
            self._search_afresh()
            deadline = time.monotonic() + timeout
            while not self._signal.connected:
                if time.monotonic() > deadline:
                    raise DeviceTimeout(f"{self.name} did not connect within {timeout:g} s")
                time.sleep(0.005)
            self.was_connected = True
            if self._on_value:
                self._signal.subscribe(self._on_value, run=False)

    def _search_afresh(self) -> None:
        """Search for the PV anew, since both layers look for a lost one only minutes apart."""
        if self._signal is not None:
            self._signal.destroy()
            self._note_connection(False)
        self._signal = EpicsSignal(self.name, auto_monitor=False)
        self._signal.subscribe(self._note_connection, event_type="meta", run=False)
        if get_cl().name == "caproto":
            from caproto.threading.pyepics_compat import PV

            PV.default_context().broadcaster.search_now()

    def require_connection(self) -> None:
        if not self.connected:
            raise DeviceError(f"{self.name} is disconnected: its IOC or the network is down")

    def get(self, timeout: float) -> Any:
        """The value, which also brings `timestamp` and `invalid` up to date."""
        self.require_connection()
        try:
            return _patiently(self._signal.get, use_monitor=False, timeout=timeout)
        except Exception as error:
            self.require_connection()
            raise DeviceTimeout(f"{self.name} could not be read within {timeout:g} s") from error

    @property
    def timestamp(self) -> float:
        return float(self._signal.timestamp)

    @property
    def invalid(self) -> bool:
        return bool(self._signal.alarm_severity == 3)

    def send(self, value: Any, **options: Any) -> None:
        """Write, without waiting for the record."""
        self.require_connection()
        try:
            _patiently(self._signal.put, value, **options)
        except Exception as error:
            raise DeviceError(f"{self.name} could not be written: {error}") from error

    def put(self, value: Any, timeout: float) -> None:
        """Write, and wait until the record has processed.

        pyepics reports a refused write as done, and so too one that a dying IOC cut short. Read
        something back afterwards.
        """
        deadline = time.monotonic() + timeout
        # A second put with completion would stall every PV of a base IOC for a minute.
        if (earlier := _unfinished_puts.get(self.name)) and not earlier.is_set():
            self.send(value)
            self._wait_for(earlier, deadline, timeout)
        done = threading.Event()
        # Without a deadline, since caproto would drop an answer that comes after it.
        self.send(value, callback=lambda *_, **__: done.set(), timeout=math.inf)
        _unfinished_puts[self.name] = done
        self._wait_for(done, deadline, timeout)

    def _wait_for(self, done: threading.Event, deadline: float, timeout: float) -> None:
        while not done.wait(POLL_PERIOD):
            self.require_connection()
            if time.monotonic() > deadline:
                raise DeviceTimeout(f"{self.name} did not complete within {timeout:g} s")

    def _note_connection(self, connected: bool, **_: Any) -> None:
        if not connected:
            _unfinished_puts.pop(self.name, None)


def _patiently(request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Make `request`, and again while caproto finds its socket busy, as it does under Wine."""
    for _ in range(_SEND_TRIES - 1):
        try:
            return request(*arguments, connection_timeout=0.1, **options)
        except BlockingIOError:
            time.sleep(0.001)
    return request(*arguments, connection_timeout=0.1, **options)
