"""Where a run made its corrections, and which of them is nearest to a place."""

import logging
import math
import reprlib
from typing import Any

import numpy as np

from ..checks import length_of, real_number
from ..storage.record import RunRecord
from .replay import load_correction
from .result import Correction

logger = logging.getLogger(__name__)

# These tell nothing of the aberration at their place.
_UNMEASURED = ("no light", "no guide star")


def is_stack(record: RunRecord) -> bool:
    return "planes" in record.start.get("plan_args", {})


def nearest_correction(run: Any, at: Any) -> Correction:
    """What a stored run kept at the nearest of the places at which it corrected.

    `at` is (y, x) in the unit of the run's scanner. For a stack it is (z, y, x), and the nearest
    depth is chosen, as it is for the stack's own planes.
    """
    record = RunRecord.of(run)
    axes = "zyx" if is_stack(record) else "yx"
    if length_of(at) != len(axes):
        raise ValueError(
            f"at must be ({', '.join(axes)}) for run {record.uid[:8]}, not {reprlib.repr(at)}"
        )
    place = [real_number("at", coordinate) for coordinate in at]
    if not {"patches", "planes"} & record.start.get("plan_args", {}).keys():
        return load_correction(record).kept

    def distance(row: Any) -> float:
        if is_stack(record):
            return float(abs(row["z"] - place[0]))
        return math.dist((row["y"], row["x"]), place)

    rows = record.rows("depths" if is_stack(record) else "patches")
    measured = [row for row in rows if row["verdict"] not in _UNMEASURED]
    if not measured:
        raise ValueError(f"run {record.uid[:8]} finished no correction at a place with light")
    nearest = min(measured, key=distance)
    plan_args = record.start["plan_args"]
    extent = np.ptp(plan_args["planes"]) if is_stack(record) else math.hypot(*plan_args["size"])
    logger.log(
        logging.WARNING if distance(nearest) > extent else logging.INFO,
        "The nearest correction of run %s was made at (%s) = (%s), which is %.3g away.",
        record.uid[:8],
        ", ".join(axes),
        ", ".join(f"{nearest[axis]:.4g}" for axis in axes),
        distance(nearest),
    )
    return load_correction(record, stream_prefix=nearest["stream_prefix"]).kept
