"""The devices that only a simulated microscope has: its galvos and its ground truth."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ophyd import Component, Device
from ophyd.utils import LimitError

from cdash_plans.checks import real_number
from devices.base import Quantity, SoftDevice
from devices.driver import CallStatus


class Galvo(SoftDevice):
    """One axis of the scanner, or the focus drive, in micrometres in the sample."""

    readback = Component(Quantity, value=0.0, units="um", kind="hinted")

    def __init__(self, move: Callable[[float], object], *, reach: float, name: str) -> None:
        super().__init__(name=name, timeout=5.0)
        self.readback.name = name
        self.limits = -reach, reach
        self._move = move

    @property
    def position(self) -> float:
        return float(self.readback.get())

    def check_value(self, value: float) -> None:
        low, high = self.limits
        if not low <= real_number(f"{self.name}'s position", value) <= high:
            raise LimitError(f"{self.name}: {value} is outside the limits {low:g} to {high:g}")

    def set(self, value: float) -> CallStatus:
        self.check_value(value)

        def move() -> None:
            self._move(float(value))
            self.readback.put(float(value))

        return self._call(move)


class TrueRead(NamedTuple):
    """When the PMT was read, and the `signal` and `pupil_power` of `GroundTruth` at that time."""

    timestamp: float
    signal: float
    pupil_power: float


class GroundTruth(Device):
    """What no real detector could tell. Reading it costs the sample nothing.

    Attributes
    ----------
    strehl
        The focus's peak intensity over that of a perfect focus of the same beam and pupil power.
        In a sample with depth, that is the brightest point in the volume.
    focus_z, focus_y, focus_x
        Where that peak lies, from the place that the beam is aimed at. z rises with depth.
    signal
        The mean count of a read, without noise, offsets, saturation, pulse or transients.
    pupil_power, peak_pupil_power
        The power that enters the objective, and the most that it has been with a settled panel.
    dose
        The sum over the PMT's reads of `pupil_power` ** nonlinearity, times the read's dwell
        relative to the starting dwell. A scanned pixel counts as `pixel_dwell` reads.
    bleached
        The share of the light from around the focus that bleaching has taken.
    laser_power, peak_laser_power
        What the attenuator passes, without the laser's drift, and the most that it has passed.
    exposure
        The integral of `pupil_power` ** nonlinearity over the seconds on the computer's clock.
    """

    strehl = Component(Quantity, value=math.nan, kind="hinted")
    signal = Component(Quantity, value=math.nan, units="counts")
    pupil_power = Component(Quantity, value=math.nan, units="mW")
    peak_pupil_power = Component(Quantity, value=math.nan, units="mW")
    dose = Component(Quantity, value=math.nan)
    bleached = Component(Quantity, value=math.nan)
    focus_z = Component(Quantity, value=math.nan, units="um")
    focus_y = Component(Quantity, value=math.nan, units="um")
    focus_x = Component(Quantity, value=math.nan, units="um")
    laser_power = Component(Quantity, value=math.nan, units="mW")
    peak_laser_power = Component(Quantity, value=math.nan, units="mW")
    exposure = Component(Quantity, value=math.nan)

    def __init__(self, look: Callable[[], Mapping[str, float]], *, name: str) -> None:
        super().__init__(name=name)
        self._look = look

    def get(self, **kwargs: Any) -> Any:
        """All values as they are now, in a named tuple."""
        self._refresh()
        return super().get(**kwargs)

    def read(self) -> dict[str, Any]:
        self._refresh()
        reading: dict[str, Any] = super().read()
        return reading

    def _refresh(self) -> None:
        for name, value in self._look().items():
            getattr(self, name).put(value)
