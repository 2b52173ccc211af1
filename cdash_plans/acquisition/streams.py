"""The event streams of our plans. As in `messages`, a pause may cut any message short."""

from collections.abc import Mapping, Sequence
from typing import Any, get_type_hints

from bluesky import Msg
from bluesky.protocols import Configurable
from bluesky.utils import IllegalMessageSequence, MsgGenerator

from ..clock import timestamp
from .event_schema import speed_up_validation
from .readings import Reading

# `TiledWriter` puts shorter arrays into its tables, where SQLite has no type for them.
_SHORTEST_ARRAY = 17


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
        return self.readings_of(self._row)

    def readings_of(self, row: Mapping[str, Any]) -> dict[str, Any]:
        """A row in Bluesky's form. Columns of the plan's own get the detectors' latest time."""
        own = row.timestamps if isinstance(row, Reading) else {}
        latest = max(own.values()) if own else timestamp()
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


def padded(values: Sequence[float]) -> list[float]:
    """Add zeros to a short array, which a stock `TiledWriter` could not store in SQLite."""
    return [*values, *[0.0] * (_SHORTEST_ARRAY - len(values))]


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
