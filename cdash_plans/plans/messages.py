"""The raw messages behind every plan here, made safe against pauses.

Two things set them apart from `bluesky.plan_stubs`. Those take a stack trace at every call, which
would cost more than a read. And they rely on rewinding, which corrupts an adaptive plan: replayed
messages measure again while the plan keeps the old values. So our plans turn rewinding off. A
pause or a suspension then cuts a `wait` or a `read` short, and these stubs make up for that.
"""

import inspect
import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from bluesky import Msg
from bluesky.utils import IllegalMessageSequence, MsgGenerator, maybe_await

T = TypeVar("T")

# A new group each time: after a fault, a failed status may be left behind in an old one.
_groups = map("cdash-{}".format, itertools.count())


class Interruptions:
    """Counts pauses and suspensions, of which the RunEngine tells every object that it has seen."""

    name = "interruptions"
    parent = None

    def __init__(self) -> None:
        self.count = 0

    def pause(self) -> None:
        self.count += 1

    def resume(self) -> None:
        self.count += 1

    def watch(self) -> MsgGenerator[None]:
        yield Msg("null", self)

    def undisturbed(self, attempt: Callable[[], MsgGenerator[T]]) -> MsgGenerator[T]:
        """Repeat `attempt` until one passes without an interruption, and return its result."""
        while True:
            count = self.count
            result = yield from attempt()
            if self.count == count:
                return result


class Pending:
    """Moves and triggers that are under way together."""

    def __init__(self) -> None:
        self._group = next(_groups)
        self._statuses: list[Any] = []

    def set(self, device: Any, value: Any) -> MsgGenerator[Any]:
        """Returns the move's status."""
        self._statuses.append((yield Msg("set", device, value, group=self._group)))
        return self._statuses[-1]

    def trigger(self, devices: Sequence[Any]) -> MsgGenerator[None]:
        for device in devices:
            self._statuses.append((yield Msg("trigger", device, group=self._group)))

    def wait(self) -> MsgGenerator[None]:
        """Until all are done, whatever interrupts."""
        if not self._statuses or (yield Msg("wait", None, group=self._group)):
            return
        while not all(status is None or status.done for status in self._statuses):
            yield Msg("sleep", None, 0.002)
        # The RunEngine hears of a failure a moment after the status is done.
        yield Msg("sleep", None, 0.002)


def move(device: Any, value: Any) -> MsgGenerator[None]:
    """Set `device` and wait for it."""
    pending = Pending()
    yield from pending.set(device, value)
    yield from pending.wait()


def read(*devices: Any) -> MsgGenerator[dict[str, Any]]:
    """The values of `devices` by field."""
    readings = yield from _answered(lambda: Msg("read", *devices))
    return {field: reading["value"] for field, reading in readings.items()}


def ask(method: Callable[..., Any], *arguments: Any) -> MsgGenerator[Any]:
    """The result of a device's method, which in ophyd-async is a coroutine."""
    if not inspect.iscoroutinefunction(method):
        return method(*arguments)
    (future,) = yield from _answered(lambda: Msg("wait_for", None, [partial(method, *arguments)]))
    return future.result()


def configuration(device: Any) -> MsgGenerator[dict[str, Any]]:
    """The configuration of `device`, with its name taken off the keys."""
    if not hasattr(device, "read_configuration"):
        return {}
    readings = yield from ask(device.read_configuration)
    return {key[len(device.name) + 1 :]: reading["value"] for key, reading in readings.items()}


def _answered(message: Callable[[], Msg]) -> MsgGenerator[Any]:
    for _ in range(1000):
        if (answer := (yield message())) is not None:
            return answer
    raise RuntimeError("this plan depends on its readings, so only a RunEngine can run it")


class Stream:
    """An event stream whose rows the plan supplies, so that what is stored is what was used.

    Parameters
    ----------
    columns
        A data key for each column, or just `float`, `int` or `str`.
    hinted
        The columns that tables and plots show.
    configured
        Devices whose configuration goes into the descriptor.
    """

    parent = None

    def __init__(
        self,
        name: str,
        columns: Mapping[str, Any],
        *,
        hinted: Sequence[str] = (),
        configured: Sequence[Any] = (),
    ) -> None:
        self.stream_name = name
        self.name = f"cdash_{name}"
        self.hints = {"fields": list(hinted)}
        self.num_rows = 0
        self._keys = {column: _data_key(kind) for column, kind in columns.items()}
        self._configured = [_ConfigurationOf(device) for device in configured]
        self._row: Mapping[str, Any] = {}

    def describe(self) -> dict[str, Any]:
        return {column: dict(key) for column, key in self._keys.items()}

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {column: {"value": self._row[column], "timestamp": now} for column in self._keys}

    def emit(self, row: Mapping[str, Any]) -> MsgGenerator[None]:
        """Emit `row` as exactly one event. `num_rows` tells whether an abort came before it."""
        self._row = row
        try:
            yield Msg("create", name=self.stream_name)
            while (yield Msg("read", self, *self._configured)) is None:
                yield Msg("drop")
                yield Msg("create", name=self.stream_name)
        except Exception:
            # An open bundle would keep the clean-up from emitting anything.
            try:  # noqa: SIM105
                yield Msg("drop")
            except IllegalMessageSequence:
                pass
            raise
        self.num_rows += 1
        yield Msg("save")


class FastStream(Stream):
    """A stream that the RunEngine monitors. A row then takes no message, and a third less time.

    It records no configuration of other devices.
    """

    def __init__(self, name: str, columns: Mapping[str, Any]) -> None:
        super().__init__(name, columns)
        self._listener: Callable[[dict[str, Any]], None] | None = None

    def subscribe_reading(self, function: Callable[[dict[str, Any]], None]) -> None:
        self._listener = function

    # The RunEngine takes its monitors up again by this name after a pause.
    subscribe = subscribe_reading

    def clear_sub(self, function: object) -> None:
        self._listener = None

    def emit(self, row: Mapping[str, Any]) -> MsgGenerator[None]:
        if not (self.num_rows or self._listener):
            yield Msg("monitor", self, name=self.stream_name)
        if self._listener is None:  # A pause cut that message short.
            yield from super().emit(row)
        else:
            self._row = row
            self.num_rows += 1
            self._listener(self.read())


def array_key(*shape: int) -> dict[str, Any]:
    """The data key of a column of float arrays."""
    return {"source": "cdash", "dtype": "array", "dtype_numpy": "<f8", "shape": list(shape)}


def _data_key(kind: Any) -> dict[str, Any]:
    if isinstance(kind, Mapping):
        return dict(kind)
    key = {"source": "cdash", "dtype": {float: "number", int: "integer", str: "string"}[kind]}
    return {**key, "shape": [], **({"precision": 3} if kind is float else {})}


class _ConfigurationOf:
    """A device's configuration without its readings."""

    parent = None

    def __init__(self, device: Any) -> None:
        self.name = device.name
        self._device = device

    def read(self) -> dict[str, Any]:
        return {}

    describe = read

    async def read_configuration(self) -> Any:
        return await maybe_await(getattr(self._device, "read_configuration", dict)())

    async def describe_configuration(self) -> Any:
        return await maybe_await(getattr(self._device, "describe_configuration", dict)())
