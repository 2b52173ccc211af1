"""Small steps that the plans around a correction share. Use them within `rig.lit`."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from bluesky import Msg
from bluesky.utils import MsgGenerator

from .messages import configuration, move
from .rig import Rig

T = TypeVar("T")

# The frame lag that is allowed for in a panel whose timing is not known yet.
MAX_LAG = 4


def read_repeatedly(
    rig: Rig,
    target: object,
    num_reads: int,
    check: Callable[[dict[str, float]], None] = lambda _: None,
) -> MsgGenerator[list[dict[str, float]]]:
    """Show `target`, if given, and take `num_reads` readings that no pause has touched."""
    readings: list[dict[str, float]] = []
    for _ in range(num_reads):
        yield Msg("checkpoint")
        shown = None if readings else target
        readings.append((yield from rig.interruptions.undisturbed(partial(rig.read, shown))))
        check(readings[-1])
    return readings


def flush(rig: Rig, target: object) -> MsgGenerator[None]:
    """Write `target` so often that even a lagging panel shows it."""
    for _ in range(1 + MAX_LAG):
        yield from move(rig.slm, target)


def wait(seconds: float) -> MsgGenerator[None]:
    """Sleep, even if a pause cuts that short."""
    end = time.perf_counter() + seconds
    while (left := end - time.perf_counter()) > 0:
        yield Msg("sleep", None, left)


def has_shutter(rig: Rig) -> MsgGenerator[bool]:
    """Whether the laser has a real shutter, and not just its attenuator standing in for one."""
    if rig.laser is None or not hasattr(rig.laser.device, "shutter"):
        return False
    return bool((yield from configuration(rig.laser.device)).get("has_shutter", True))


def in_the_dark(rig: Rig, plan: MsgGenerator[T]) -> MsgGenerator[T]:
    """Run `plan` with the shutter closed or, without one, at the lowest power."""
    laser = rig.laser
    assert laser is not None
    yield from laser.close()
    result = yield from plan
    if hasattr(laser.device, "shutter"):
        yield from laser.open()
    else:
        yield from move(laser.device, laser.power)
    return result
