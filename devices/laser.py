"""Laser power: an attenuator with limits, and a shutter."""

import logging
import math
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bluesky.protocols import Location
from ophyd import Component, Signal, Staged
from ophyd.utils import LimitError

from cdash_plans import light
from cdash_plans.checks import real_number

from .attenuator import Attenuator, AttenuatorTable
from .base import CalibratedDevice, Quantity, Setting, seconds, table_from_text
from .driver import (
    CallStatus,
    DeviceError,
    DriverThread,
    current_call,
    require_function,
    sleep_until,
)
from .files import read_attenuator_table
from .files.source import FilePath

logger = logging.getLogger(__name__)


class _Request(Quantity):
    """A signal whose `set` and `put` go to the method of its parent that `method` names."""

    def __init__(self, *, method: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._method = method

    def set(self, value: float, **_: Any) -> CallStatus:
        status: CallStatus = getattr(self.parent, self._method)(value)
        return status

    def put(self, value: float, **_: Any) -> None:
        self.set(value).wait()

    def record(self, value: float) -> None:
        super().put(value)


class PowerSetpoint(_Request):
    def locate(self) -> Location[float]:
        """For plans that return here. A power that was never set returns to the lower limit."""
        setpoint = self.parent._allowed(self.get())
        return {"setpoint": setpoint, "readback": self.get()}


class _AttenuatorField(Setting):
    """The laser's attenuator table, as JSON text."""

    def put(self, value: AttenuatorTable | FilePath | None, **kwargs: Any) -> None:
        table = value
        # Text may come from an IOC's client, so it is never taken for the name of a file.
        if isinstance(value, str):
            table = table_from_text(AttenuatorTable, self.name, value)
        elif isinstance(value, os.PathLike):
            table = read_attenuator_table(value, power_unit=self.parent.power.units)
        if not isinstance(table, AttenuatorTable | None):
            raise TypeError(f"{self.name} must be an AttenuatorTable, not {type(value).__name__}")
        self.parent._use_table(table)
        super().put(table.to_text() if table else "", **kwargs)


class SoftLaserPower(CalibratedDevice):
    """Laser power behind a lab's own functions. No power outside `limits` is ever set.

    Making the device writes nothing, so its power reads NaN until it is first set.

    Parameters
    ----------
    write_power
        Sets the power, in `units`. With an attenuator table, it gets that table's settings.
    limits
        The lowest and highest power allowed.
    read_power
        Returns what the attenuator is set to, as `write_power` takes it, if the hardware can tell.
    write_shutter
        Opens the shutter for True and closes it for False. Without one, closing `shutter` drops
        the power to the lower limit or the table's darkest setting, and opening it or setting a
        power brings the light back.
    attenuator_table
        The true power at each value that `write_power` is given, or a file of that. Loading one
        leaves the light as it is, and restates the power. Where a table of volts or degrees ends
        below the upper limit, its end is the limit.
    close_on_pause
        Darken the sample while the RunEngine is paused or suspended.
    settle_time
        Seconds from a write until the light has changed.
    timeout
        Seconds beyond that after which a write fails.
    open_driver, close_driver
        For a driver that works only on the thread that opened it. They run on the device's.
        The shutter and the readback then share that thread.

    Attributes
    ----------
    shutter
        1 is open and 0 closed.
    shutter_is_known
        False until the shutter has been moved, and after a move that failed.
    setpoint
        The power asked for. Setting it, unlike setting the laser, never opens a stand-in shutter.
    """

    power = Component(Quantity, value=math.nan, kind="hinted")
    setpoint = Component(PowerSetpoint, method="_set_power", value=math.nan, kind="normal")
    shutter = Component(_Request, method="_set_shutter", value=0, kind="normal")
    shutter_is_known = Component(Signal, value=False, kind="omitted")
    low_limit = Component(Quantity, value=0.0, kind="config")
    high_limit = Component(Quantity, value=0.0, kind="config")
    has_shutter = Component(Signal, value=False, kind="config")
    attenuator_table = Component(_AttenuatorField, value="", kind="config")
    settle_time = seconds(at_least=0)

    def __init__(
        self,
        write_power: Callable[[float], object],
        *,
        limits: Sequence[float],
        name: str = "laser",
        read_power: Callable[[], float] | None = None,
        write_shutter: Callable[[bool], object] | None = None,
        attenuator_table: AttenuatorTable | FilePath | None = None,
        close_on_pause: bool = True,
        settle_time: float = 0.0,
        units: str = "mW",
        timeout: float = 5.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, timeout=timeout, repeat_last=True, **kwargs)
        require_function("write_power", write_power)
        for label, optional in (("read_power", read_power), ("write_shutter", write_shutter)):
            if optional is not None:
                require_function(label, optional)
        if len(limits) != 2:
            raise ValueError(f"limits must be (lowest, highest), not {limits!r}")
        low = real_number("the lower of limits", limits[0], at_least=0)
        high = real_number("the upper of limits", limits[1], above=low)
        for signal, value in (
            (self.low_limit, low),
            (self.high_limit, high),
            (self.has_shutter, write_shutter is not None),
        ):
            signal.put(value)
            signal._metadata["write_access"] = False
        for signal in (self.power, self.setpoint, self.low_limit, self.high_limit):
            signal.units = units
        self.power.name = name
        self.settle_time.put(settle_time)
        self.close_on_pause = close_on_pause
        self._write_power = write_power
        self._read_power = read_power
        self._write_shutter = write_shutter
        self._shutter_driver = self._readback_driver = self._driver
        if self._binding is None:
            # Threads of their own: a stuck attenuator must not keep the shutter open.
            self._shutter_driver = DriverThread(self.shutter.name, repeat_last=True)
            self._readback_driver = DriverThread(name)
        self._wanted_power = math.nan
        self._wanted_open = write_shutter is None
        self._reopen = False
        self._power_before_pause = math.nan
        self.shutter.record(int(self._wanted_open))
        self._given_limits = low, high
        self._attenuator = Attenuator(None, self._given_limits)
        self._setting = math.nan
        self._setting_unit: str | None = None
        if isinstance(attenuator_table, str) and attenuator_table[:2] not in ("", '{"'):
            attenuator_table = Path(attenuator_table)
        self.attenuator_table.put(attenuator_table)
        self._setting_unit = self._attenuator.unit

    @property
    def limits(self) -> tuple[float, float]:
        return self.low_limit.get(), self.high_limit.get()

    @property
    def position(self) -> float:
        return float(self.read()[self.name]["value"])

    def locate(self) -> Location[float]:
        """For plans that return here. A power that was never set returns to the lower limit."""
        power = self.position
        # Setting the laser opens a stand-in shutter, so the way back from a closed one is dark.
        shut = self._write_shutter is None and not self._wanted_open
        setpoint = self._allowed(math.nan if shut else self._wanted_power)
        return {"setpoint": setpoint, "readback": power}

    def _allowed(self, power: float) -> float:
        low, high = self.limits
        return low if math.isnan(power) else min(max(power, low), high)

    def check_value(self, value: float) -> None:
        low, high = self.limits
        if not low <= real_number(f"{self.name}'s power", value) <= high:
            raise LimitError(f"{self.name}: {value} is outside the limits {low:g} to {high:g}")

    def set(self, value: float) -> CallStatus:
        """Set the power. The status finishes when the light has changed."""
        self.check_value(value)
        if self._write_shutter is None:
            self._wanted_open = True
        return self._set_power(value)

    def read(self) -> dict[str, Any]:
        if self._read_power is not None and not self._is_announcing:
            self._readback_driver.call(self._fetch_power, self.timeout.get()).wait()
        reading: dict[str, Any] = super().read()
        return reading

    def _use_table(self, table: AttenuatorTable | None) -> None:
        if self._staged == Staged.yes:
            raise RuntimeError(f"{self.name} is in a run, which has recorded its configuration")
        old, new = self._attenuator, Attenuator(table, self._given_limits)
        if self._setting_unit and new.unit != self._setting_unit:
            raise ValueError(
                f"{self.name}'s write_power takes {self._setting_unit}, so its attenuator table "
                "must have that unit"
            )
        self._attenuator = new
        self.high_limit.put(new.limits[1], force=True)
        if not math.isnan(self._wanted_power):
            self._wanted_power = new.power_at(old.setting_for(self._wanted_power))
            self.setpoint.record(self._wanted_power)
        if not math.isnan(self._setting):
            self.power.put(new.power_at(self._setting))

    def _fetch_power(self) -> None:
        assert self._read_power is not None
        self._setting = float(self._read_power())
        power = self._attenuator.power_at(self._setting)
        self.power.put(power)
        if math.isnan(self._wanted_power) and self.limits[0] <= power <= self.limits[1]:
            self._wanted_power = power
            self.setpoint.record(power)

    def _set_power(self, value: float) -> CallStatus:
        self.check_value(value)
        light.watch(self)
        self._wanted_power = float(value)
        self._power_before_pause = math.nan
        return self._call(self._apply_power, self.settle_time.get())

    def _set_shutter(self, value: float) -> CallStatus:
        if value not in (0, 1):
            raise ValueError(f"{self.shutter.name} takes 1 (open) or 0 (closed), not {value!r}")
        light.watch(self)
        self._reopen = False
        self._wanted_open = bool(value)
        if self._write_shutter is None:
            return self._call(self._apply_power, self.settle_time.get())
        timeout = self.settle_time.get() + self.timeout.get()
        return self._shutter_driver.call(self._apply_shutter, timeout)

    def _apply_power(self) -> None:
        setpoint, is_open = self._wanted_power, self._wanted_open
        stands_in = self._write_shutter is None
        shut = stands_in and not is_open
        attenuator = self._attenuator
        setting = attenuator.closed if shut else attenuator.setting_for(setpoint)
        if not math.isnan(setting):
            if stands_in:
                self.shutter_is_known.put(False)
            self._write_power(setting)
            self._setting = setting
            self._settle()
            # Where the attenuator cannot give what was asked, the power says what it does give.
            power = attenuator.power_at(setting)
            self.power.put(setpoint if math.isclose(power, setpoint) else power)
        self.setpoint.record(setpoint)
        if stands_in:
            self.shutter_is_known.put(not current_call().done)
            self.shutter.record(int(is_open))

    def _apply_shutter(self) -> None:
        assert self._write_shutter is not None
        is_open = self._wanted_open
        self.shutter_is_known.put(False)
        self._write_shutter(is_open)
        self._settle()
        self.shutter_is_known.put(not current_call().done)
        self.shutter.record(int(is_open))
        self._announce()

    def _settle(self) -> None:
        sleep_until(time.perf_counter() + self.settle_time.get())

    def pause(self) -> None:
        """Darken the sample. The RunEngine calls this, in a plan of any kind."""
        # Without a shutter, a power that was never set could not be brought back.
        can_reopen = self._write_shutter is not None or not math.isnan(self._wanted_power)
        if self.close_on_pause and self._wanted_open and can_reopen:
            power = self._wanted_power
            if light.darken(self):
                self._power_before_pause = power
            self._reopen = True

    def resume(self) -> None:
        """Undo what `pause` did, unless the power or the shutter was set since."""
        # An error here would end the RunEngine's task without the plan's clean-up.
        try:
            if not math.isnan(self._power_before_pause):
                self._set_power(self._power_before_pause).wait()
            if self._reopen:
                self._set_shutter(1).wait()
        except DeviceError as error:
            logger.error("Could not bring the light back: %s", error)

    def unstage(self) -> list[object]:
        self._reopen = False
        self._power_before_pause = math.nan
        unstaged: list[object] = super().unstage()
        return unstaged
