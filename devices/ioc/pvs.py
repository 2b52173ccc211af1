"""The kinds of PV that the IOC serves."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import caproto
import numpy as np
from caproto import AccessRights, AlarmSeverity, AlarmStatus, ChannelType

from cdash_plans.hooks import require_hooks

from .descriptions import description_of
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
REFUSED: Alarm = (AlarmStatus.WRITE, AlarmSeverity.MAJOR_ALARM)

_MESSAGE_BYTES = 1024
_STRING_BYTES = 39
_STRINGS_WITH_STATUS = [ChannelType[f"{kind}_STRING"] for kind in ("STS", "TIME", "GR", "CTRL")]
# How long a command reads back, in seconds. ophyd's `set` polls for it every 0.16 s.
_COMMAND_HOLD = 1.0

require_hooks(
    "caproto", caproto.ChannelData, "_read", "auth_write", "check_access", "write_from_dbr"
)


class Refused(RuntimeError):
    """The IOC will not do this now."""


class Pv(caproto.ChannelData):
    """A served PV, read-only unless it has a `handler`. That may raise, or replace the value."""

    pvname = description = ""
    takes_requests = False
    handler: Handler | None = None
    on_refusal: Callable[[str], Awaitable[None]]

    def check_access(self, hostname: str, username: str) -> AccessRights:
        return AccessRights.READ | AccessRights.WRITE if self.handler else AccessRights.READ

    def get_field(self, field: str) -> "Pv":
        """What caproto serves as `NAME.FIELD`: the fields that screens and archivers ask for."""
        if field in ("", "VAL"):
            return self
        texts = {"DESC": self.description, "EGU": getattr(self, "units", "")}
        return _String(value=texts[field])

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
        # With the value again, since an archiver drops an update that has an old time stamp.
        await self.show(self.value, REFUSED)
        reason = str(error) or "it does not take that value"
        await self.on_refusal(f"Refused a write to {self.pvname}: {reason}")

    async def show(self, value: Any, alarm: Alarm | None = None) -> None:
        """Publish `value` with a new time stamp, and `alarm` if that is given."""
        changes = {}
        flags = caproto.SubscriptionType.DBE_VALUE | caproto.SubscriptionType.DBE_LOG
        # caproto raises a refusal's alarm by itself, but under the old time stamp.
        if alarm and (alarm == REFUSED or alarm != (self.alarm.status, self.alarm.severity)):
            changes = {"status": alarm[0], "severity": alarm[1]}
            flags |= caproto.SubscriptionType.DBE_ALARM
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
        text = value if isinstance(value, str) else text_of(value)
        return np.frombuffer(_cut(text, self.max_length - 1) + b"\0", np.uint8)

    async def write_from_dbr(self, data: Any, data_type: Any, metadata: Any, **options: Any) -> Any:
        is_string = caproto.native_type(data_type) == ChannelType.STRING
        return await self.write(text_of(data[0] if is_string else data), **options)

    async def _read(self, data_type: Any) -> Any:
        if data_type not in (ChannelType.STRING, *_STRINGS_WITH_STATUS):
            return await super()._read(data_type)
        # As much as one string holds. caproto would fail to make a string of each character.
        metadata = b""
        if data_type != ChannelType.STRING:
            metadata = caproto.DBR_TYPES[data_type]()
            metadata.status = self.alarm.status
            metadata.severity = self.alarm.severity
            if data_type == ChannelType.TIME_STRING:
                metadata.stamp = self.epics_timestamp
        return metadata, caproto.DbrStringArray([_cut(text_of(self.value), _STRING_BYTES)])


class _Command(_Integer):
    """Reads 0 while it acts, then for a moment what was written, as a bo record with HIGH does."""

    _holding: "asyncio.Task[None] | None" = None

    async def verify_value(self, value: Any) -> Any:
        self._let_go()
        await self.follow(0)
        await super().verify_value(value)
        self._let_go()
        self._holding = asyncio.create_task(self._hold())
        return value

    def _let_go(self) -> None:
        if self._holding:
            self._holding.cancel()

    async def _hold(self) -> None:
        await asyncio.sleep(_COMMAND_HOLD)
        await self.follow(0)


def text_of(value: Any) -> str:
    """The UTF-8 in a string or a waveform, up to its first null. Bytes may be signed."""
    if not isinstance(value, bytes):
        codes = np.asarray(value)
        if codes.itemsize > 1 and np.any((codes < -128) | (codes > 255)):
            raise ValueError("text must be written as the bytes of UTF-8, and not as characters")
        value = codes.astype(np.uint8).tobytes()
    try:
        return str(value.partition(b"\0")[0].decode())
    except UnicodeDecodeError:
        raise ValueError("text must be written as UTF-8") from None


def as_word(text: str) -> str:
    """As much of `text` as a plain string PV holds."""
    return _cut(text, _STRING_BYTES).decode()


def _cut(text: str, num_bytes: int) -> bytes:
    """UTF-8 that ends on a whole character."""
    data = text.partition("\0")[0].encode(errors="replace")
    return data[:num_bytes].decode(errors="ignore").encode()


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
        """A waveform of DOUBLE if it can be written, and otherwise of FLOAT."""
        kind, dtype = (_Double, np.float64) if handler else (_Floats, np.float32)
        pv = kind(value=np.zeros(1, dtype), max_length=length, units=_short(units), precision=3)
        return self._add(name, pv, handler)

    def choice(
        self, name: str, choices: Sequence[str], handler: Handler | None = None, default: str = ""
    ) -> Pv:
        return self._add(name, _Enum(value=default or choices[0], enum_strings=choices), handler)

    def word(self, name: str, handler: Handler | None = None) -> Pv:
        return self._add(name, _String(value="", string_encoding="utf-8"), handler)

    def text(self, name: str, length: int, handler: Handler | None = None) -> Pv:
        return self._add(name, _Text(value="", max_length=length), handler)

    def command(self, name: str, action: Callable[[], Awaitable[object]]) -> Pv:
        """A PV that runs `action` when anything but 0 is written."""

        async def act(value: int) -> None:
            if value:
                await action()

        limits = {"upper_ctrl_limit": 1, "upper_disp_limit": 1}
        return self._add(name, _Command(value=0, **limits), act)

    def _add(self, name: str, pv: Pv, handler: Handler | None) -> Pv:
        pv.pvname = self.prefix + name
        pv.handler = handler
        pv.description = description_of(name)
        pv.on_refusal = lambda text: self.say(text, WARNING)
        self.pvs[pv.pvname] = pv
        return pv


def _short(units: str) -> str:
    """`units` cut to the seven characters of Latin-1 that Channel Access has room for."""
    return units.encode("latin-1", "replace")[:7].decode("latin-1")
