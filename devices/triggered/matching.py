"""Whether a batch's gates belong to its frames, one each.

A count cannot tell. A missed and an extra pulse cancel, and where batches follow without a gap
the next one makes up for a missed pulse. So every pulse is held against the time of its frame.
"""

from collections.abc import Sequence
from itertools import pairwise

from .protocols import Window

# Of the frame period: how unevenly a panel on its own clock may seem to send its pulses.
_JITTER = 0.05


def mismatch(
    pulses: Sequence[float], windows: Sequence[Window], period: float, gate_end: float
) -> str | None:
    """What is wrong with `pulses`, which are all that came from the first window to the last.

    A gate closes `gate_end` after its pulse. Windows that overlap do not tell the frames apart,
    so the pulses must then be one `period` apart as well.
    """
    if len(pulses) != len(windows):
        return f"{len(pulses)} pulses came for {len(windows)} frames"
    for number, (pulse, (earliest, latest)) in enumerate(zip(pulses, windows, strict=True)):
        if not earliest <= pulse <= latest:
            return f"pulse {number} did not come with its frame"
    distinct = all(first[1] < second[0] for first, second in pairwise(windows))
    for number, (first, second) in enumerate(pairwise(pulses), 1):
        apart = second - first
        if apart < gate_end - _JITTER * period or not (
            distinct or abs(apart - period) <= _JITTER * period
        ):
            return f"pulse {number} came {apart * 1e3:.3g} ms after the one before"
    return None


def evenly_spaced(start: float, count: int, period: float, tolerance: float) -> list[Window]:
    """The windows of a batch that is known to begin at `start`."""
    times = (start + number * period for number in range(count))
    return [(time - tolerance, time + tolerance) for time in times]
