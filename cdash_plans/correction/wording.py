"""A correction's last word: one line of result, and at most one line of advice."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..acquisition.noise import Mean
from ..acquisition.offsets import NONE, Offsets
from ..algorithm.probes import Stop
from .comparison import lower_bound
from .result import UNKNOWN, Outcome, Reason
from .rivals import CORRECTION, START, UNCORRECTED, WITHOUT_BASE

_ON_THE_SLM = {
    CORRECTION: "the correction",
    START: "the start",
    UNCORRECTED: "the uncorrected beam",
    WITHOUT_BASE: "the beam without its base",
}
_NO_GAIN = {
    Reason.NO_DIFFERENCE: "nothing sharpened the focus beyond the noise",
    Reason.WORSE: "the correction measured worse",
    Reason.OUT_OF_FOCUS: "the signal rose, but light from out of focus can explain that",
    Reason.BLURRED: "the signal rose, but the picture lost fine detail",
    Reason.WRONG_BASE: "the base does harm, and the correction did not make up for it",
    Reason.PANEL: "the SLM passes more light with a correction than without one",
    Reason.TOO_SOON: "the run ended before it had measured anything",
    Reason.UNRESPONSIVE: "the PMT's reading does not follow the light",
    Reason.INVERTED: "light moves the PMT's reading the other way than was assumed",
}
_CHECK_THE_LIGHT = "Check the shutter, the laser power, the focus and the detector's supply."
_FIND_A_STAR = "Correct on a small, bright structure, such as find_guide_stars gives."
_ADVICE = {
    Reason.PANEL: "Calibrate the SLM, and close the iris on the beam's own order.",
    Reason.WRONG_BASE: "Check the base's signs and unit, or run again without it.",
    Reason.MOVED: "Move there and correct again, if that is where you want to image.",
    Reason.OUT_OF_FOCUS: _FIND_A_STAR,
    Reason.BLURRED: _FIND_A_STAR,
    Reason.DARK: _CHECK_THE_LIGHT,
    Reason.UNRESPONSIVE: _CHECK_THE_LIGHT,
    Reason.INVERTED: "Begin at a brighter place or, if its polarity is negative, change its sign.",
}
# A figure with more than this relative error is given as a lower bound.
_VAGUE = 0.25
# The signal has faded below this share, and a sensor has drifted beyond this factor.
_FADED = 0.5
_DRIFTED = 1.3
_MANY_BAD_READS = 5


@dataclass(frozen=True)
class Circumstances:
    """What a run noticed beside its outcome.

    Attributes
    ----------
    first_signal
        That of the uncorrected beam as the run began.
    order_is_wrong
        Whether half the power contradicts the `nonlinearity`.
    power_share
        The pupil power with which a resumed run began, over that of the old run.
    """

    offsets: Offsets
    nonlinearity: float
    strategy: str
    first_signal: Mean
    has_photodiode: bool = False
    photodiode_gain: float = 1.0
    pmt_compresses: bool = False
    order_is_wrong: bool = False
    can_dim: bool = False
    power_share: float = 1.0
    num_rejected: int = 0


def message(outcome: Outcome, circumstances: Circumstances) -> str:
    """The result, and below it the most pressing advice if there is any."""
    advice = next(filter(None, _advice(outcome, circumstances)), "")
    return f"{_result(outcome)}\n{advice}".strip()


def rejected_by_picture(outcome: Outcome) -> str:
    """The message of a correction that made the picture worse."""
    return f"{_result(outcome)}\n{_ADVICE[Reason.BLURRED]}"


def with_picture(outcome: Outcome, defocus: float, left_out: bool) -> str:
    """The message of a correction that was kept, with its picture and the `defocus` it gave up."""
    result, _, advice = outcome.message.partition("\n")
    parts = ["max_dose had no room for pictures"] if left_out else []
    if outcome.detail_gain > 0:
        gain = fold(outcome.detail_gain, outcome.detail_gain_error)
        parts.append(f"the picture's fine detail changed {gain}")
    shift = math.hypot(*outcome.image_shift)
    if outcome.image_shift_left < shift / 1.001:
        parts.append(
            f"the image's shift of {shift:.1f} um was cut to {outcome.image_shift_left:.1f}"
        )
    elif shift >= 0:
        parts.append(f"the image is shifted by {shift:.1f} um")
    if defocus >= 0.05:
        parts.append(f"a defocus of {defocus:.1f} {outcome.shift_unit} was taken out")
    picture = "; ".join(parts)
    return (
        f"{result} {picture[0].upper()}{picture[1:]}.\n{advice}".strip()
        if parts
        else outcome.message
    )


def unfinished(shown: str, cause: str) -> str:
    return f"The run did not finish: {cause}. {_shown(shown)}"


def fold(value: float, error: float) -> str:
    """A gain, rounded to its error. One whose error is NaN is a lower bound."""
    if not error <= _VAGUE * value:
        least = value if math.isnan(error) else lower_bound(value, error)
        return f"at least {_rounded(least, least / 10)}-fold"
    error = max(error, value / 200)
    return f"{_rounded(value, error)} +/- {_rounded(error, error)}-fold"


def _rounded(value: float, error: float) -> str:
    """To the first digit of the `error`."""
    digits = -math.floor(math.log10(float(f"{error:.0e}")))
    return f"{round(value, digits):.{max(digits, 0)}f}"


def _result(outcome: Outcome) -> str:
    reason = Reason(outcome.reason)
    if reason == Reason.DARK:
        return f"No light: the PMT read only its offset and noise. {_shown(outcome.shown)}"
    if reason == Reason.MOVED:
        z, y, x = (f"{each + 0.0:.1f}" for each in outcome.shift)
        place = f"(z, y, x) = ({z}, {y}, {x}) {outcome.shift_unit}"
        moved = f"No gain: the focus only moved, to a brighter place at {place}."
        return f"{moved} {_shown(outcome.shown)}"
    if reason not in (Reason.SHARPER, Reason.LIKELY):
        return f"No gain: {_NO_GAIN[reason]}. {_shown(outcome.shown)}"
    if outcome.enhancement > 0:
        rise = fold(outcome.enhancement, outcome.enhancement_error)
    else:
        rise = f"from nothing to {outcome.signal_after:.3g}"
    power = "equal" if outcome.power_measured else "no more"
    focus = (
        f"{outcome.open_share:.0%} of the aperture is open, and the focus moved by "
        f"{abs(outcome.shift_z):.1f} {outcome.shift_unit} in depth and "
        f"{math.hypot(outcome.shift_y, outcome.shift_x):.1f} sideways"
    )
    if outcome.gain_over_moved < outcome.enhancement / _DRIFTED:
        focus += f", which explains {outcome.enhancement / outcome.gain_over_moved:.1f}-fold"
    lead = "Corrected" if reason == Reason.SHARPER else "Likely a gain, and kept, but not proven"
    return f"{lead}: the signal rose {rise} at {power} power; {focus}."


def _shown(shown: str) -> str:
    if shown == UNKNOWN:
        return "The SLM could not be set at the end, so what it shows is not known."
    return f"The SLM shows {_ON_THE_SLM[shown]}."


def _advice(outcome: Outcome, about: Circumstances) -> Iterator[str]:
    """All that could be said, the most pressing first."""
    reason = Reason(outcome.reason)
    if reason == Reason.PANEL:  # Such a panel misleads the next checks.
        yield _ADVICE[reason]
    if about.offsets.darkness == NONE and outcome.signal_after > 0:  # So does an unknown offset.
        yield about.offsets.remark
    if about.order_is_wrong:
        yield (
            f"The signal goes as the power to the {about.offsets.order:.1f}, and nonlinearity is "
            f"{about.nonlinearity:g}: set nonlinearity, or see whether the PMT saturates."
        )
    if about.pmt_compresses and not about.can_dim:
        yield "The PMT saturates, or the SLM is miscalibrated: pass the laser for a true figure."
    elif outcome.enhancement > 0 and math.isnan(outcome.enhancement_error):
        yield "The PMT saturates at this signal: lower its gain, or set its saturation."
    elif about.pmt_compresses:
        yield "The PMT saturates at this signal, so the run dimmed the laser: lower the PMT's gain."
    yield from _sensor_advice(outcome, about)
    yield _ADVICE.get(reason, "")
    first = about.first_signal
    has_faded = max(outcome.signal_before, 0) < _FADED * (first.value - 3 * first.error)
    if has_faded or outcome.stopped == Stop.FADING:
        yield "The target faded or moved during the run: lower the power, or track the correction."
    if max(about.power_share, 1 / about.power_share) > _DRIFTED:
        yield f"It resumed at {about.power_share:.2g} times the old run's power."
    if reason in (Reason.WORSE, Reason.NO_DIFFERENCE) and about.strategy == "plain":
        yield 'The plain strategy fails on a good focus and in dim light: use strategy="auto".'
    if outcome.ended_early:
        yield f"{outcome.ended_early} ended the run early."
    elif reason == Reason.NO_DIFFERENCE:
        yield "The focus is good already, or the light is too low to show what is wrong with it."
    yield about.offsets.remark
    if about.num_rejected >= _MANY_BAD_READS:
        yield f"{about.num_rejected} bad reads were taken again: the stream 'rejected' says why."
    if outcome.stopped == Stop.BUDGET:
        yield "It spent its dose budget, and a larger max_dose may gain more."


def _sensor_advice(outcome: Outcome, about: Circumstances) -> Iterator[str]:
    if about.has_photodiode and not outcome.power_measured:
        yield "The photodiode does not follow the light, so the power was computed instead."
    gain = about.photodiode_gain
    if max(gain, 1 / gain) > _DRIFTED:
        # Signals are divided by the photodiode's light, so only its own drift changes them.
        first = about.first_signal.value
        change = outcome.signal_before / first if first > 0 else math.nan
        expected = gain ** (-about.nonlinearity / 2)
        is_laser = change < expected if gain < 1 else change > expected
        culprit = "laser's power" if is_laser else "photodiode's gain"
        yield f"The {culprit} drifted to {gain:.2g} of what it was, as the other sensors show."
