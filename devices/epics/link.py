"""This process's requests to one `cdash ioc`."""

import functools
import itertools
import os
import queue
import threading
import time
import uuid
from typing import Any

from ophyd.utils import LimitError

from cdash_plans.storage.codec import decode, encode

from ..driver import DeviceError, DeviceTimeout
from . import wire
from .pv import POLL_PERIOD, Pv

# The IOC times its devices out itself. This only ends the wait for a reply that was lost.
LONGEST_REQUEST = 600.0
# Polls that a silent IOC is granted, since it may be this process that was held up.
_GRACE_POLLS = 4
_ERRORS = {kind.__name__: kind for kind in (LimitError, TypeError, ValueError, DeviceTimeout)}


class Showing:
    """One request to the SLM, which a detector's may follow without waiting for the answer."""

    def __init__(self) -> None:
        self.sent = threading.Event()
        self.ended = threading.Event()
        self.frame: int | None = None
        """The IOC's count of the frame, once it has settled. It stays None after a failure."""


class Link:
    """What the devices of one prefix share.

    Attributes
    ----------
    staged
        The channels of the devices that are in a run. While there are any, the IOC serves this
        process alone.
    showing
        The latest request to the SLM in this run.
    run
        Rises as a run begins and as it ends, so that the IOC can tell an old run's requests.
    """

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.client = uuid.uuid4().hex[:12]
        self.staged: set[RequestChannel] = set()
        self.showing: Showing | None = None
        self.run = 0
        self.last_heard = time.monotonic()
        self.grace_polls = _GRACE_POLLS
        self.heartbeat = Pv(f"{prefix}Heartbeat", on_value=self.hear)
        self._channels: dict[str, RequestChannel] = {}

    def hear(self, **_: Any) -> None:
        self.last_heard = time.monotonic()
        self.grace_polls = _GRACE_POLLS

    def channel(self, name: str) -> "RequestChannel":
        return self._channels.setdefault(name, RequestChannel(self, self.prefix + name))

    def connect(self, asking: "RequestChannel", timeout: float) -> None:
        for pv in (*asking.pvs, self.heartbeat):
            if not pv.connected:
                pv.connect(timeout)
                self.hear()


@functools.cache
def link_to(prefix: str) -> Link:
    # `cdash ioc` listens on loopback by default, where a broadcast does not reach it.
    os.environ.setdefault("EPICS_CA_ADDR_LIST", "127.0.0.1")
    return Link(prefix)


class RequestChannel:
    """One pair of `Request` and `Reply` PVs, which takes one request at a time."""

    def __init__(self, link: Link, prefix: str) -> None:
        self.link = link
        self._request = Pv(f"{prefix}Request")
        self._reply = Pv(f"{prefix}Reply", on_value=self._receive)
        self.pvs = (self._request, self._reply)
        self._replies: queue.SimpleQueue[wire.Packet] = queue.SimpleQueue()
        self._serials = itertools.count(1)
        self._lock = threading.Lock()

    def ask(
        self, timeout: float, action: str, *, sent: threading.Event | None = None, **arguments: Any
    ) -> Any:
        """The IOC's answer. `timeout` is how long it may give no sign of life.

        `sent` is set as soon as the whole request is on its way.
        """
        in_run = bool(self.link.staged)
        # A device in a run does not wait for a lost IOC, so that the clean-up is quick.
        if self not in self.link.staged:
            self.link.connect(self, timeout)
        header = {"version": wire.VERSION, "in_run": in_run, "run": self.link.run}
        text = encode({**header, "do": action, "with": arguments})
        with self._lock:
            for kind, body in wire.split(text):
                packet = self._exchange(kind, body, timeout, sent if kind == wire.LAST else None)
            bodies = [packet.body]
            while packet.kind == wire.MORE:
                packet = self._exchange(wire.FETCH, "", timeout)
                bodies.append(packet.body)
        reply = decode("".join(bodies))
        if "error" in reply:
            raise _ERRORS.get(reply["type"], DeviceError)(f"{self._request.name}: {reply['error']}")
        return reply["result"]

    def _exchange(
        self, kind: str, body: str, timeout: float, sent: threading.Event | None = None
    ) -> wire.Packet:
        serial = str(next(self._serials))
        self._request.send(str(wire.Packet(self.link.client, serial, kind, body)))
        if sent:
            sent.set()
        deadline = time.monotonic() + LONGEST_REQUEST
        silent_polls = 0
        while time.monotonic() < deadline and silent_polls < self.link.grace_polls:
            try:
                packet = self._replies.get(timeout=POLL_PERIOD)
            except queue.Empty:
                self._request.require_connection()
                silent = time.monotonic() - self.link.last_heard > timeout
                silent_polls = silent_polls + 1 if silent else 0
            else:
                if packet.serial == serial:
                    return packet
        self.link.grace_polls = 1
        raise DeviceTimeout(f"{self._request.name} got no answer within {timeout:g} s")

    def _receive(self, value: Any, **_: Any) -> None:
        self.link.hear()
        packet = wire.Packet.parse(bytes(value).rstrip(b"\0").decode("ascii", "replace"))
        if packet and packet.client == self.link.client:
            self._replies.put(packet)
