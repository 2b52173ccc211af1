"""A quicker check of event pages against Bluesky's schema, with the same verdicts.

The RunEngine checks every page, and jsonschema takes as long for one as a fast panel for ten
frames. So a page that is plainly valid passes at once, and any other gets the usual check.
"""

from functools import cache
from typing import Any

from event_model import DocumentNames, schema_validators

_KINDS: dict[str, set[type]] = {"uid": {str}, "seq_num": {int}, "time": {float, int}}
_KEYS = {*_KINDS, "descriptor", "data", "timestamps", "filled"}


class _QuickValidator:
    def __init__(self, stock: Any) -> None:
        self._stock = stock

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stock, name)

    def validate(self, page: Any) -> None:
        if not _is_plainly_valid(page):
            self._stock.validate(page)


def _is_plainly_valid(page: Any) -> bool:
    return (
        type(page) is dict
        and page.keys() == _KEYS
        and type(page["descriptor"]) is str
        and all(type(page[key]) is dict for key in ("data", "timestamps", "filled"))
        and not page["filled"]
        and {*map(type, (*page["data"].values(), *page["timestamps"].values()))} <= {list}
        and all(type(page[k]) is list and {*map(type, page[k])} <= _KINDS[k] for k in _KINDS)
    )


@cache
def speed_up_page_validation() -> None:
    """For the whole process, since the RunEngine takes no validator of ours."""
    validators: Any = schema_validators
    validators[DocumentNames.event_page] = _QuickValidator(validators[DocumentNames.event_page])
