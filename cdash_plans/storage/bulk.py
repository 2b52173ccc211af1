"""Writing a finished run into an embedded Tiled, a stream at a time.

The layout is that of Bluesky's `TiledWriter`, which is made for runs that are still going on: it
validates and copies every event, and makes an HTTP request for each 200 of them.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow
from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer
from tiled.server.schemas import Asset, DataSource, Spec
from tiled.structures.array import ArrayStructure
from tiled.structures.core import StructureFamily
from tiled.structures.data_source import Management
from tiled.structures.table import TableStructure
from tiled.utils import ensure_uri

from .arrays import StoredArray
from .journal import Document

# Beyond this, TiledWriter splits a stream's table.
_MOST_FIELDS = 500


class UnusualRun(Exception):
    """The run needs `TiledWriter`: it has data in files, say, or arrays whose shape changes."""


class BulkRun:
    """A run as columns. Raises `UnusualRun`, before anything is written."""

    def __init__(self, documents: Iterable[tuple[str, Document]]) -> None:
        self._metadata: Document = {}
        streams: dict[str, _Stream] = {}
        for name, document in documents:
            if name in ("start", "stop"):
                self._metadata[name] = document
            elif name == "descriptor":
                streams[document["uid"]] = _Stream(document)
            elif name == "event":
                streams[document["descriptor"]].add_event(document)
            elif name == "event_page":
                streams[document["descriptor"]].add_page(document)
            else:
                raise UnusualRun
        has_tiled_options = any(key.startswith("tiled_") for key in self._metadata["start"])
        if has_tiled_options or len({stream.name for stream in streams.values()}) < len(streams):
            raise UnusualRun
        try:
            self._streams = [(stream, list(stream.parts())) for stream in streams.values()]
        except (ValueError, TypeError, OverflowError, pyarrow.ArrowException):
            raise UnusualRun from None

    async def write(self, tree: Any) -> None:
        """Add the run to `tree`, a catalog's adapter, in the event loop that serves it."""
        start = self._metadata["start"]
        specs = [Spec(name="BlueskyRun", version="3.0")]
        run = await tree.create_node("container", {"start": start}, start["uid"], specs)
        for stream, parts in self._streams:
            specs = [Spec(name="BlueskyEventStream", version="3.0"), Spec(name="composite")]
            node = await run.create_node("container", stream.metadata, stream.name, specs)
            for key, metadata, source, data in parts:
                part = await node.create_node(source.structure_family, metadata, key, [], [source])
                if source.management == Management.external:
                    continue
                adapter = await part.get_adapter()
                if isinstance(data, pyarrow.Table):
                    adapter.append_partition(0, data)
                else:
                    adapter.write(data)
        # Last, since the stop document is what marks a run as whole.
        await run.replace_metadata(self._metadata, drop_revision=True)


class _Stream:
    def __init__(self, descriptor: Document) -> None:
        fields = descriptor["data_keys"]
        if (
            len(fields) > _MOST_FIELDS
            or fields.keys() & {"time", "seq_num"}
            or any("external" in each or None in (each["shape"] or ()) for each in fields.values())
        ):
            raise UnusualRun
        self.name = descriptor["name"]
        left_out = ("name", "object_keys", "run_start")
        self.metadata = {k: v for k, v in _normalized(descriptor).items() if k not in left_out}
        self._seq_nums: list[int] = []
        self._times: list[float] = []
        self._data: dict[str, list[Any]] = {key: [] for key in fields}
        self._stamps: dict[str, list[float]] = {key: [] for key in fields}

    def add_event(self, event: Document) -> None:
        for column, value in self._columns_and_values(event):
            column.append(value)

    def add_page(self, page: Document) -> None:
        for column, values in self._columns_and_values(page):
            column.extend(values)

    def _columns_and_values(self, document: Document) -> list[tuple[list[Any], Any]]:
        data = document["data"]
        stamps = document["timestamps"]
        if not data.keys() == stamps.keys() == self._data.keys():
            raise UnusualRun
        return [
            (self._seq_nums, document["seq_num"]),
            (self._times, document["time"]),
            *((column, data[key]) for key, column in self._data.items()),
            *((column, stamps[key]) for key, column in self._stamps.items()),
        ]

    def parts(self) -> Iterator[tuple[str, Document, DataSource, Any]]:
        """The key, metadata, data source and data of each array, and then of the table."""
        if not self._seq_nums:
            return
        fields = self.metadata["data_keys"]
        scalars = dict(self._data)
        dimensions: dict[tuple[int, int], str] = {}
        for key, field in fields.items():
            if field["dtype"] != "array":
                continue
            rows = scalars.pop(key)
            array = np.array(rows, dtype=field["dtype_numpy"])
            if array.ndim < 2 or not array.size or array.dtype.kind not in "biuf":
                raise UnusualRun
            # The two sides of a square frame get two names, as xarray needs.
            shape = array.shape[1:]
            sides = [(size, shape[:axis].count(size)) for axis, size in enumerate(shape)]
            for side in sides:
                dimensions.setdefault(side, f"dim_int_{len(dimensions) + 1}")
            dims = ("time", *(dimensions[side] for side in sides))
            source = _array_source(rows, array, dims)
            yield key, {**field, "dtype_numpy": str(array.dtype)}, source, array
        stamps = {f"ts_{key}": column for key, column in self._stamps.items()}
        table = pyarrow.table({"seq_num": self._seq_nums, "time": self._times, **scalars, **stamps})
        if any(pyarrow.types.is_null(t) or pyarrow.types.is_nested(t) for t in table.schema.types):
            raise UnusualRun
        source = DataSource(
            structure_family=StructureFamily.table,
            structure=TableStructure.from_schema(table.schema),
            mimetype="application/x-tiled-sql-table",
        )
        yield "internal", {key: fields[key] for key in scalars}, source, table


def _array_source(rows: list[Any], array: Any, dims: tuple[str, ...]) -> DataSource:
    """Rows that lie in files beside the journal are read from there, and are not copied."""
    paths = [row.path for row in rows if isinstance(row, StoredArray) and row.path]
    if len(paths) < len(rows) or any(row.dtype != array.dtype for row in rows):
        structure = ArrayStructure.from_array(array, dims=dims)
        return DataSource(structure_family=StructureFamily.array, structure=structure)
    chunks = ((1,) * len(rows), *((side,) for side in array.shape[1:]))
    return DataSource(
        structure_family=StructureFamily.array,
        structure=ArrayStructure.from_array(array, chunks=chunks, dims=dims),
        mimetype="multipart/related;type=application/x-npy",
        management=Management.external,
        assets=[
            Asset(data_uri=ensure_uri(path), is_directory=False, parameter="data_uris", num=number)
            for number, path in enumerate(paths)
        ],
    )


def _normalized(descriptor: Document) -> Document:
    emitted: list[Document] = []
    normalizer = RunNormalizer()
    normalizer.subscribe(lambda _, document: emitted.append(document))
    normalizer.descriptor(descriptor)
    return emitted[0]
