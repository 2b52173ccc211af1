"""How a correction was set up."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ..acquisition.readings import DetectorField, Normaliser, Row
from ..algorithm import Optimiser, Settings, Wavefront
from ..algorithm.aperture import at_safe_power
from ..algorithm.base import Base
from ..algorithm.optimiser import start_on
from ..algorithm.wavefront import as_base, base_to_list
from ..checks import real_number
from .result import UNKNOWN, Correction, Outcome
from .rivals import START, UNCORRECTED, WITHOUT_BASE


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
    """What a resumed run takes over from the old one.

    Attributes
    ----------
    signals, excitations
        Those of each measurement. Format 1 has no excitations.
    correction
        The old run's last, as `to_dict` gives it, for a strategy that goes on from that.
    """

    monitor_level: float
    initial_signal: float
    signals: list[list[float]]
    dose: float
    elapsed: float
    excitations: list[float] = field(default_factory=list)
    correction: dict[str, Any] | None = None

    @property
    def num_done(self) -> int:
        return len(self.signals)


@dataclass(frozen=True)
class Setup:
    """All that replay needs beside the readings. A run stores it as JSON in its `setup` stream."""

    settings: Settings
    caps: Caps
    pmt: DetectorField
    monitor: DetectorField | None
    geometry: Mapping[str, Any]
    start: Wavefront | None = None
    history: History | None = None
    base: Base = ()

    @property
    def plan_args(self) -> dict[str, Any]:
        shown = {"start": self.start and repr(self.start), "base": list(map(repr, self.base))}
        return asdict(self.settings) | asdict(self.caps) | shown

    @property
    def rivals(self) -> dict[str, Wavefront]:
        """What the run began with: the uncorrected beam, any start, and the beam without a base."""
        rivals = {UNCORRECTED: at_safe_power(Wavefront.uniform(self.base))}
        if self.start:
            rivals[START] = start_on(self.start, self.base).dimmed(1)
        if self.base:
            rivals[WITHOUT_BASE] = Wavefront.uniform()
        return rivals

    @property
    def first(self) -> Wavefront:
        """The wavefront from which the run's own measurements go on."""
        if self.history and self.history.correction:
            return Wavefront.from_dict(self.history.correction)
        return start_on(self.start, self.base) if self.start else Wavefront.uniform(self.base)

    def result(self, correction: Wavefront, outcome: Outcome | None = None) -> Correction:
        rivals = self.rivals
        rivals[UNKNOWN] = rivals.get(START, rivals[UNCORRECTED])
        instead = rivals.get(outcome.shown) if outcome else None
        return Correction.of(correction, self.geometry, outcome, instead)

    def for_modes(self, normaliser: Normaliser, uncorrected: Sequence[Row]) -> Normaliser:
        """The normaliser of the modes' reads. The paper's algorithm divides by any power."""
        is_plain = self.settings.strategy == "plain"
        return normaliser if is_plain else normaliser.counting_losses(uncorrected)

    def optimiser(self, initial_signal: float) -> Optimiser:
        return Optimiser(self.settings, initial_signal, self.start, self.base)

    def resumed_optimiser(self) -> Optimiser:
        """An optimiser that goes on where any `history` ends."""
        history = self.history
        if history is None:
            return self.optimiser(1.0)
        if history.correction:
            settings = self.settings
            passes_done = history.num_done // settings.measurements_an_iteration
            rest = replace(
                settings,
                num_iterations=max(settings.num_iterations - passes_done, 1),
                dose_budget=max(settings.dose_budget - history.dose, 1),
            )
            return Optimiser(rest, history.initial_signal, self.first)
        optimiser = self.optimiser(history.initial_signal)
        excitations = history.excitations or [1.0] * history.num_done
        for signals, excitation in zip(history.signals, excitations, strict=True):
            optimiser.tell(signals, excitation)
        return optimiser

    def to_json(self) -> str:
        parts = {name: getattr(self, name) for name in _PARTS}
        plain = {name: part and asdict(part) for name, part in parts.items()}
        start = self.start and Wavefront.to_dict(self.start)
        more = {"geometry": dict(self.geometry), "start": start, "base": base_to_list(self.base)}
        return json.dumps(plain | more)

    @staticmethod
    def from_json(text: str) -> "Setup":
        plain = json.loads(text)
        # Formats 2 and 3 have these two for arithmetic that is no longer repeated.
        plain["settings"].pop("revision", None)
        (plain["history"] or {}).pop("choices", None)
        parts = {name: plain[name] and kind(**plain[name]) for name, kind in _PARTS.items()}
        start = plain["start"] and Wavefront.from_dict(plain["start"])
        return Setup(
            **parts, geometry=plain["geometry"], start=start, base=as_base(plain.get("base"))
        )


_PARTS: dict[str, Any] = {
    "settings": Settings,
    "caps": Caps,
    "pmt": DetectorField,
    "monitor": DetectorField,
    "history": History,
}
