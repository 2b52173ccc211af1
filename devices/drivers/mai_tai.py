"""The Spectra-Physics Mai Tai's shutter and status, through pyserial."""

import re
import threading
import time
from dataclasses import dataclass

from .extras import import_extra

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

    def write_shutter(self, is_open: bool) -> None:
        """Return when the laser reports the shutter in place."""
        with self._lock:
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
        self._port.close()

    def _send(self, command: str) -> None:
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
