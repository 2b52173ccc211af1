"""A quicker check of streams' documents against Bluesky's schema, with the same verdicts.

The RunEngine checks each one, and jsonschema takes longer for that than a hologram does. So what
is plainly valid passes at once, and all else gets the usual check.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from event_model import DocumentNames, schema_validators

_KINDS: dict[str, set[type]] = {"uid": {str}, "seq_num": {int}, "time": {float, int}}
_PARTS = {"descriptor": str, "data": dict, "timestamps": dict, "filled": dict}
_KEY_PARTS = {"shape": list, "precision": int} | dict.fromkeys(
    ("source", "dtype", "units", "object_name"), str
)


class _QuickValidator:
    """`doubtful` gives what is left to check of a document, which may be nothing."""

    def __init__(self, stock: Any, doubtful: Callable[[dict[str, Any]], Any]) -> None:
        self._stock, self._doubtful = stock, doubtful

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stock, name)

    def validate(self, document: Any) -> None:
        rest = self._doubtful(document) if type(document) is dict else document
        if type(document) is not dict or not (rest is None or self._stock.is_valid(rest)):
            self._stock.validate(document)


def _has_plain_parts(document: dict[str, Any]) -> bool:
    return (
        document.keys() == {*_KINDS, *_PARTS}
        and all(type(document[key]) is kind for key, kind in _PARTS.items())
        and not document["filled"]
    )


def _doubtful_event(event: dict[str, Any]) -> Any:
    plain = _has_plain_parts(event) and all(type(event[k]) in kinds for k, kinds in _KINDS.items())
    return None if plain else event


def _doubtful_page(page: dict[str, Any]) -> Any:
    if not _has_plain_parts(page):
        return page
    columns = *page["data"].values(), *page["timestamps"].values(), *map(page.get, _KINDS)
    plain = {*map(type, columns)} == {list} and all(
        {*map(type, page[key])} <= kinds for key, kinds in _KINDS.items()
    )
    return None if plain else page


def _doubtful_descriptor(descriptor: dict[str, Any]) -> Any:
    rest = _without_plain_keys(descriptor)
    if type(devices := rest.get("configuration")) is dict:
        rest["configuration"] = {name: _without_plain_keys(each) for name, each in devices.items()}
    return rest


def _without_plain_keys(holder: Any) -> Any:
    if type(holder) is not dict:
        return holder
    rest = holder.copy()
    for part, is_plain in (
        ("data_keys", _is_plain_key),
        ("data", _is_flat),
        ("timestamps", _is_flat),
    ):
        if isinstance(entries := holder.get(part), dict):
            rest[part] = {
                name: entry
                for name, entry in entries.items()
                if not (type(name) is str and name.isidentifier() and is_plain(entry))
            }
    return rest


def _is_flat(value: Any) -> bool:
    """The schema asks nothing of a value but that any keys within it are good names."""
    return type(value) in (str, int, float, bool, list, tuple)


def _is_plain_key(key: Any) -> bool:
    return (
        type(key) is dict
        and all(type(value) is _KEY_PARTS.get(part) for part, value in key.items())
        and "source" in key
        and key.get("dtype") in ("string", "number", "array", "boolean", "integer")
        and {*map(type, key.get("shape", [None]))} <= {int}
    )


@cache
def speed_up_validation() -> None:
    """For the whole process, since the RunEngine takes no validator of ours."""
    validators: Any = schema_validators
    for name, doubtful in (
        (DocumentNames.event, _doubtful_event),
        (DocumentNames.event_page, _doubtful_page),
        (DocumentNames.descriptor, _doubtful_descriptor),
    ):
        validators[name] = _QuickValidator(validators[name], doubtful)
