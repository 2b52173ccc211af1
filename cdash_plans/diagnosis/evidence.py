"""The readings of `check_microscope`, sorted for its findings."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..acquisition.noise import spikes
from ..acquisition.readings import DetectorField
from ..storage.record import RunRecord

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class GratingTest:
    """What the photodiode saw of the gratings, as shares of the brightest frame's light.

    Attributes
    ----------
    ending
        "measured", or else "no devices", "refused" or "uneven".
    transmission, leak
        What the uniform and the darkest grating pass.
    refusal
        The power limiter's own words for why it refused.
    """

    ending: str
    transmission: float = 0.0
    leak: float = 0.0
    power_fraction: float = 0.0
    refusal: str = ""


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """All that a check has measured, from which its findings follow.

    Its arrays have a row for each group. A wild read of the PMT counts as its group's median.

    Attributes
    ----------
    rows
        The readings, each with a `stage` and a `group` of equal reads within it.
    pmt, monitor
        The detectors' fields, with the offsets that were measured.
    configured_dark
        The PMT's own `dark_level`.
    is_gated
        Whether a board reads the detectors at the SLM's `gate_delay`.
    can_lower
        Whether there is a laser that a plan can lower.
    allowed_modes
        How many of the `num_modes` pass the iris, if the SLM's configuration tells.
    grating
        None if there was no light to test it with.
    """

    rows: Sequence[Mapping[str, Any]]
    pmt: DetectorField
    monitor: DetectorField | None = None
    configured_dark: float = 0.0
    nonlinearity: float = 2
    is_gated: bool = False
    can_lower: bool = False
    num_modes: int = 256
    allowed_modes: int | None = None
    grating: GratingTest | None = None

    def conditions(self) -> str:
        """All but the rows, as the JSON text that a run stores."""
        plain = {name: value for name, value in vars(self).items() if name != "rows"}
        return json.dumps(plain, default=asdict)

    @staticmethod
    def of(run: Any) -> "Evidence":
        """The evidence in a stored run of `check_microscope`, from format 4 on."""
        record = RunRecord.of(run)
        if not (rows := record.rows("conditions")):
            raise ValueError(f"run {record.uid[:8]} does not hold the evidence of a check")
        plain = json.loads(rows[0]["conditions"])
        parts = {"pmt": DetectorField, "monitor": DetectorField, "grating": GratingTest}
        plain |= {name: kind(**plain[name]) for name, kind in parts.items() if plain[name]}
        return Evidence(rows=record.rows("primary"), **plain)

    def has(self, stage: str) -> bool:
        return any(row["stage"] == stage for row in self.rows)

    def groups(self, stage: str) -> list[int]:
        return sorted({row["group"] for row in self.rows if row["stage"] == stage})

    def raw(self, stage: str, field: str) -> Floats:
        rows = [row for row in self.rows if row["stage"] == stage]
        values = np.array(
            [[row[field] for row in rows if row["group"] == group] for group in self.groups(stage)]
        )
        if field == self.pmt.field and np.isfinite(values).all():
            for group in values:
                usual = np.median(group)
                group[spikes(group, 4 * abs(usual - self.pmt.dark_level))] = usual
        return values

    def light(self, stage: str) -> Floats:
        return self.pmt.polarity * (self.raw(stage, self.pmt.field) - self.pmt.dark_level)

    def power(self, stage: str) -> Floats:
        """The excitation power, relative to that of the first steady reads."""
        if self.monitor is None:
            return np.ones_like(self.light(stage))
        first = self.raw("steady", self.monitor.field) - self.monitor.dark_level
        wanted = self.raw(stage, self.monitor.field) - self.monitor.dark_level
        relative: Floats = np.maximum(wanted / first[0].mean(), 1e-3)
        return relative

    def signal(self, stage: str) -> Floats:
        """The light at the power of the first steady reads."""
        signal: Floats = self.light(stage) / self.power(stage) ** self.nonlinearity
        return signal

    def dose_before(self, stage: str) -> Floats:
        """The dose at the start of each group, in reads at the starting power."""
        groups = [(row["stage"], row["group"]) for row in self.rows]
        excitation = {
            (name, group): powers.mean() ** self.nonlinearity
            for name in {name for name, _ in groups}
            for group, powers in zip(self.groups(name), self.power(name), strict=True)
        }
        dose = np.cumsum([0, *map(excitation.get, groups)])
        return dose[[groups.index((stage, group)) for group in self.groups(stage)]]
