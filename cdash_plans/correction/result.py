"""A finished correction, and what its run measured of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..algorithm import Wavefront


@dataclass(frozen=True)
class Outcome:
    """The result of the reads before and after. Figures that were not measured are NaN.

    `verdict` is "corrected", "no gain", "no light" or "unfinished".
    """

    verdict: str
    message: str
    signal_before: float = math.nan
    signal_after: float = math.nan
    enhancement: float = math.nan
    enhancement_error: float = math.nan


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
            wavefront.frequencies,
            wavefront.weights,
            wavefront.phase_only,
            geometry,
            outcome,
            base=wavefront.base,
        )

    @property
    def enhancement(self) -> float:
        """The measured signal with this correction over that without, at equal power."""
        return self.outcome.enhancement if self.outcome else math.nan

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "geometry": dict(self.geometry)}


def message_of(correction: Correction) -> str:
    return correction.outcome.message if correction.outcome else ""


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
