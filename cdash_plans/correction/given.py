"""Corrections and options as users give them to a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..acquisition.rig import Rig
from ..algorithm import Settings, Wavefront
from ..algorithm.settings import DOSE_BUDGET
from ..algorithm.wavefront import as_base
from ..geometry import iris_radius, pattern_shape
from ..protocols import HasDocuments
from .replay import load_correction
from .result import Correction, Outcome, warn_if_rejected
from .setup import Caps, Setup

# The reads that find the offsets and the first signal take up to this dose.
_LEAST_DOSE = 40


def as_wavefront(name: str, value: object) -> Wavefront:
    """A wavefront to show, from itself, its `to_dict()` or a stored run."""
    if isinstance(value, Mapping) and "frequencies" in value:
        outcome = Outcome(**value["outcome"]) if "outcome" in value else None
        wavefront = Wavefront.from_dict(value)
        is_found = "geometry" in value
        value = Correction.of(wavefront, value["geometry"], outcome) if is_found else wavefront
    elif isinstance(value, HasDocuments):
        value = load_correction(value)
    if not isinstance(value, Wavefront):
        raise TypeError(
            f"{name} must be a correction, or a stored run of one, not {type(value).__name__}"
        )
    return value.at_held_power() if isinstance(value, Correction) else value


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `cdash` that say how to correct, which explains each."""

    method: str = "cdash"
    strategy: str | None = None
    num_modes: int | None = None
    num_iterations: int | None = None
    num_steps: int = Settings.num_steps
    test_fraction: float = Settings.test_fraction
    nonlinearity: float = Settings.nonlinearity
    initial_weight: float = Settings.initial_weight
    lookahead: int | None = None
    start: Any = None
    base: Any = None
    max_signal: float | None = None
    max_dose: float | None = None
    max_time: float | None = None
    min_gain: float | None = None

    def setup(self, rig: Rig) -> Setup:
        """Check the options, and fit them to the `rig`."""
        caps = Caps(*(getattr(self, cap.name) for cap in fields(Caps)))
        if caps.max_dose is not None and caps.max_dose < _LEAST_DOSE:
            raise ValueError(
                f"max_dose must be at least {_LEAST_DOSE}, which the first reads take, "
                f"not {caps.max_dose:g}"
            )
        size = rig.geometry.get("pattern_size")
        usual = "plain" if self.method == "dash" else "auto"
        counts: Any = {
            "num_modes": self.num_modes,
            "num_iterations": self.num_iterations,
            "lookahead": self.lookahead,
        }
        settings = Settings(
            method=self.method,
            strategy=usual if self.strategy is None else self.strategy,
            num_steps=self.num_steps,
            test_fraction=self.test_fraction,
            nonlinearity=self.nonlinearity,
            initial_weight=self.initial_weight,
            pattern_size=size and min(pattern_shape(size)),
            iris_radius=iris_radius(rig.slm_configuration),
            dose_budget=caps.max_dose or DOSE_BUDGET,
            measures_power=rig.photodiode is not None,
            **counts,
        )
        start = None if self.start is None else as_wavefront("start", self.start)
        base = self.base
        if isinstance(base, HasDocuments) or (isinstance(base, Mapping) and "frequencies" in base):
            base = as_wavefront("base", base)
        if isinstance(base, Wavefront):
            warn_if_rejected(base)
        factors = as_base(base)
        return Setup(settings, caps, rig.pmt.main, rig.monitor, rig.geometry, start, None, factors)
