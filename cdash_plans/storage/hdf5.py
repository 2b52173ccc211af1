"""A run's documents in HDF5, in the plain types that MATLAB reads as well as h5py."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import h5py
import numpy as np
from event_model import unpack_event_page

from .codec import encode
from .journal import Document
from .record import with_row_times

# HDF5 keeps an attribute within 64 kB.
_LARGEST_ATTRIBUTE = 4000


def write_documents(file: h5py.File, documents: Iterable[tuple[str, Document]]) -> None:
    """Write a run into the groups `start`, `stop` and `streams` of `file`."""
    descriptors: dict[str, Document] = {}
    events: dict[str, dict[int, Document]] = {}
    streams = file.create_group("streams")
    for name, document in with_row_times(documents):
        if name in ("start", "stop"):
            group = file.create_group(name)
            write_attributes(group, document)
            write_values(group, "json", encode(document))
        elif name == "descriptor":
            descriptors[document["uid"]] = document
        elif name in ("event", "event_page"):
            for event in [document] if name == "event" else unpack_event_page(document):  # type: ignore[arg-type]
                stream = descriptors[event["descriptor"]]["name"]
                events.setdefault(stream, {})[event["seq_num"]] = dict(event)
    for stream, numbered in events.items():
        rows = [event for _, event in sorted(numbered.items())]
        group = streams.create_group(free_name(streams, stream))
        _write_stream(group, descriptors[rows[0]["descriptor"]], rows)


def _write_stream(group: h5py.Group, descriptor: Document, events: list[Document]) -> None:
    write_values(group, "time", [event["time"] for event in events], {"units": "s since 1970"})
    stamps = group.create_group("timestamps")
    settings = group.create_group("configuration")
    for key, described in descriptor["data_keys"].items():
        if all(key in event["data"] for event in events):
            units = {"units": described["units"]} if described.get("units") else {}
            write_values(group, key, [event["data"][key] for event in events], units)
            write_values(stamps, key, [event["timestamps"].get(key) for event in events])
    for device in descriptor.get("configuration", {}).values():
        for key, value in device.get("data", {}).items():
            write_values(settings, key, value)


def write_values(
    group: h5py.Group, name: str, values: Any, attributes: Mapping[str, Any] | None = None
) -> None:
    """Write one dataset. Complex values become two, ending in _real and _imag."""
    array = _plain_array(values)
    if array.dtype.kind == "c":
        write_values(group, f"{name}_real", array.real, attributes)
        write_values(group, f"{name}_imag", array.imag, attributes)
        return
    compression = "gzip" if array.size > 1000 else None
    dataset = group.create_dataset(free_name(group, name), data=array, compression=compression)
    write_attributes(dataset, attributes or {})


def write_attributes(node: Any, attributes: Mapping[str, Any]) -> None:
    """Give `node` these attributes, but for those that are too long for HDF5."""
    for key, value in attributes.items():
        if key and len(encode(value)) <= _LARGEST_ATTRIBUTE:
            array = _plain_array(value)
            node.attrs[_text(key)] = _plain_array(str(value)) if array.dtype.kind == "c" else array


def free_name(group: h5py.Group, name: str) -> str:
    """`name`, changed if HDF5 would take it for a path or `group` has it already."""
    name = _text(name).replace("/", "_")
    while name in ("", ".") or name in group:
        name += "_"
    return name


def _plain_array(values: Any) -> np.ndarray:
    """`values` as an array of numbers, or else of text. What is neither becomes JSON."""
    if isinstance(values, list) and all(each is None or type(each) is float for each in values):
        return np.array(values, dtype=float)  # Tiled gives None for NaN.
    try:
        array = np.asarray(values)
    except ValueError:  # Rows of several lengths.
        array = np.empty(0, dtype=object)
    if array.dtype.kind in "biufc":
        return array.astype(np.uint8) if array.dtype.kind == "b" else array
    texts = [_text(each) for each in values] if isinstance(values, list) else _text(values)
    return np.array(texts, dtype=h5py.string_dtype())


def _text(value: Any) -> str:
    if not isinstance(value, str):
        value = json.dumps(json.loads(encode(value)), ensure_ascii=False)
    return str(value.encode(errors="backslashreplace").decode().replace("\0", "\\x00"))
