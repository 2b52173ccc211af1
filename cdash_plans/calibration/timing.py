"""How long the light takes to follow a frame."""

import numpy as np
from numpy.typing import NDArray

from .result import CalibrationError

Floats = NDArray[np.float64]

# Of the step. On the slope of a grating's efficiency, this is about 0.02 rad rms of phase.
SETTLED = 0.02
_MEDIAN_OF = 5


def remaining_share(levels: Floats, level_before: float) -> Floats:
    """How much of its step each level of one trace has yet to make."""
    final = np.median(levels[-max(len(levels) // 5, 1) :])
    remaining: Floats = (levels - final) / (level_before - final)
    return remaining


def settle_time(delay: Floats, remaining: Floats) -> float:
    """The delay from which `remaining`, pooled over several traces, stays near zero."""
    from scipy.ndimage import median_filter

    order = np.argsort(delay)
    delay = delay[order]
    remaining = remaining[order]
    noise = 1.05 * np.median(np.abs(np.diff(remaining[len(delay) // 2 :])))
    smooth = median_filter(np.abs(remaining), _MEDIAN_OF, mode="mirror")
    moving = np.flatnonzero(smooth > max(SETTLED, 3 * noise))
    if not moving.size:
        return 0.0
    # The end of each trace is its own yardstick, so it always looks settled.
    if delay[moving[-1]] > 0.6 * delay[-1]:
        raise CalibrationError(
            f"the light was still changing {delay[moving[-1]]:.2g} s after a frame. Raise "
            "max_settle_time to twice the panel's settle time, or look for flicker"
        )
    return float(delay[moving[-1] + 1])
