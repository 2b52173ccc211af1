"""The power that an attenuator passes at each setting, and its inverse."""

import json
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .hologram.curves import NOISE_ALLOWED, Floats, monotonic_curve, sorted_curve

_WHAT = "the attenuator table"
_QUARTER_TURN = {"deg": 90, "°": 90, "rad": np.pi / 2}
# A null counts as lying on a row within this share of a step.
_ON_THE_ROW = 0.05
_POINTS_AT_THE_NULL = 12


@dataclass(frozen=True, eq=False)
class AttenuatorTable:
    """The true `power`, in the laser's units, at each `setting` that `write_power` is given.

    `unit` is the setting's, such as "V" or "deg". With it the power may also fall, or rise and fall
    as a wave plate's does: the stretch from the darkest setting to the next peak is used. Slight
    noise does not matter. The points are kept from dark to bright.
    """

    setting: Floats
    power: Floats
    unit: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str | None):
            raise ValueError(f'{_WHAT} takes a unit such as "V" or "deg", not {self.unit!r}')
        setting, power = sorted_curve(_WHAT, self.setting, self.power)
        if power.max() <= 0 or power.min() < -NOISE_ALLOWED * power.max():
            raise ValueError(f"{_WHAT} needs powers from 0 up, and not in dBm")
        if self.unit:
            usual_step = float(np.median(np.diff(setting)))
            setting, power = _from_dark_to_bright(setting, power)
            _refuse_wrapped_angles(setting, usual_step, self.unit)
        elif power[-1] <= power[0] or _length_of_rise(power) < power.argmax() + 1:
            raise ValueError(
                f"{_WHAT} needs a power that rises with the setting, or else the setting's unit, "
                'as in unit="deg" or a header "angle (deg)"'
            )
        direction = np.sign(setting[-1] - setting[0])
        centres, power = monotonic_curve(_WHAT, direction * setting, power)
        # Where noise merged the first points, the lowest power must still get the darkest setting.
        object.__setattr__(self, "setting", np.append(setting[0], direction * centres[1:]))
        object.__setattr__(self, "power", power)

    def power_at(self, setting: float) -> float:
        """Beyond the brightest point, power is taken to follow a setting that has no unit."""
        if not self.unit and setting > self.setting[-1] > 0:
            return float(setting * self.power[-1] / self.setting[-1])
        order = np.argsort(self.setting)
        return float(np.interp(setting, self.setting[order], self.power[order]))

    def setting_for(self, power: float) -> float:
        """The inverse of `power_at`."""
        if not self.unit and power > self.power[-1]:
            return float(power * self.setting[-1] / self.power[-1])
        return float(np.interp(power, self.power, self.setting))

    def to_text(self) -> str:
        columns = {"setting": self.setting.tolist(), "power": self.power.tolist()}
        return json.dumps({**columns, "unit": self.unit} if self.unit else columns)


def _from_dark_to_bright(setting: Floats, power: Floats) -> tuple[Floats, Floats]:
    darkest = int(power.argmin())
    sides = np.arange(darkest, power.size), np.arange(darkest, -1, -1)
    for side in sides:
        flank = side[: _length_of_rise(power[side])]
        if flank.size > 1 and power[flank[-1]] >= power.max() - NOISE_ALLOWED * np.ptp(power):
            return _from_the_null(setting, power, flank)
    raise ValueError(
        f"{_WHAT} does not rise steadily from its darkest setting, {setting[darkest]:g}, to its "
        "highest power: keep only the points from one dark setting to the next bright one"
    )


def _from_the_null(
    setting: Floats, power: Floats, flank: NDArray[np.int_]
) -> tuple[Floats, Floats]:
    """The points of `flank`, beginning at the null if that lies between two rows.

    Around its null an attenuator follows a parabola. A straight line from the darkest row could
    run through the null, so that asking for more light would give less.
    """
    darkest, step = setting[flank[0]], setting[flank[1]] - setting[flank[0]]
    if setting.size > 3:
        rows = np.clip(flank[0], 1, setting.size - 2) + np.arange(-1, 2)
        # In steps along the flank, from the darkest row.
        places = (setting[rows] - darkest) / step
        parabola = np.polyfit(places, power[rows], 2)
        null = -parabola[1] / (2 * parabola[0]) if parabola[0] > 0 else 0.0
        is_between = abs(null) > _ON_THE_ROW and places.min() < null < 1
        if is_between and np.polyval(parabola, null) > -NOISE_ALLOWED * power[flank[1]]:
            added = np.linspace(null, 1, _POINTS_AT_THE_NULL, endpoint=False)
            return (
                np.append(darkest + step * added, setting[flank[1:]]),
                np.append(np.maximum(np.polyval(parabola, added), 0), power[flank[1:]]),
            )
    return setting[flank], power[flank]


def _refuse_wrapped_angles(flank: Floats, usual_step: float, unit: str) -> None:
    """A sweep across 360 degrees leaves a gap, in which the light rises and falls unmeasured."""
    steps, widest = np.abs(np.diff(flank)), _QUARTER_TURN.get(unit.lower()[:3], np.inf)
    if steps.max() > max(widest, 3 * usual_step):
        first, second = flank[steps.argmax() :][:2]
        raise ValueError(
            f"{_WHAT} has no points between {first:g} and {second:g} {unit}. If the sweep passed "
            "a full turn, count on beyond it or from below 0"
        )


def _length_of_rise(power: Floats) -> int:
    """How many points lead up to the first peak that noise does not explain."""
    fallen = np.maximum.accumulate(power) - power > NOISE_ALLOWED * np.ptp(power)
    return int(power[: fallen.argmax() or power.size].argmax()) + 1


class Attenuator:
    """The setting for each power within a laser's `limits`, by `table` or else the power itself.

    Attributes
    ----------
    limits
        The laser's, but no higher than the table can tell the setting for.
    closed
        The setting that stands in for a closed shutter.
    """

    def __init__(self, table: AttenuatorTable | None, limits: tuple[float, float]) -> None:
        self._table, self.limits = table, limits
        self.unit = table.unit if table else None
        low, high = limits
        self.closed = low
        self._range = limits
        if table is None:
            return
        darkest, brightest = float(table.power[0]), float(table.power[-1])
        if darkest >= high or (brightest <= low and not _settings_are_powers(table, low)):
            raise ValueError(
                f"{_WHAT} goes from {darkest:g} to {brightest:g}, outside the laser's limits of "
                f"{low:g} to {high:g}: its powers must be in the laser's units"
            )
        if _settings_are_powers(table, low):
            self._range = low, max(high, float(table.setting[-1]))
        else:
            self.closed = float(table.setting[0])
            self._range = float(table.setting.min()), float(table.setting.max())
            self.limits = low, min(high, brightest)

    def setting_for(self, power: float) -> float:
        if self._table is None:
            return power
        return float(np.clip(self._table.setting_for(power), *self._range))

    def power_at(self, setting: float) -> float:
        return self._table.power_at(setting) if self._table else setting


def _settings_are_powers(table: AttenuatorTable, low: float) -> bool:
    """Whether the table only corrects a `write_power` that takes powers, as a calibration's does.

    The limits then mean something as settings too. Of any other table only its own settings are
    ever written.
    """
    return bool(
        not table.unit
        and 0 <= table.setting[0] <= low * (1 + 1e-5)
        and table.power[-1] / 2 <= table.setting[-1] <= 4 * table.power[-1]
        and table.power_at(low) <= table.power[0] + low
    )
