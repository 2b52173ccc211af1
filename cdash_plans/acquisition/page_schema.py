"""A quicker check of event pages against Bluesky's schema, with the same verdicts.

The RunEngine checks every page. jsonschema then builds a validator for each value, though the
schema asks nothing of it, and that takes longer than a fast panel shows a frame.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

from event_model import DocumentNames, schema_validators
from jsonschema.validators import extend

_SURELY_VALID: dict[str, set[type]] = {"number": {float, int}, "integer": {int}, "string": {str}}


@cache
def speed_up_page_validation() -> None:
    """For the whole process, since the RunEngine takes no validator of ours."""
    stock: Any = schema_validators[DocumentNames.event_page]
    check_each = stock.VALIDATORS["items"]

    def items(validator: Any, wanted: Any, values: Any, schema: Any) -> Iterator[Any]:
        if wanted == {}:
            return
        for kind, types in _SURELY_VALID.items():
            if wanted == {"type": kind} and type(values) is list and {*map(type, values)} <= types:
                return
        yield from check_each(validator, wanted, values, schema)

    quick = extend(type(stock), {"items": items})
    schema_validators[DocumentNames.event_page] = quick(stock.schema)
