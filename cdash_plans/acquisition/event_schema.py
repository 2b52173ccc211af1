"""A quicker check of events and their pages against Bluesky's schema, with the same verdicts.

The RunEngine checks each one, and jsonschema takes longer for that than a hologram does. So one
that is plainly valid passes at once, and any other gets the usual check.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from event_model import DocumentNames, schema_validators

_KINDS: dict[str, set[type]] = {"uid": {str}, "seq_num": {int}, "time": {float, int}}
_PARTS = {"descriptor": str, "data": dict, "timestamps": dict, "filled": dict}


class _QuickValidator:
    def __init__(self, stock: Any, has_plain_values: Callable[[Any], bool]) -> None:
        self._stock, self._has_plain_values = stock, has_plain_values

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stock, name)

    def validate(self, document: Any) -> None:
        if not (
            type(document) is dict
            and document.keys() == {*_KINDS, *_PARTS}
            and all(type(document[key]) is kind for key, kind in _PARTS.items())
            and not document["filled"]
            and self._has_plain_values(document)
        ):
            self._stock.validate(document)


def _plain_event(event: Any) -> bool:
    return all(type(event[key]) in kinds for key, kinds in _KINDS.items())


def _plain_page(page: Any) -> bool:
    columns = *page["data"].values(), *page["timestamps"].values(), *map(page.get, _KINDS)
    return {*map(type, columns)} == {list} and all(
        {*map(type, page[key])} <= kinds for key, kinds in _KINDS.items()
    )


@cache
def speed_up_validation() -> None:
    """For the whole process, since the RunEngine takes no validator of ours."""
    validators: Any = schema_validators
    for name, is_plain in (
        (DocumentNames.event, _plain_event),
        (DocumentNames.event_page, _plain_page),
    ):
        validators[name] = _QuickValidator(validators[name], is_plain)
