"""The IOC's end of the `Request` and `Reply` PVs, which `devices.epics.wire` describes."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from cdash_plans.checks import MAX_FILE_BYTES
from cdash_plans.storage.codec import decode, encode

from ..epics import wire
from .pvs import WARNING, Database, Refused, text_of
from .rig import ServedRig
from .server import writer

Action = Callable[..., Awaitable[Any]]

_HARMLESS = frozenset({"roles", "report", "get", "check", "frame", "wavefront"})
_REPORTS = ("read", "describe", "read_configuration", "describe_configuration")
_BY_RECONFIGURE = ("phase_table", "efficiency_table", "flatness_map")
_CLIENTS_AT_ONCE = 16


class Requests:
    """Serves one device. `actions` add to those that every device has."""

    def __init__(
        self,
        database: Database,
        section: str,
        rig: ServedRig,
        device: Any,
        actions: Mapping[str, Action],
    ) -> None:
        self._database = database
        self._rig = rig
        self._device = device
        self._actions: dict[str, Action] = {
            "roles": self._roles,
            "report": self._report,
            "get": self._get,
            "put": self._put,
            "unstage": self._unstage,
            **actions,
        }
        self._incoming: dict[str, list[str]] = {}
        self._outgoing: dict[str, list[tuple[str, str]]] = {}
        self._request = database.text(f"{section}Request", wire.PACKET_BYTES, self._receive)
        self._request.takes_requests = True
        self._reply = database.text(f"{section}Reply", wire.PACKET_BYTES)

    async def _receive(self, value: Any) -> None:
        if (packet := wire.Packet.parse(text_of(value))) is None:
            raise ValueError("this PV is for the classes of devices.epics")
        client = packet.client
        if packet.kind != wire.FETCH:
            bodies = [*self._incoming.pop(client, ()), packet.body]
            if len(bodies) * wire.BODY_BYTES > MAX_FILE_BYTES:
                raise ValueError("the request is too large")
            if packet.kind == wire.MORE:
                _keep(self._incoming, client, bodies)
                answer = ""
            else:
                answer = encode(await self._answer(client, "".join(bodies)))
            _keep(self._outgoing, client, wire.split(answer or "{}"))
        kind, body = self._outgoing[client].pop(0)
        await writer.get()[0].reply(self._reply, str(packet._replace(kind=kind, body=body)))

    async def _answer(self, client: str, text: str) -> dict[str, Any]:
        try:
            request = decode(text)
            async with self._rig.runs.turn(client, request["run"], self._request.pvname):
                return {"result": await self._perform(client, request)}
        except Exception as error:
            if isinstance(error, Refused):
                await self._database.say(f"Refused {self._request.pvname}: {error}", WARNING)
            return {"error": str(error), "type": type(error).__name__}

    async def _perform(self, client: str, request: dict[str, Any]) -> Any:
        if request["version"] != wire.VERSION:
            raise Refused("the IOC and this client have different versions of cdash-plans")
        action = request["do"]
        arguments = request["with"]
        rig = self._rig
        if action not in _HARMLESS:
            closes = arguments == {"signal": "shutter", "value": 0}
            if request["in_run"] and rig.holder != client and not (closes and not rig.holder):
                raise RuntimeError("the IOC has ended this run: it was aborted there, or restarted")
            rig.permit(client)
        if action == "stage":
            return await self._stage(client)
        return await self._actions[action](**arguments)

    async def _roles(self) -> list[str]:
        return list(self._rig.devices)

    async def _report(self, method: str) -> dict[str, Any]:
        if method not in _REPORTS:
            raise ValueError(f"there is no report {method!r}")
        report = await asyncio.to_thread(getattr(self._device, method))
        return {key.removeprefix(self._device.name): item for key, item in report.items()}

    def _signal(self, name: str) -> Any:
        if name not in self._device.component_names:
            raise ValueError(f"{self._device.name} has no signal {name!r}")
        return getattr(self._device, name)

    async def _get(self, signal: str) -> Any:
        return self._signal(signal).get()

    async def _put(self, signal: str, value: Any) -> None:
        # As text, the SLM's calibrations could name a file of this machine.
        if signal in _BY_RECONFIGURE:
            raise ValueError(f"{signal} is changed by reconfigure")
        await asyncio.to_thread(self._signal(signal).put, value)

    async def _stage(self, client: str) -> None:
        rig = self._rig
        connection = writer.get()[0]
        rig.claim(client, f"{connection.client_username}@{connection.client_hostname}", connection)
        if self._device not in rig.staged:
            rig.staged.add(self._device)
            try:
                await asyncio.to_thread(self._device.stage)
            except Exception:
                await self._unstage()
                raise

    async def _unstage(self) -> None:
        self._rig.staged.discard(self._device)
        self._device.unstage()
        if not self._rig.staged:
            self._rig.release()


def _keep(by_client: dict[str, Any], client: str, item: Any) -> None:
    by_client.pop(client, None)
    by_client[client] = item
    if len(by_client) > _CLIENTS_AT_ONCE:
        del by_client[next(iter(by_client))]
