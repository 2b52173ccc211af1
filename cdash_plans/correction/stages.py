"""What a stored run of the auto strategy went through."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..acquisition.noise import Mean
from ..algorithm.focus import MOVES
from ..algorithm.probes import AMPLITUDE
from ..storage.record import RunRecord

# The plane waves are cut into this many parts, if that leaves each enough measurements.
_PARTS = 8
_SHORTEST_PART = 48


class Stage(NamedTuple):
    """A stage's name, and the number of the measurement with which it began."""

    measurement: int
    name: str


ZERNIKE = "Zernike modes"
PLANE_WAVES = "plane waves"


def mode_rows(record: RunRecord, prefix: str = "") -> list[dict[str, Any]]:
    """The `primary` rows, but for those that follow the target or choose the amplitude."""
    rows = []
    among_waves = False
    for row in record.rows(f"{prefix}primary"):
        if row["mode"] == AMPLITUDE or (among_waves and -row["mode"] in MOVES[1:]):
            continue
        among_waves = row["mode"] >= 0
        rows.append(row)
    return rows


def stages(record: RunRecord, prefix: str = "") -> list[Stage]:
    """The stages in their order. A run without Zernike modes has none."""
    groups = itertools.groupby(mode_rows(record, prefix), lambda row: row["mode"] >= 0)
    found = [
        Stage(next(rows)["measurement"], PLANE_WAVES if is_wave else ZERNIKE)
        for is_wave, rows in groups
    ]
    return found if any(stage.name == ZERNIKE for stage in found) else []


def deepest_fall(rows: list[dict[str, Any]]) -> float:
    """The lowest ratio of the plane waves' signal to an earlier one, beyond the noise."""
    signals = [row["signal"] for row in rows if row["mode"] >= 0]
    count = min(len(signals) // _SHORTEST_PART, _PARTS)
    levels = list(map(Mean.of, np.array_split(signals, count) if count else []))
    return min(itertools.starmap(_proven_ratio, itertools.combinations(levels, 2)), default=1.0)


def _proven_ratio(earlier: Mean, later: Mean) -> float:
    has_fallen = earlier.value > max(later.value, 0) and later.differs_from(earlier, 5)
    return later.value / earlier.value if has_fallen else 1.0


def share_done(start: Mapping[str, Any], num_measurements: int, dose: float) -> float:
    """How far the run with this `start` document has got towards the nearest of its limits."""
    arguments = start.get("plan_args", {})
    budget = arguments.get("dose_budget") if arguments.get("strategy") == "auto" else None
    most_dose = arguments.get("max_dose") or budget or math.inf
    return float(
        min(max(num_measurements / (start.get("num_points") or math.inf), dose / most_dose), 1)
    )
