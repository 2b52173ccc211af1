"""A finished correction, and the record of how it was set up."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from .algorithm import Settings, Wavefront
from .checks import real_number
from .outcome import Outcome
from .readings import Channel


@dataclass(frozen=True, eq=False, repr=False)
class Correction(Wavefront):
    """A wavefront that a run found.

    Attributes
    ----------
    geometry
        The SLM's `shape`, `pattern_size` and `pattern_center` in that run, as far as known.
    outcome
        What the run measured of it. None for a correction from the middle of a run.
    """

    geometry: Mapping[str, Any] = field(default_factory=dict)
    outcome: Outcome | None = None

    @staticmethod
    def of(
        wavefront: Wavefront, geometry: Mapping[str, Any], outcome: Outcome | None = None
    ) -> "Correction":
        return Correction(
            wavefront.frequencies, wavefront.weights, wavefront.phase_only, geometry, outcome
        )

    @property
    def enhancement(self) -> float:
        """The measured signal with this correction over that without, at equal power."""
        return self.outcome.enhancement if self.outcome else math.nan

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "geometry": dict(self.geometry)}


def as_wavefront(name: str, value: object) -> Wavefront:
    """Accept a wavefront, or its `to_dict()` as the queue server passes it."""
    if isinstance(value, Wavefront):
        return value
    if isinstance(value, Mapping) and "frequencies" in value:
        return Correction.of(Wavefront.from_dict(value), value.get("geometry", {}))
    raise TypeError(
        f"{name} must be a correction, such as load_correction(run) gives, "
        f"not {type(value).__name__}"
    )


@dataclass(frozen=True)
class Caps:
    """What lowers the power or ends a run early. `cdash` explains each."""

    max_signal: float | None = None
    max_dose: float | None = None
    max_time: float | None = None
    min_gain: float | None = None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is not None:
                object.__setattr__(self, name, real_number(name, value, above=0))


@dataclass(frozen=True)
class History:
    """What a resumed run takes over: enough to bring the optimiser to the same state.

    There are `signals` and one of `excitations` for each measurement. Format 1 has no excitations.
    """

    monitor_level: float
    initial_signal: float
    signals: list[list[float]]
    dose: float
    elapsed: float
    excitations: list[float] = field(default_factory=list)

    def measurements(self) -> list[tuple[list[float], float]]:
        """The arguments of each `Optimiser.tell`."""
        return list(zip(self.signals, self.excitations or [1.0] * len(self.signals), strict=True))


@dataclass(frozen=True)
class Setup:
    """All that replay needs beside the readings. A run stores it as JSON in its `setup` stream."""

    settings: Settings
    caps: Caps
    pmt: Channel
    monitor: Channel | None
    geometry: Mapping[str, Any]
    start: Wavefront | None = None
    history: History | None = None

    def to_json(self) -> str:
        parts = {name: getattr(self, name) for name in _PARTS}
        plain = {name: part and asdict(part) for name, part in parts.items()}
        start = self.start and self.start.to_dict()
        return json.dumps({**plain, "geometry": dict(self.geometry), "start": start})

    @staticmethod
    def from_json(text: str) -> "Setup":
        plain = json.loads(text)
        plain["settings"].setdefault("revision", 1)  # Format 1 had no other.
        parts = {name: plain[name] and kind(**plain[name]) for name, kind in _PARTS.items()}
        start = plain["start"] and Wavefront.from_dict(plain["start"])
        return Setup(**parts, geometry=plain["geometry"], start=start)


_PARTS: dict[str, Any] = {
    "settings": Settings,
    "caps": Caps,
    "pmt": Channel,
    "monitor": Channel,
    "history": History,
}
