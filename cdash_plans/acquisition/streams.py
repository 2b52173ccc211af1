"""The event streams of our plans. As in `messages`, a pause may cut any message short."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, get_type_hints

from bluesky import Msg
from bluesky.protocols import Configurable
from bluesky.utils import IllegalMessageSequence, MsgGenerator

from ..clock import timestamp
from .event_schema import speed_up_validation
from .readings import Reading


class Stream:
    """An event stream whose rows the plan supplies, so that what is stored is what was used.

    Parameters
    ----------
    columns
        A data key for each column, or just `float`, `int`, `bool` or `str`. Or a class with such
        annotations.
    hinted
        The columns that tables and plots show.
    configured
        Devices whose configuration goes into the descriptor.
    """

    parent = None

    def __init__(
        self,
        name: str,
        columns: Mapping[str, Any] | type,
        *,
        hinted: Sequence[str] = (),
        configured: Sequence[Any] = (),
    ) -> None:
        speed_up_validation()
        self.stream_name = name
        self.name = f"cdash_{name}"
        self.hints = {"fields": list(hinted)}
        self.num_rows = 0
        kinds = columns if isinstance(columns, Mapping) else get_type_hints(columns)
        self._keys = {column: _data_key(kind) for column, kind in kinds.items()}
        self._configured = [
            _ConfigurationOf(device) for device in configured if isinstance(device, Configurable)
        ]
        self._row: Mapping[str, Any] = {}

    def describe(self) -> dict[str, Any]:
        return {column: dict(key) for column, key in self._keys.items()}

    def read(self) -> dict[str, Any]:
        row, (own, latest) = self._row, _times(self._row)
        return {key: {"value": row[key], "timestamp": own.get(key, latest)} for key in self._keys}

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


class MonitoredStream(Stream):
    """A stream that the RunEngine monitors. A row then takes no message, and a third less time.

    It records no configuration of other devices.
    """

    _listener: Callable[[dict[str, Any]], None] | None = None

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


class PagedStream(Stream):
    """A stream whose rows wait until `flush` hands them over as one event page.

    While any wait, it is in `unflushed`, which streams share so that they keep their order.
    """

    def __init__(
        self, name: str, columns: Any, *, unflushed: list["PagedStream"], hinted: Sequence[str] = ()
    ) -> None:
        super().__init__(name, columns, hinted=hinted)
        self._unflushed = unflushed
        self._page: dict[str, dict[str, list[Any]]] = {}
        self._declared = False

    def emit(self, row: Mapping[str, Any]) -> MsgGenerator[None]:
        """The page grows row by row, since a row comes while the panel settles anyway."""
        own, latest = _times(row)
        values = [row[key] for key in self._keys]
        if not self._page:
            self._page = {part: {key: [] for key in self._keys} for part in ("data", "timestamps")}
            self._unflushed.append(self)
        data, timestamps = self._page.values()
        for key, value in zip(self._keys, values, strict=True):
            data[key].append(value)
            timestamps[key].append(own.get(key, latest))
        self.num_rows += 1
        yield from ()

    def flush(self) -> MsgGenerator[None]:
        while not self._declared:
            declare = Msg("declare_stream", None, self, name=self.stream_name, collect=True)
            self._declared = (yield declare) is not None
        while self._page:
            yield Msg("collect", self, name=self.stream_name, return_payload=False)

    def describe_collect(self) -> dict[str, Any]:
        return self.describe()

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        page, self._page = self._page, {}
        self._unflushed.remove(self)
        yield page


def _times(row: Mapping[str, Any]) -> tuple[Mapping[str, float], float]:
    """The detectors' time stamps, and one for the other columns."""
    own = row.timestamps if isinstance(row, Reading) else {}
    return own, max(own.values()) if own else timestamp()


def array_key(*shape: int) -> dict[str, Any]:
    """The data key of a column of float arrays."""
    return {"source": "cdash", "dtype": "array", "dtype_numpy": "<f8", "shape": list(shape)}


def _data_key(kind: Any) -> dict[str, Any]:
    if isinstance(kind, Mapping):
        return dict(kind)
    key = {
        "source": "cdash",
        "dtype": {float: "number", int: "integer", str: "string", bool: "boolean"}[kind],
    }
    return {**key, "shape": [], **({"precision": 3} if kind is float else {})}


class _ConfigurationOf:
    """A device's configuration without its readings."""

    parent = None

    def __init__(self, device: Any) -> None:
        self.name = device.name
        self.read_configuration = device.read_configuration
        self.describe_configuration = device.describe_configuration
        self.read = self.describe = dict
