"""What an SLM's configuration says of its pattern and its iris."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def pattern_shape(pattern_size: Any) -> tuple[int, int]:
    """The (rows, columns) of a `pattern_size`, which for a square is one number."""
    rows, columns = np.broadcast_to(pattern_size, 2)
    return int(rows), int(columns)


def iris_radius(configuration: Mapping[str, Any]) -> float | None:
    """Half the way to the grating's next order, in cycles across the pattern, if it is known."""
    if not {"pattern_size", "grating_period"} <= set(configuration):
        return None
    side = pattern_shape(configuration["pattern_size"])[configuration.get("grating_axis", 1)]
    return float(side / configuration["grating_period"] / 2)
