"""The kinds of PV that the IOC serves."""

import logging
import math
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import caproto
import numpy as np
from caproto import AccessRights, AlarmSeverity, AlarmStatus

from .server import writer

logger = logging.getLogger(__name__)

Alarm = tuple[AlarmStatus, AlarmSeverity]
Handler = Callable[[Any], Awaitable[Any]]

FINE: Alarm = (AlarmStatus.NO_ALARM, AlarmSeverity.NO_ALARM)
UNDEFINED: Alarm = (AlarmStatus.UDF, AlarmSeverity.INVALID_ALARM)
UNREADABLE: Alarm = (AlarmStatus.READ, AlarmSeverity.INVALID_ALARM)
SATURATED: Alarm = (AlarmStatus.HIHI, AlarmSeverity.MAJOR_ALARM)
WARNING: Alarm = (AlarmStatus.STATE, AlarmSeverity.MINOR_ALARM)
FAULT: Alarm = (AlarmStatus.STATE, AlarmSeverity.MAJOR_ALARM)

_MESSAGE_BYTES = 1024


class Refused(RuntimeError):
    """The IOC will not do this now."""


class Pv(caproto.ChannelData):
    """Read-only unless it has a `handler`, which may raise, or return what to store instead."""

    pvname = ""
    takes_requests = False
    handler: Handler | None = None
    on_refusal: Callable[[str], Awaitable[None]]

    def check_access(self, hostname: str, username: str) -> AccessRights:
        return AccessRights.READ | AccessRights.WRITE if self.handler else AccessRights.READ

    async def verify_value(self, value: Any) -> Any:
        assert self.handler is not None
        replacement = await self.handler(value)
        self.status, self.severity = FINE
        return value if replacement is None else replacement

    async def auth_write(self, *arguments: Any, **options: Any) -> Any:
        try:
            return await super().auth_write(*arguments, **options)
        except Exception as error:
            await self._refuse(error)
            # A client that awaits completion would wait in vain after caproto's error message.
            if writer.get()[1]:
                return caproto.CAStatus.ECA_PUTFAIL
            raise

    async def take_request(self, value: Any) -> None:
        """A write that is neither stored nor published."""
        try:
            await self.verify_value(value)
        except Exception as error:
            await self._refuse(error)

    async def _refuse(self, error: Exception) -> None:
        await self.alarm.write(status=AlarmStatus.WRITE, severity=AlarmSeverity.MAJOR_ALARM)
        reason = str(error) or "it does not take that value"
        await self.on_refusal(f"Refused a write to {self.pvname}: {reason}")

    async def show(self, value: Any, alarm: Alarm | None = None) -> None:
        """Publish `value`, and `alarm` if that is given and new."""
        changes = {}
        if alarm and alarm != (self.alarm.status, self.alarm.severity):
            changes = {"status": alarm[0], "severity": alarm[1]}
        flags = caproto.SubscriptionType.DBE_VALUE | caproto.SubscriptionType.DBE_LOG
        await self.write(value, verify_value=False, flags=flags, **changes)

    async def follow(self, value: Any, alarm: Alarm | None = None) -> None:
        """`show`, but only what has changed."""
        same = np.array_equal(value, self.value) or (value != value and self.value != self.value)
        if not same or (alarm and alarm != (self.alarm.status, self.alarm.severity)):
            await self.show(value, alarm)


class _Double(Pv, caproto.ChannelDouble):
    pass


class _Floats(Pv, caproto.ChannelFloat):
    pass


class _Integer(Pv, caproto.ChannelInteger):
    pass


class _String(Pv, caproto.ChannelString):
    pass


class _Enum(Pv, caproto.ChannelEnum):
    async def verify_value(self, value: Any) -> Any:
        choices = self.enum_strings
        if not isinstance(value, str) and 0 <= value < len(choices):
            value = choices[value]
        if value not in choices:
            raise ValueError(f"{value} is none of {', '.join(choices)}")
        return await super().verify_value(value)


class _Text(Pv, caproto.ChannelByte):
    """UTF-8 in a waveform of characters, which is how Channel Access carries long text."""

    def preprocess_value(self, value: Any) -> Any:
        if isinstance(value, str):
            value = value.encode(errors="replace")
        elif not isinstance(value, bytes):
            value = np.asarray(value).astype(np.uint8).tobytes()
        return np.frombuffer(value[: self.max_length - 1].partition(b"\0")[0] + b"\0", np.uint8)


def text_of(value: Any) -> str:
    return bytes(value).partition(b"\0")[0].decode(errors="replace")


class Database:
    """The PVs of one prefix. Refused writes appear in its `Message`."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.pvs: dict[str, Pv] = {}
        self.message = self.text("Message", _MESSAGE_BYTES)

    async def say(self, text: str, alarm: Alarm = FINE) -> None:
        logger.log(logging.INFO if alarm == FINE else logging.WARNING, "%s", text)
        await self.message.show(text, alarm)

    def number(
        self,
        name: str,
        value: float,
        handler: Handler | None = None,
        *,
        units: str = "",
        limits: Sequence[float] = (0, 0),
        precision: int = 3,
    ) -> Pv:
        """A LONG for an int, and a DOUBLE for a float."""
        options: dict[str, Any] = {"value": value, "units": _short(units)}
        for kind in ("ctrl", "disp"):
            options[f"lower_{kind}_limit"], options[f"upper_{kind}_limit"] = limits
        if isinstance(value, int):
            return self._add(name, _Integer(**options), handler)
        status, severity = UNDEFINED if math.isnan(value) else FINE
        alarm = caproto.ChannelAlarm(status=status, severity=severity)
        return self._add(name, _Double(**options, precision=precision, alarm=alarm), handler)

    def array(
        self, name: str, length: int, handler: Handler | None = None, *, units: str = ""
    ) -> Pv:
        """Of DOUBLE if it can be written, and otherwise of FLOAT, which is enough to look at."""
        kind, dtype = (_Double, np.float64) if handler else (_Floats, np.float32)
        pv = kind(value=np.zeros(1, dtype), max_length=length, units=_short(units), precision=3)
        return self._add(name, pv, handler)

    def choice(self, name: str, choices: Sequence[str], handler: Handler | None = None) -> Pv:
        return self._add(name, _Enum(value=choices[0], enum_strings=choices), handler)

    def word(self, name: str) -> Pv:
        return self._add(name, _String(value=""), None)

    def text(self, name: str, length: int, handler: Handler | None = None) -> Pv:
        return self._add(name, _Text(value="", max_length=length), handler)

    def command(self, name: str, action: Callable[[], Awaitable[object]]) -> Pv:
        """Acts when anything but 0 is written, and always reads 0."""

        async def act(value: int) -> int:
            if value:
                await action()
            return 0

        return self.number(name, 0, act, limits=(0, 1))

    def _add(self, name: str, pv: Pv, handler: Handler | None) -> Pv:
        pv.pvname, pv.handler = self.prefix + name, handler
        pv.on_refusal = lambda text: self.say(text, WARNING)
        self.pvs[pv.pvname] = pv
        return pv


def _short(units: str) -> str:
    """Channel Access has room for seven characters of Latin-1."""
    return units.encode("latin-1", "replace")[:7].decode("latin-1")
