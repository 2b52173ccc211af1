"""The power that an attenuator passes at each setting, and its inverse."""

import json
from dataclasses import dataclass

import numpy as np

from .hologram.curves import Floats, monotonic_curve, sorted_curve


@dataclass(frozen=True, eq=False)
class AttenuatorTable:
    """The true `power` at each `setting` that `write_power` is given, both in the laser's units.

    Slight noise does not matter. Above the last point, power is taken to follow the setting.
    """

    setting: Floats
    power: Floats

    def __post_init__(self) -> None:
        what = "the attenuator table"
        setting, power = sorted_curve(what, self.setting, self.power)
        if setting[0] < 0 or power[-1] <= max(power[0], 0):
            raise ValueError(f"{what} needs settings from 0 up, and a power that rises with them")
        centres, power = monotonic_curve(what, setting, power)
        # Where noise merged the first points, the lowest power must still get the lowest setting.
        object.__setattr__(self, "setting", np.append(setting[0], centres[1:]))
        object.__setattr__(self, "power", power)

    def power_at(self, setting: float) -> float:
        return _look_up(setting, self.setting, self.power)

    def setting_for(self, power: float) -> float:
        return _look_up(power, self.power, self.setting)

    def to_text(self) -> str:
        return json.dumps({name: column.tolist() for name, column in vars(self).items()})


def _look_up(value: float, known: Floats, wanted: Floats) -> float:
    if value > known[-1]:
        return float(value * wanted[-1] / known[-1])
    return float(np.interp(value, known, wanted))
