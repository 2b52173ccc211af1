import contextlib
import os
import threading
import time
from unittest import mock

import pytest

# Or pymmcore-plus would keep a log in the user's home folder.
os.environ["PYTEST_RUNNING"] = "1"


class SerialLaser:
    """Answers as a Mai Tai does, on a pseudo-terminal. Its shutter takes 0.1 s."""

    def __init__(self):
        self._master, self._slave = os.openpty()
        self.port = os.ttyname(self._slave)
        self.commands, self.jammed = [], False
        self._moves = [(0, "0")]
        self.replies = {
            "*STB?": "3",
            "READ:WAVelength?": "785nm",
            "READ:POWer?": "2.85000W",
            "READ:PCTWarmedup?": "100.00%",
        }
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    @property
    def shutter(self):
        return [position for due, position in self._moves if due < time.monotonic()][-1]

    def _serve(self):
        received = b""
        with contextlib.suppress(OSError):
            while data := os.read(self._master, 100):
                *lines, received = (received + data).split(b"\r")
                for line in map(bytes.decode, lines):
                    self.commands.append(line)
                    if line.startswith("SHUTter ") and not self.jammed:
                        self._moves.append((time.monotonic() + 0.1, line[-1]))
                    elif reply := {"SHUTter?": self.shutter, **self.replies}.get(line):
                        os.write(self._master, reply.encode() + b"\n")

    def close(self):
        os.close(self._slave)
        self._thread.join(1)
        os.close(self._master)


@pytest.fixture
def serial_laser():
    if not hasattr(os, "openpty"):
        pytest.skip("needs a pseudo-terminal")
    with contextlib.closing(SerialLaser()) as laser:
        yield laser


@pytest.fixture
def daq(monkeypatch):
    """The real nidaqmx, down to its calls into NI's closed library. Those check their arguments."""
    import nidaqmx
    from nidaqmx._library_interpreter import LibraryInterpreter
    from nidaqmx.constants import ChannelType, UsageTypeAI, UsageTypeCI

    library = mock.create_autospec(LibraryInterpreter, instance=True)
    channels = {}

    def adds(kind):
        return lambda task, name, *_: channels.update({task: (name, kind)})

    def attribute(task, _, code):
        kinds = {0x187F: channels[task][1], 0x695: UsageTypeAI.VOLTAGE}
        return kinds.get(code, UsageTypeCI.COUNT_EDGES).value

    library.create_task.side_effect = lambda _: (object(), False)
    library.create_ci_count_edges_chan.side_effect = adds(ChannelType.COUNTER_INPUT)
    library.create_ai_voltage_chan.side_effect = adds(ChannelType.ANALOG_INPUT)
    library.create_ao_voltage_chan.side_effect = adds(ChannelType.ANALOG_OUTPUT)
    for method in (library.get_task_attribute_string, library.get_read_attribute_string):
        method.side_effect = lambda task, *_: channels.get(task, ("task",))[0]
    # The top and the bottom of an input's range, as a bipolar board coerces them.
    library.get_chan_attribute_double.side_effect = lambda *call: {0x17DD: 5.0}.get(call[-1], -5.0)
    library.get_chan_attribute_int32.side_effect = attribute
    library.internal_get_last_created_chan.side_effect = lambda: list(channels.values())[-1][0]
    monkeypatch.setattr(nidaqmx.utils, "_select_interpreter", lambda *_: library)
    return library
