"""The plans' hold on the laser: below the user's setting, and dark in a pause or after a fault."""

import logging
import math
import sys
import threading
from typing import Any, TypeVar

from bluesky import Msg
from bluesky.utils import MsgGenerator

from .. import light
from .messages import announce, configuration, interleave, move, read
from .readings import main_fields

logger = logging.getLogger(__name__)

T = TypeVar("T")

# The relative changes that a user must have made: of a setpoint, and of a readback with its noise.
_SETPOINT_CHANGE = 1e-4
_READBACK_CHANGE = 0.02


class LaserControl:
    """Drives any movable, readable power. Its `limits`, `shutter` and `setpoint` are optional.

    Attributes
    ----------
    power
        The power that the plan has asked for. It is NaN for a laser that was never set and cannot
        be read back. Such a laser is only ever turned off, since any other value would be a guess.
    reached
        Where the last move that has ended left the power.
    ceiling
        The user's setting.
    home
        The most that `set` goes to, and where the plan leaves the laser. It is the `ceiling`,
        unless the plan has lowered it.
    has_shutter
        True for a real shutter, and not for an attenuator that stands in.
    trust_shutter
        Set this to False on seeing light behind the closed shutter. Darkening then lowers the
        power too.
    """

    name = "laser_control"
    parent = None

    def __init__(self, laser: Any) -> None:
        self.device = laser
        self._shutter = light.shutter_of(laser)
        self._setpoint = light.attenuator_of(laser)
        self._least_change = _READBACK_CHANGE if self._setpoint is laser else _SETPOINT_CHANGE
        self.low, self.high = light.limits_of(laser) or (0.0, math.inf)
        self.power = self.home = self.ceiling = self.reached = math.nan
        self.has_shutter = False
        self.trust_shutter = True
        self._was_open = self._wants_light = True
        self._set_by_hand = math.inf
        self._has_followed_user = False
        self._is_guarded = False
        # What darkens the sample for a pause, until the plan brings the light back.
        self._darkening: threading.Thread | None = None
        self._lowered_for_pause = False

    @property
    def adjustable(self) -> bool:
        return self.power > 0

    def connect(self) -> MsgGenerator[None]:
        yield from self.refresh()
        self.home = self.ceiling = self.power
        if self.power > self.high:
            raise ValueError(
                f"{self.device.name} is at {self.power:g}, above its limit of {self.high:g}"
            )
        if not self.adjustable:
            state = "is at zero power" if self.power <= 0 else "has never been set"
            logger.warning("%s %s, and the plan will leave it so.", self.device.name, state)
        elif self.high == math.inf:
            self.high = self.power
        if self._shutter is not None:
            self._was_open = self._wants_light = bool((yield from _value_of(self._shutter)))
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
            self.home = self.ceiling = self.power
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
            yield from move(self._setpoint, power)
            self.reached = power

    def lower_home(self, power: float) -> None:
        self.home = min(self.home, max(power, self.low))

    def open(self) -> MsgGenerator[None]:
        self._wants_light = True
        if self._shutter is not None:
            yield from move(self._shutter, 1)

    def close(self) -> MsgGenerator[None]:
        """Close the shutter and, without one that is trusted, go to the lowest power."""
        self._wants_light = False
        if self._shutter is not None:
            yield from move(self._shutter, 0)
        if self._dims_to_darken:
            yield from move(self._setpoint, self.low)
            self.reached = self.low

    @property
    def _dims_to_darken(self) -> bool:
        return self._shutter is None or not self.trust_shutter

    def in_the_dark(self, plan: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run `plan` between `close` and the light's return."""
        is_dimmed = self._dims_to_darken
        yield from self.close()
        result = yield from plan
        yield from self.open()
        if is_dimmed:
            yield from self._undim()
        return result

    def _undim(self) -> MsgGenerator[None]:
        """Go from the lowest power back to `power`, unless a user has set another in a pause."""
        if (yield from self._read_setting()) <= self.low + _READBACK_CHANGE * self.power:
            yield from move(self._setpoint, self.power)
            self.reached = self.power

    def guarded(self, plan: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run `plan` with the sample dark during pauses, and after a halt or an exit."""
        if self._is_guarded:
            return (yield from plan)
        in_event = False

        def before(message: Msg | None) -> MsgGenerator[None]:
            nonlocal in_event
            # A reading of the laser would become part of an event that is being made.
            while self._darkening and not in_event:
                yield from self._end_pause(self._darkening)
            if message and message.command in ("create", "save", "drop"):
                in_event = message.command == "create"

        self._is_guarded = True
        try:
            yield from announce(self)
            return (yield from interleave(plan, before, self._forget_pause))
        except (GeneratorExit, SystemExit, KeyboardInterrupt):
            # The RunEngine will take no more messages.
            if not (self._darkening or sys.is_finalizing()):
                self._darken()
            raise
        finally:
            self._is_guarded = False

    def pause(self) -> None:
        """Darken the sample. The RunEngine calls this at a pause or a suspension."""
        if self._is_guarded and getattr(self.device, "close_on_pause", True):
            self._darken()

    def resume(self) -> None:
        """Do nothing, since the plan brings the light back by messages."""

    def _darken(self) -> None:
        def darken() -> None:
            self._lowered_for_pause |= light.darken(self.device, trust_shutter=self.trust_shutter)

        self._darkening = threading.Thread(target=darken, name="darkening", daemon=True)
        self._darkening.start()
        # Such a device needs the event loop, which is the caller's.
        if not light.is_asynchronous(self.device):
            self._darkening.join()

    def _end_pause(self, darkening: threading.Thread) -> MsgGenerator[None]:
        """Put the light as the plan had it. Another pause may come in the middle."""
        while darkening.is_alive():
            yield Msg("sleep", None, 0.002)
        is_unknown = math.isnan(self.power) and (self._lowered_for_pause or not self.has_shutter)
        if is_unknown and not (yield from self._read_setting()) > self.low:
            raise RuntimeError(
                f"{self.device.name} was turned down for the pause, and its power before that is "
                "not known. Set the power, and start the plan again"
            )
        if self._lowered_for_pause and (self._wants_light or not self._dims_to_darken):
            yield from self._undim()
        if self._wants_light:
            yield from self.open()
        if darkening is self._darkening:
            self._forget_pause()

    def _forget_pause(self) -> None:
        self._darkening = None
        self._lowered_for_pause = False

    def release(self) -> MsgGenerator[None]:
        """Leave the shutter as it was found, and the power at `home` or at a user's zero."""
        if not self._was_open:
            yield from self.close()
        if self._set_by_hand > 0:
            yield from self.set(self.home)

    def make_safe(self) -> MsgGenerator[None]:
        """Darken the sample after a fault. If the shutter fails, the attenuator goes down."""
        try:
            yield from self.close()
        except Exception:
            if self._shutter is not None:
                self.power = self.home = self.low
                yield from move(self._setpoint, self.low)
            raise
        if not self._dims_to_darken:
            # Going home must not undo a power that a user lowered during a pause.
            commanded = self.power
            yield from self.refresh()
            self.power = max(commanded, self.power)  # Our last move may still be under way.
            yield from self.set(min(self.home, self._set_by_hand))


def _value_of(device: Any) -> MsgGenerator[float]:
    readings = yield from read(device)
    return float(readings[main_fields(device, readings)[0]]["value"])
