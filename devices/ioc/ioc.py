"""The whole IOC."""

import asyncio
import contextlib
import itertools
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files
from typing import Any, Literal

from threadpoolctl import threadpool_limits

from cdash_plans import Store

from ..epics.wire import HEARTBEAT_PERIOD
from .control import Control
from .device_pvs import DetectorPvs, LaserPvs, SlmPvs
from .pvs import Database
from .recall import RecallPvs
from .rig import ServedRig
from .server import Server, choose_interfaces

logger = logging.getLogger(__name__)

# What is left of EPICS's 60 characters for a record's name.
_LONGEST_PREFIX = 38


class Ioc:
    """Serves `rig`: a `pmt` and an `slm`, and maybe a `photodiode`, a `laser` and an `interlock`.

    It listens on `interfaces`, or else on those of EPICS_CAS_INTF_ADDR_LIST, or else on loopback.
    """

    def __init__(
        self, rig: Mapping[str, Any], prefix: str, store: Store, interfaces: Sequence[str] = ()
    ) -> None:
        self.interfaces = choose_interfaces(interfaces)
        self._database = database = Database(check_prefix(prefix))
        self._rig = served = ServedRig(rig, prefix)
        self._heartbeat = database.number("Heartbeat", 0)
        self._control = Control(database, served, store, rig.get("interlock"), self._refresh)
        RecallPvs(database, served, store, self._control.note_shown)
        self._parts: list[Any] = [self._control, SlmPvs(database, served)]
        for role, section in (("pmt", "PMT:"), ("photodiode", "Photodiode:")):
            if role in served.devices:
                self._parts.append(DetectorPvs(database, section, served, served.devices[role]))
        if served.laser is not None:
            self._parts.append(LaserPvs(database, served))
        self._stopping = False
        self._eviction: asyncio.Task[None] | None = None

    @property
    def pv_names(self) -> list[str]:
        return list(self._database.pvs)

    def run(self, on_ready: Callable[[], object] = lambda: None) -> None:
        """Serve until `stop`. Then end any run, and leave the laser dark."""
        # After each small product, OpenBLAS's threads would spin on the cores that a run needs.
        with threadpool_limits(1, "blas"):
            asyncio.run(self._serve(on_ready))

    def stop(self) -> None:
        """End `run`. This is safe in any thread, and in a signal handler."""
        self._stopping = True

    async def _serve(self, on_ready: Callable[[], object]) -> None:
        # A panel that was never written may be blank, and an operator can open the shutter.
        if self._rig.slm.frame is None:
            await self._rig.show(self._rig.slm.wavefront)
        await self._refresh()
        server = Server(self._database.pvs, self.interfaces, self._on_lost)
        serving = await server.start()
        try:
            on_ready()
            for beat in itertools.count(1):
                if self._stopping or serving.done():
                    break
                await self._heartbeat.show(beat % 2**31)
                await self._refresh()
                await asyncio.sleep(HEARTBEAT_PERIOD)
        finally:
            await self._control.abort("aborted as the IOC stopped")
            self._rig.holder = "nobody"
            self._rig.holder_name = "an IOC that is stopping"
            try:
                await self._rig.darken()
            finally:
                serving.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await serving

    async def _refresh(self) -> None:
        for part in self._parts:
            await part.refresh()

    def _on_lost(self, connection: Any) -> None:
        if connection is self._rig.connection:
            self._eviction = asyncio.create_task(
                self._control.abort("ended, as that client is gone")
            )


def check_prefix(prefix: str) -> str:
    if not re.fullmatch(rf"[\w:;<>\[\]{{}}+-]{{1,{_LONGEST_PREFIX}}}", prefix, re.ASCII):
        raise ValueError(
            f"a prefix takes 1 to {_LONGEST_PREFIX} letters, digits and _-+:;<>[]{{}}, "
            f"not {prefix!r}"
        )
    return prefix


def operator_screen(prefix: str, program: Literal["phoebus", "pydm"] = "phoebus") -> str:
    """The text of the display file for the IOC at `prefix`."""
    if program not in ("phoebus", "pydm"):
        raise ValueError(f"there is a screen for 'phoebus' and one for 'pydm', not {program!r}")
    value = check_prefix(prefix).replace("<", "&lt;").replace(">", "&gt;")
    name = "cdash.ui" if program == "pydm" else "cdash.bob"
    screen = files(__package__).joinpath(name).read_text(encoding="utf-8")
    return screen.replace("<P>CDASH:</P>", f"<P>{value}</P>").replace("${P}", value)
