"""caproto's server, with prompt monitors, proper refusals, and word of lost clients."""

import asyncio
import contextlib
import contextvars
import ipaddress
import logging
import os
import socket
from collections.abc import Callable, Sequence
from typing import Any

import caproto
import numpy as np
from caproto import ChannelType
from caproto.asyncio.server import Context, VirtualCircuit
from caproto.server.common import DisconnectedCircuit

from cdash_plans.hooks import require_hooks

# An override that caproto no longer calls would fail in silence: a dead client's run would go on.
require_hooks("caproto", VirtualCircuit, "_process_command", "subscription_queue_loop")
require_hooks("caproto", Context, "CircuitClass", "circuit_disconnected")

LOOPBACK = "127.0.0.1"
_BLANK = caproto.DBR_TYPES[ChannelType.TIME_CHAR]()

# The connection that the write in hand came through, and whether its client awaits completion.
writer: contextvars.ContextVar[tuple[Any, bool]] = contextvars.ContextVar("writer")


class _Commands(asyncio.Queue[Any]):
    """A circuit's queue, which a command skips if `shortcut` takes it."""

    def __init__(self, shortcut: Callable[[Any], bool]) -> None:
        super().__init__(caproto.MAX_COMMAND_BACKLOG)
        self._shortcut = shortcut

    async def put(self, command: Any) -> None:
        if not self._shortcut(command):
            await super().put(command)


class _Circuit(VirtualCircuit):
    """Requests and replies, of which each read makes several, bypass caproto's general path."""

    def __init__(self, circuit: Any, client: Any, context: Any) -> None:
        super().__init__(circuit, client, context)
        # Without this, one monitor delays every reply by 40 ms.
        client.writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.command_queue = _Commands(self._take_request)

    def _take_request(self, command: Any) -> bool:
        if not isinstance(command, caproto.WriteRequest) or command.data_type != ChannelType.CHAR:
            return False
        channel = self.circuit.channels_sid.get(command.sid)
        pv = channel and self.context.pvdb.get(channel.name)
        if pv is None or not pv.takes_requests:
            return False
        writer.set((self, False))
        self.tasks.create(pv.take_request(command.data))
        return True

    async def reply(self, pv: Any, text: str) -> None:
        """Update this client's monitors of `pv`. Unusual ones get an ordinary update."""
        subs = [sub for s, subs in self.subscriptions.items() if s.db_entry is pv for sub in subs]
        usual = all(sub.data_type == ChannelType.TIME_CHAR and not sub.data_count for sub in subs)
        if not (subs and usual and self.events_on.is_set()):
            await pv.show(text)
            return
        data = np.frombuffer(text.encode() + b"\0", np.uint8)
        for sub in subs:
            update = caproto.EventAddResponse(
                data, sub.data_type, len(data), 1, sub.subscriptionid, metadata=_BLANK
            )
            self.client.writer.write(bytes(update))

    async def _process_command(self, command: Any) -> Any:
        writer.set((self, isinstance(command, caproto.WriteNotifyRequest)))
        return await super()._process_command(command)

    async def subscription_queue_loop(self) -> None:
        """Send each update at once. caproto would batch ours, for up to a second."""
        self.events_on.set()
        with contextlib.suppress(DisconnectedCircuit, asyncio.CancelledError):
            while True:
                references = [await self.subscription_queue.get()]
                while not self.subscription_queue.empty():
                    references.append(self.subscription_queue.get_nowait())
                wanted = {s.subscriptionid for subs in self.subscriptions.values() for s in subs}
                updates = filter(None, (reference() for reference in references))
                await self.send(*(update for update in updates if update.subscriptionid in wanted))


class Server(Context):
    """The server, to be made inside the event loop. `on_lost` gets each connection that ends."""

    CircuitClass = _Circuit

    def __init__(
        self, pvs: dict[str, Any], interfaces: list[str], on_lost: Callable[[Any], None]
    ) -> None:
        if all(ipaddress.ip_address(address).is_loopback for address in interfaces):
            # caproto takes these from the environment alone, and broadcasts by default.
            os.environ["EPICS_CAS_BEACON_ADDR_LIST"] = LOOPBACK
            os.environ["EPICS_CAS_AUTO_BEACON_ADDR_LIST"] = "NO"
        # A copy, since caproto adds each field that is asked for.
        super().__init__(dict(pvs), interfaces)
        self._on_lost = on_lost
        for name in ("caproto.ctx", "caproto.circ"):
            logging.getLogger(name).addFilter(_is_news)

    async def circuit_disconnected(self, circuit: Any) -> None:
        await super().circuit_disconnected(circuit)
        self._on_lost(circuit)

    async def start(self) -> "asyncio.Task[None]":
        """Return the serving task once clients can connect."""
        listening = asyncio.get_running_loop().create_future()

        async def on_startup(_: object) -> None:
            listening.set_result(None)

        task = asyncio.create_task(self.run(startup_hook=on_startup))
        await asyncio.wait([task, listening], return_when=asyncio.FIRST_COMPLETED)
        if task.done():
            error = task.exception()
            reason = error and (error.__cause__ or error)
            raise OSError(f"cannot listen on {', '.join(self.interfaces)}: {reason}")
        return task


def choose_interfaces(named: Sequence[str]) -> list[str]:
    """The interfaces to listen on: `named`, or else EPICS_CAS_INTF_ADDR_LIST, or else loopback."""
    listed = [item.partition(":")[0] for item in os.getenv("EPICS_CAS_INTF_ADDR_LIST", "").split()]
    interfaces = list(dict.fromkeys(named or listed or [LOOPBACK]))
    for address in interfaces:
        try:
            ipaddress.IPv4Address(address)
        except ValueError:
            raise ValueError(f"an interface is an IPv4 address, not {address!r}") from None
    return interfaces


def _is_news(record: logging.LogRecord) -> bool:
    """We report refusals ourselves, and a beacon fails whenever no client runs a repeater."""
    return not str(record.msg).startswith(("Invalid write request", "Failed to send beacon"))
