"""From raw detector values to signals. The plan and replay share this, so they cannot differ."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from bluesky.protocols import HasHints

Row = Mapping[str, Any]

# The column that holds the laser's setpoint beside the detectors' own fields.
LASER_POWER = "laser_power"
# The share of the usual power down to which a frame is excused for the light that it loses.
_EXCUSED = 0.75


class Reading(dict[str, Any]):
    """Values by column. `timestamps` holds the detectors' own, and `|` adds columns to a copy."""

    def __init__(self, values: Mapping[str, Any], timestamps: Mapping[str, float]) -> None:
        super().__init__(values)
        self.timestamps = timestamps

    def __or__(self, more: Mapping[str, Any]) -> "Reading":  # type: ignore[override]
        return Reading({**self, **more}, self.timestamps)


def setting_of(reading: Row) -> float:
    """The laser's setting during a read, or 1 if there is none to go by."""
    setting = reading.get(LASER_POWER, 1.0)
    return float(setting) if setting > 0 else 1.0


def main_fields(device: Any, fields: Collection[str]) -> list[str]:
    """Those of `fields` that may be the device's own value: its name, its hints, or else all."""
    hints = device.hints.get("fields", ()) if isinstance(device, HasHints) else ()
    hinted = [name for name in hints if name in fields]
    return [device.name] if device.name in fields else hinted or list(fields)


@dataclass(frozen=True)
class DetectorField:
    """One field of a detector's reading. A `saturation` of 0 is unknown.

    With a `polarity` of -1, light lowers the reading.
    """

    field: str
    dark_level: float = 0.0
    saturation: float = 0.0
    polarity: int = 1

    def light(self, reading: Row) -> float:
        return self.polarity * (reading[self.field] - self.dark_level)

    def mean_light(self, readings: Sequence[Row]) -> float:
        return math.fsum(map(self.light, readings)) / len(readings)

    @property
    def full_scale(self) -> float:
        """The light that takes the reading from the dark level to the saturation."""
        return self.saturation - self.polarity * self.dark_level

    def saturated(self, reading: Row) -> bool:
        return 0 < self.saturation <= abs(reading[self.field])


@dataclass(frozen=True)
class Normaliser:
    """Scales the PMT's readings to the power at which `monitor` reads `level`.

    `least_light` is the least that the monitor is taken to read at a laser setting of 1.
    """

    pmt: DetectorField
    monitor: DetectorField | None
    level: float
    nonlinearity: float
    least_light: float = 0.0

    @staticmethod
    def at_power_of(
        readings: Sequence[Row],
        pmt: DetectorField,
        monitor: DetectorField | None,
        nonlinearity: float,
    ) -> "Normaliser":
        level = monitor.mean_light(readings) if monitor else 1.0
        return Normaliser(pmt, monitor, level, nonlinearity)

    def excitation(self, reading: Row) -> float:
        """The power relative to `level`, raised to the nonlinearity."""
        if self.monitor is None:
            return 1.0
        light = self.monitor.light(reading)
        if self.least_light:
            light = max(light, self.least_light * setting_of(reading))
        return float((light / self.level) ** self.nonlinearity)

    def counting_losses(self, uncorrected: Sequence[Row]) -> "Normaliser":
        """The same, but a frame that passes far less than those of `uncorrected` is not excused.

        Dividing by next to no power would turn any error of the offset into a reward for throwing
        light away.
        """
        if self.monitor is None:
            return self
        usual = fmean(self.monitor.light(reading) / setting_of(reading) for reading in uncorrected)
        return replace(self, least_light=_EXCUSED * usual)

    def mean_excitation(self, readings: Sequence[Row]) -> float:
        return math.fsum(map(self.excitation, readings)) / len(readings)

    def signal(self, reading: Row) -> float:
        return self.pmt.light(reading) / self.excitation(reading)

    def mean_signal(self, readings: Sequence[Row]) -> float:
        return math.fsum(map(self.signal, readings)) / len(readings)
