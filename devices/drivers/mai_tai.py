"""The Spectra-Physics Mai Tai's shutter and status, through pyserial."""

import logging
import re
import threading
import time
import weakref
from dataclasses import dataclass

from .extras import import_extra

logger = logging.getLogger(__name__)

# The watchdog is set in whole seconds.
_FEEDING_PERIOD = 0.5
_NUMBER_AND_UNIT = re.compile(r"\s*([-+]?\d+\.?\d*)\s*(?:nm|W|%)?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class MaiTaiStatus:
    """`wavelength` is in nanometres, `power` in watts and `warmed_up` in percent."""

    emitting: bool
    mode_locked: bool
    shutter_open: bool
    wavelength: float
    power: float
    warmed_up: float


class MaiTai:
    """`write_shutter` is for `SoftLaserPower`. Emission and tuning stay with the laser's program.

    The laser's watchdog, if it is set, turns the laser off when the line has been silent for too
    long. Until `close`, this driver asks for the status twice a second, which feeds it. The
    watchdog's setting is left alone, so it still acts if Python dies.

    Parameters
    ----------
    port
        Such as "COM3".
    timeout
        Seconds for a reply, and for the shutter to move.
    """

    def __init__(self, port: str, *, baudrate: int = 9600, timeout: float = 3.0) -> None:
        self._name = f"the Mai Tai on {port}"
        self._timeout = timeout
        self._lock = threading.Lock()
        self._port = import_extra("serial", "maitai").Serial(
            port, baudrate, xonxoff=True, timeout=timeout, write_timeout=timeout
        )
        self._sending = threading.Lock()
        self._closed = threading.Event()
        self._trouble: str | None = None
        arguments = weakref.ref(self), self._closed
        threading.Thread(target=_feed, args=arguments, name=self._name, daemon=True).start()

    def write_shutter(self, is_open: bool) -> None:
        """Return when the laser reports the shutter in place."""
        # It has no reply, so it need not wait behind a query that gets none.
        self._send(f"SHUTter {int(is_open)}")
        deadline = time.monotonic() + self._timeout
        while bool(self._ask("SHUTter?")) != bool(is_open):
            if time.monotonic() > deadline:
                move = "open" if is_open else "close"
                raise TimeoutError(f"the shutter of {self._name} did not {move}")
            time.sleep(0.05)

    def status(self) -> MaiTaiStatus:
        bits = int(self._ask("*STB?"))
        return MaiTaiStatus(
            emitting=bool(bits & 1),
            mode_locked=bool(bits & 2),
            shutter_open=bool(self._ask("SHUTter?")),
            wavelength=self._ask("READ:WAVelength?"),
            power=self._ask("READ:POWer?"),
            warmed_up=self._ask("READ:PCTWarmedup?"),
        )

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            self._port.close()

    def _feed_watchdog(self) -> None:
        try:
            trouble = None if int(self._ask("*STB?")) & 1 else f"{self._name} is not emitting"
        except Exception as error:
            trouble = f"{error}; its watchdog may turn it off"
        if trouble and trouble != self._trouble and not self._closed.is_set():
            logger.warning("Check the laser: %s.", trouble)
        self._trouble = trouble

    def _send(self, command: str) -> None:
        with self._sending:
            self._port.write(command.encode() + b"\r")

    def _ask(self, query: str) -> float:
        with self._lock:
            # A late answer to an earlier query would pass for this one's.
            self._port.reset_input_buffer()
            self._send(query)
            reply = self._port.readline().decode("ascii", "replace")
        if not reply.endswith("\n"):
            raise TimeoutError(f"{self._name} did not answer {query}")
        if not (match := _NUMBER_AND_UNIT.fullmatch(reply)):
            raise ValueError(f"{self._name} answered {query} with {reply.strip()!r}")
        return float(match[1])


def _feed(laser: "weakref.ref[MaiTai]", closed: threading.Event) -> None:
    while not closed.wait(_FEEDING_PERIOD) and (alive := laser()):
        alive._feed_watchdog()
        del alive
