"""A finished correction, and what its run measured of it."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from ..algorithm import Wavefront
from ..algorithm.aperture import at_safe_power
from ..algorithm.focus import Place

logger = logging.getLogger(__name__)

UNKNOWN = "unknown"
# A pupil power within this factor of the uncorrected beam's counts as the same.
SAME_POWER = 1.05


class Reason(StrEnum):
    """Why a run ended with its verdict."""

    SHARPER = "sharper"
    LIKELY = "likely"
    NO_DIFFERENCE = "no difference"
    WORSE = "worse"
    MOVED = "moved"
    OUT_OF_FOCUS = "out of focus"
    BLURRED = "blurred"
    WRONG_BASE = "wrong base"
    PANEL = "panel"
    TOO_SOON = "too soon"
    UNRESPONSIVE = "unresponsive"
    INVERTED = "inverted"
    DARK = "dark"
    FAULT = "fault"

    @property
    def verdict(self) -> str:
        verdicts = {
            Reason.SHARPER: "corrected",
            Reason.DARK: "no light",
            Reason.FAULT: "unfinished",
        }
        return verdicts.get(self, "no gain")


@dataclass(frozen=True)
class Outcome:
    """The result of a run's closing reads. Figures that were not measured are NaN.

    `verdict` is "corrected", "no gain", "no light" or "unfinished". The figures are those
    of the run's own correction, whether it was kept or not.

    Attributes
    ----------
    message
        One line of result, and at most one of advice. It is the stop document's reason too.
    signal_before, signal_after
        The uncorrected and the corrected signal, less the offset.
    enhancement, enhancement_error
        The correction's signal over the uncorrected beam's, and its standard error. Without an
        error it is a lower bound, since the PMT saturated.
    shown
        What was left on the SLM: the "correction", or else the "start", the "uncorrected" beam or
        that beam "without base". It is "unknown" if a fault kept the run from setting the SLM.
    power_measured
        Whether a photodiode saw to equal power. Otherwise the correction was dimmed as far as a
        narrow Gaussian beam would need, and `enhancement` is a lower bound.
    gain_over_start, gain_over_moved
        As `enhancement`, against the run's start and against the uncorrected beam moved to the
        correction's place.
    ended_early
        The argument that cut the run short, such as "max_dose", or nothing.
    stopped
        Why the strategy stopped by itself: "converged", "fading", "budget" or "iterations".
    reason
        A code for why the verdict is what it is. The manual's page on the verdict lists them.
    open_share
        The share of the aperture that carries light. The Strehl ratio can be no higher.
    shift_z, shift_y, shift_x, shift_unit
        How far the correction moves the focus from the uncorrected beam's centre: deeper, and along
        the SLM's two axes. The unit is "um" if the SLM knows its wavelength and numerical aperture,
        and otherwise "rad" rms.
    pupil_power
        That of the correction as it is returned, over the uncorrected beam's.
    nonlinearity
        The order of the excitation that the reads at half power gave.
    dose
        That of the whole run, in reads of the uncorrected beam.
    image_shift_y, image_shift_x, image_shift_left
        With a scanner: the micrometres by which the correction moved a picture, and how many of
        them are left. The returned correction cancels the rest. `shift` and `enhancement` are
        those from before that, with the focus on the structure that it had found.
    detail_gain, detail_gain_error
        With a scanner: the amplitude of that picture's fine detail, over that without the
        correction. Without an error it is a lower bound, since noise hid the detail before.
    """

    verdict: str
    message: str
    signal_before: float = math.nan
    signal_after: float = math.nan
    enhancement: float = math.nan
    enhancement_error: float = math.nan
    shown: str = "correction"
    power_measured: bool = False
    gain_over_start: float = math.nan
    ended_early: str = ""
    gain_over_moved: float = math.nan
    stopped: str = ""
    reason: str = ""
    open_share: float = math.nan
    shift_z: float = math.nan
    shift_y: float = math.nan
    shift_x: float = math.nan
    shift_unit: str = "rad"
    pupil_power: float = math.nan
    nonlinearity: float = math.nan
    dose: float = math.nan
    image_shift_y: float = math.nan
    image_shift_x: float = math.nan
    image_shift_left: float = math.nan
    detail_gain: float = math.nan
    detail_gain_error: float = math.nan

    @property
    def image_shift(self) -> tuple[float, float]:
        """How far the correction, as it was found, moved a picture: (y, x) in micrometres."""
        return self.image_shift_y, self.image_shift_x

    @property
    def shift(self) -> Place:
        """How far the correction moves the focus, as (z, y, x) in `shift_unit`."""
        return Place(self.shift_z, self.shift_y, self.shift_x)


@dataclass(frozen=True, eq=False, repr=False)
class Correction(Wavefront):
    """A wavefront that a run found.

    Attributes
    ----------
    geometry
        The SLM's `shape`, `pattern_size` and `pattern_center` in that run, as far as known.
    outcome
        What the run measured of it. None for a correction from the middle of a run.
    instead
        What the run left on the SLM, if it found this correction to be no better.
    """

    geometry: Mapping[str, Any] = field(default_factory=dict)
    outcome: Outcome | None = None
    instead: Wavefront | None = None

    @staticmethod
    def of(
        wavefront: Wavefront,
        geometry: Mapping[str, Any],
        outcome: Outcome | None = None,
        instead: Wavefront | None = None,
    ) -> "Correction":
        shape = wavefront.frequencies, wavefront.weights, wavefront.phase_only
        factors: Any = {"base": wavefront.base, "transmission": wavefront.transmission}
        return Correction(*shape, geometry, outcome, instead, **factors)

    @property
    def enhancement(self) -> float:
        """The measured signal with this correction over that without, at equal power."""
        return self.outcome.enhancement if self.outcome else math.nan

    @property
    def kept(self) -> "Correction":
        """What the run left on the SLM: this correction, or else what it began with."""
        return self if self.instead is None else Correction.of(self.instead, self.geometry)

    def at_held_power(self) -> "Correction":
        """The same, dimmed if it could give the pupil more than the uncorrected beam does."""
        power = self.outcome.pupil_power if self.outcome else math.nan
        if power <= SAME_POWER or (math.isnan(power) and self.transmission != 1):
            return self
        held = at_safe_power(self) if math.isnan(power) else self.dimmed(1 / power)
        outcome = self.outcome and replace(self.outcome, pupil_power=1.0)
        return Correction.of(held, self.geometry, outcome, self.instead)

    def to_dict(self) -> dict[str, Any]:
        plain = {**super().to_dict(), "geometry": dict(self.geometry)}
        if self.outcome:
            # Strict JSON has no NaN, which is each figure's default.
            plain["outcome"] = {k: v for k, v in vars(self.outcome).items() if v == v}
        return plain


def message_of(correction: Correction) -> str:
    return correction.outcome.message if correction.outcome else ""


def warn_if_rejected(wavefront: Wavefront) -> None:
    outcome = wavefront.outcome if isinstance(wavefront, Correction) else None
    if outcome and outcome.shown != "correction":
        logger.warning(
            "The run that made this correction did not keep it, and its `kept` is what it did "
            "keep. %s",
            outcome.message.splitlines()[0] if outcome.message else "",
        )
