"""Documents as JSON text, with NumPy values, large integers and NaN kept."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

_COMPLEX = "__complex__"


def _plain(value: Any) -> Any:
    if isinstance(value, complex | np.complexfloating):
        return {_COMPLEX: [float(value.real), float(value.imag)]}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(value)
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset | range):
        return list(value)
    return str(value)


def _with_text_keys(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _with_text_keys(item) for key, item in value.items()}
    return list(map(_with_text_keys, value)) if isinstance(value, list | tuple) else value


_encoder = json.JSONEncoder(default=_plain, separators=(",", ":"))


def encode(value: Any) -> str:
    """`value` as one line of ASCII JSON. What has no type there, such as a path, becomes text."""
    try:
        return _encoder.encode(value)
    except TypeError:
        return _encoder.encode(_with_text_keys(value))


def encode_document(name: str, document: Mapping[str, Any]) -> bytes:
    """A document as a journal's line, without the line break."""
    return encode({"name": name, "doc": document}).encode()


def _restore(mapping: dict[str, Any]) -> Any:
    match mapping:
        case {"__complex__": [float(real), float(imag)]} if len(mapping) == 1:
            return complex(real, imag)
    return mapping


def decode(text: str) -> Any:
    return json.loads(text, object_hook=_restore if _COMPLEX in text else None)
