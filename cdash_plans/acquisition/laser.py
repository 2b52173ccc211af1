"""The plans' hold on the laser: within its limits, and dark after a fault."""

import logging
import math
from collections.abc import Callable
from typing import Any, TypeVar

from bluesky.utils import MsgGenerator

from ..protocols import HasLimits, HasSetpoint, HasShutter
from .messages import configuration, move, read
from .readings import main_fields

logger = logging.getLogger(__name__)

T = TypeVar("T")

# The relative changes that a user must have made: of a setpoint, and of a readback with its noise.
_SETPOINT_CHANGE, _READBACK_CHANGE = 1e-4, 0.02


class LaserControl:
    """Drives any movable, readable power. Its `limits`, `shutter` and `setpoint` are optional.

    `power` is NaN for a laser that was never set and cannot be read back. Such a laser is only
    ever turned off, since any other value would be a guess. `home` is the ceiling, to which the
    plan goes back: the user's setting, unless it was lowered on purpose. `has_shutter` is
    true for a real one, and not for an attenuator that stands in. `move` changes the power, and
    `reached` is where the last move that has ended left it.
    """

    def __init__(self, laser: Any) -> None:
        self.device = laser
        self._shutter = laser.shutter if isinstance(laser, HasShutter) else None
        apart = self._shutter is not None and isinstance(laser, HasSetpoint)
        self._setpoint = laser.setpoint if apart else laser
        self._least_change = _SETPOINT_CHANGE if apart else _READBACK_CHANGE
        low, high = laser.limits if isinstance(laser, HasLimits) else (0, 0)
        self._limited = low < high
        self.low, self.high = (max(float(low), 0.0), float(high)) if low < high else (0.0, math.inf)
        self.power = self.home = self.reached = math.nan
        self._was_open, self.has_shutter = True, False
        self._set_by_hand, self._has_followed_user = math.inf, False
        self.move: Callable[[Any, float], MsgGenerator[None]] = move

    @property
    def adjustable(self) -> bool:
        return self.power > 0

    def connect(self) -> MsgGenerator[None]:
        yield from self.refresh()
        self.home = self.power
        if self.power > self.high:
            raise ValueError(
                f"{self.device.name} is at {self.power:g}, above its limit of {self.high:g}"
            )
        if not self.adjustable:
            state = "is at zero power" if self.power <= 0 else "has never been set"
            logger.warning("%s %s, and the plan will leave it so.", self.device.name, state)
        elif not self._limited:
            self.high = self.power
        if self._shutter is not None:
            self._was_open = bool((yield from _value_of(self._shutter)))
            self.has_shutter = (yield from configuration(self.device)).get("has_shutter", True)

    def refresh(self) -> MsgGenerator[None]:
        """Read the power again, which a user may have changed during a pause."""
        found = self.reached = yield from self._read_setting()
        if abs(found - self.power) > 0:
            self._set_by_hand = found
        self.power = found

    def _read_setting(self) -> MsgGenerator[float]:
        measured = yield from _value_of(self.device)
        asked = yield from _value_of(self._setpoint)
        return measured if math.isnan(asked) else asked

    def refuse_user(self, full_power: float) -> MsgGenerator[None]:
        """Raise if a power was set during a pause. A readback's noise goes by the `full_power`."""
        found = yield from self._read_setting()
        allowed = self._least_change * max(full_power, self.reached)
        if self._has_followed_user or abs(found - self.reached) > allowed:
            raise RuntimeError(
                f"{self.device.name} was set to {found:g} during a pause, but this plan's readings "
                "hold only at the powers that it sets itself. Set the power, and start it again"
            )

    def follow_user(self) -> MsgGenerator[float]:
        """Make a power that was set during a pause the `home`. Returns the factor of the change."""
        if not self.adjustable:
            return 1.0
        old = self.power
        yield from self.refresh()
        if abs(self.power / old - 1) <= self._least_change:
            return 1.0
        self._has_followed_user = True
        if self.adjustable:
            self.home = self.power
        return self.power / old

    def set(self, power: float, *, ceiling: float | None = None) -> MsgGenerator[None]:
        """Go to the power nearest to `power` that is within the limits and not above `home`.

        A calibration, which guards the pupil power by other means, gives its own `ceiling`.
        """
        if math.isnan(self.power + power):
            return
        power = min(max(power, self.low), self.high, self.home if ceiling is None else ceiling)
        if power != self.power and power >= self.low:
            self.power = power
            yield from self.move(self._setpoint, power)
            self.reached = power

    def lower_home(self, power: float) -> None:
        self.home = min(self.home, max(power, self.low))

    def open(self) -> MsgGenerator[None]:
        if self._shutter is not None:
            yield from move(self._shutter, 1)

    def close(self) -> MsgGenerator[None]:
        """Close the shutter or, without one, go to the lowest power."""
        if self._shutter is not None:
            yield from move(self._shutter, 0)
        else:
            yield from move(self.device, self.low)
            self.reached = self.low

    def in_the_dark(self, plan: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run `plan` with the shutter closed or, without one, at the lowest power."""
        yield from self.close()
        result = yield from plan
        if self._shutter is not None:
            yield from self.open()
        # Unless a user has set a power during a pause.
        elif (yield from _value_of(self.device)) <= self.low + 0.02 * self.power:
            yield from move(self.device, self.power)
            self.reached = self.power
        return result

    def release(self) -> MsgGenerator[None]:
        """After a run: the shutter as it was found, and the power at `home` or a user's zero."""
        if not self._was_open:
            yield from self.close()
        if self._set_by_hand > 0:
            yield from self.set(self.home)

    def make_safe(self) -> MsgGenerator[None]:
        """After a fault: no light. If the shutter fails, the attenuator still goes down."""
        try:
            yield from self.close()
        except Exception:
            if self._shutter is not None:
                self.power = self.home = self.low
                yield from move(self._setpoint, self.low)
            raise
        if self._shutter is not None:
            # Going home must not undo a power that a user lowered during a pause.
            commanded = self.power
            yield from self.refresh()
            self.power = max(commanded, self.power)  # Our last move may still be under way.
            yield from self.set(min(self.home, self._set_by_hand))


def _value_of(device: Any) -> MsgGenerator[float]:
    readings = yield from read(device)
    return float(readings[main_fields(device, readings)[0]]["value"])
