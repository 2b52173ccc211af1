"""What a calibration found, in a run and in a file."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..checks import real_number
from ..storage.record import RunRecord

# The configuration signals that a calibration may set, by the device's role.
SETTINGS = {
    "slm": (
        *("phase_table", "efficiency_table", "pattern_size", "pattern_center"),
        *("settle_time", "frame_lag"),
    ),
    "pmt": ("dark_level",),
    "photodiode": ("dark_level",),
    "laser": ("attenuator_table",),
}
_MAX_FILE_BYTES = 2**22


class CalibrationError(RuntimeError):
    """The rig cannot be calibrated safely, or its readings make no sense."""


@dataclass(frozen=True, repr=False)
class Calibration:
    """Settings for a rig's devices. Printing one gives its summary.

    Attributes
    ----------
    name
        What the devices' `calibration` signals, and so later runs, call it.
    settings
        Values by role and signal, as in ``settings["slm"]["settle_time"]``.
    summary
        What was found, in plain sentences.
    panel
        The part of the SLM's configuration that the settings hold for, such as its `bit_depth`.
    """

    name: str
    settings: Mapping[str, Mapping[str, Any]]
    summary: str = ""
    panel: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name and isinstance(self.summary, str)):
            raise ValueError(f"a calibration's name and summary must be text, not {self.name!r}")
        if not (isinstance(self.settings, Mapping) and isinstance(self.panel, Mapping)):
            raise ValueError("a calibration's settings and panel must be dictionaries")
        for role, values in self.settings.items():
            if role not in SETTINGS or not isinstance(values, Mapping):
                raise ValueError(f"a calibration has settings for {list(SETTINGS)}, not {role!r}")
            for setting, value in values.items():
                _check_setting(role, setting, value)

    def __repr__(self) -> str:
        return f"<Calibration {self.name!r}>"

    def __str__(self) -> str:
        return f"Calibration {self.name}\n{self.summary}"

    def __or__(self, later: "Calibration") -> "Calibration":
        """The settings of both calibrations. Where they overlap, `later` wins."""
        settings = {
            role: {**self.settings.get(role, {}), **later.settings.get(role, {})}
            for role in {**self.settings, **later.settings}
        }
        name = self.name if self.name == later.name else f"{self.name} + {later.name}"
        for key in self.panel.keys() & later.panel.keys():
            if self.panel[key] != later.panel[key]:
                raise ValueError(f"{self!r} and {later!r} were measured with a different {key}")
        summary = f"{self.summary}\n{later.summary}".strip()
        return Calibration(name, settings, summary, {**self.panel, **later.panel})

    def to_dict(self) -> dict[str, Any]:
        """The calibration in JSON's types, for the queue server."""
        return asdict(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for `read_calibration`."""
        Path(path).write_text(json.dumps(self.to_dict(), indent=2) + "\n", encoding="utf-8")


def _check_setting(role: str, setting: str, value: Any) -> None:
    """Refuse a setting of the wrong kind. The device judges its value."""
    if setting not in SETTINGS[role]:
        raise ValueError(f"a calibration cannot set the {role}'s {setting!r}")
    if not setting.endswith("_table"):
        for number in value if isinstance(value, list | tuple) else [value]:
            real_number(f"the {role}'s {setting}", number)
    elif not (isinstance(value, str) and value[:2] in ("", '{"')):
        # A device would take other text for the name of a file.
        raise ValueError(f"the {role}'s {setting} must be JSON text, as its signal reads it")


def as_calibration(value: object) -> Calibration:
    """Accept a calibration, or its `to_dict()` as the queue server passes it."""
    if isinstance(value, Calibration):
        return value
    if isinstance(value, Mapping) and {"name", "settings"} <= set(value):
        return Calibration(
            value["name"], value["settings"], value.get("summary", ""), value.get("panel", {})
        )
    raise TypeError(
        "calibration must be what load_calibration or read_calibration gives, or a dictionary "
        f"with a name and settings, not this {type(value).__name__}"
    )


def load_calibration(run: Any, *later_runs: Any) -> Calibration:
    """The calibration that a stored run found, joined with those of `later_runs`."""
    record = RunRecord.of(run)
    if not (rows := record.rows("calibration")):
        plan_name = record.start.get("plan_name", "no plan name")
        raise ValueError(f"run {record.uid[:8]} ({plan_name}) holds no finished calibration")
    calibration = as_calibration(json.loads(rows[0]["calibration"]))
    return calibration | load_calibration(*later_runs) if later_runs else calibration


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    """The calibration in a file that `Calibration.save` wrote."""
    with Path(path).open("rb") as file:
        data = file.read(_MAX_FILE_BYTES)
    try:
        return as_calibration(json.loads(data))
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{os.fspath(path)} is not a calibration file: {error}") from None
