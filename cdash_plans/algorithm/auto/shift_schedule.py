"""When to look whether the target has moved."""

import math

# In measurements: the least between two looks, and how far back a level counts as a new low.
_SOONEST, _RECENT = 4, 32
# Otherwise it waits for this share of the time for which the target has been still.
_PATIENCE = 0.25


class ShiftSchedule:
    """Looks along both axes: often after a move or a fall of the signal, and then ever less."""

    def __init__(self) -> None:
        self._axes: list[int] = []
        self._looked = self._moved = self._num_pending = 0
        self._earlier_tilts: dict[int, float] = {}

    def next_axis(self, levels: list[float]) -> int | None:
        """`levels` has one for each measurement of a plane wave."""
        now = len(levels)
        if not (self._axes or self._num_pending) and (waited := now - self._looked) >= _SOONEST:
            has_fallen = levels[-1] < min(levels[-_RECENT:-1])
            if has_fallen or waited >= _PATIENCE * (now - self._moved):
                self._axes = [0, 1]
        self._num_pending += bool(self._axes)
        return self._axes.pop() if self._axes else None

    def note(self, num_levels: int, index: int, old: float, new: float) -> None:
        """A look has changed the tilt with this Noll index from `old` to `new`, or left it."""
        self._num_pending = max(self._num_pending - 1, 0)  # A replayed look was not scheduled.
        self._looked = num_levels
        if new != old:
            # A still target that lies between two tilts sends the focus to and fro for ever.
            if not math.isclose(new, self._earlier_tilts.get(index, math.nan), abs_tol=1e-9):
                self._moved = num_levels
            self._earlier_tilts[index] = old
