"""Argument checks that name the argument, and the limits that they hold."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

MAX_MODES = 65_536
MAX_STEPS = 1_024
MAX_ITERATIONS = 100_000
MAX_PATTERN_SIZE = 8_192
MAX_PANEL_SIDE = 16_384
MAX_FILE_BYTES = 256 * 2**20


def whole_number(name: str, value: object, low: float, high: float = math.inf) -> int:
    """Return `value` as an int from `low` to `high`, or raise ValueError."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number: Any = value
        if (isinstance(value, Integral) or float(value).is_integer()) and low <= number <= high:
            return int(number)
    span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    raise ValueError(f"{name} must be a whole number {span}, not {value!r}")


def real_number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float within the given bounds, or raise ValueError."""
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
        if (
            math.isfinite(number)
            and (above is None or number > above)
            and (at_least is None or number >= at_least)
            and (below is None or number < below)
            and (at_most is None or number <= at_most)
        ):
            return number
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    span = " and".join(f" {word} {bound:g}" for word, bound in bounds.items() if bound is not None)
    raise ValueError(f"{name} must be a finite number{span}, not {value!r}")


def length_of(value: Any) -> int | None:
    """The length of a list, range or array, found without copying it. Anything else has none."""
    is_list = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return len(value) if is_list or getattr(value, "ndim", 0) > 0 else None
