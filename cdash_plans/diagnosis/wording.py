"""The sentences for the reason codes of a check and of a run's limits."""

from typing import Any

from ..storage.record import RunRecord
from .checkup import Finding
from .findings import Answer
from .run_limits import Limit, find_limits

_TOO_FEW_PHOTONS = (
    "About {photons:.2g} photons a read are too few for a good correction. Make the dwell "
    "{longer:.0f} times as long, or raise the power."
)
_CHECK_THE_PANEL = "Check the polarisation and the iris, and calibrate the SLM."
_SATURATED = "The PMT is saturated: it no longer follows the power. Lower its gain or the power"
_HEADROOM = "The PMT saturates at {value:.3g} times this signal"
_ORDER = "The signal follows the power to the order {value:.2f} +/- {error:.2f}."
_LOST_IN_NOISE = "The test modes' effect is lost in the noise."
_UNSETTLED = "The SLM is still settling when it is read."
_TOO_FINE = (
    "Only {value} of {asked} modes are sure to pass the iris, %s. Set num_modes={value}, or use a "
    "shorter grating_period and open the iris to match."
)
_GRATING = "The uniform grating passes {value:.3f} of the light"
_FELL = "The signal fell to {share:.0%} of its best"
_SWINGS = (
    "The corrected signal swung by {flicker:.0%} from read to read, beyond its shot noise, as with "
    "a heartbeat. More light will not steady it. Use "
)
_RIM = (
    "The finest fifth of the modes holds {rim:.0%} of the correction, so finer ones would add to "
    "it."
)

# By topic and reason. The fields are an answer's value, figures and settings.
FINDINGS = {
    "shutter": {
        "stays open": "The shutter stays open when it is told to close, so nothing else can be "
        "checked. Check the shutter and its controller.",
    },
    "light": {
        "no number": "{field} does not always read a number.",
        "laser at zero": "The laser is at zero. Check the laser, the shutter and the iris.",
        "dark pupil": "No light at the pupil. Check the laser, the shutter and the iris.",
        "no signal": "The PMT sees no light. Check its supply and the focus.",
        "signal": "The PMT reads {value:.4g} above its offset.",
        "negative signal": "The PMT reads {value:.4g} below its offset. Its polarity is negative, "
        "which the plans allow for.",
    },
    "dark": {
        "never dark": "Neither a shutter nor the SLM made it dark.",
        "as configured": "The PMT reads {value:.3g} in the dark.",
        "other level": "The PMT reads {value:.3g} in the dark, but its dark_level is "
        "{expected:.3g}. Corrections measure it themselves. For images, calibrate with "
        'steps=["dark"].',
    },
    "saturation": {
        "saturated": _SATURATED + ", and set max_signal={max_signal:g}.",
        "saturated without a laser": _SATURATED + ".",
        "no way to tell": "Telling needs the PMT's saturation, or a laser and little noise.",
        "linear": "The PMT is linear at this signal. Give it its saturation to guard the run.",
        "room": _HEADROOM + ".",
        "little room": _HEADROOM + ", which a correction may reach. Set max_signal={max_signal:g}.",
        "little room without a laser": _HEADROOM
        + ", which a correction may reach. Lower its gain.",
    },
    "photons": {
        "saturated": "A saturated PMT hides its noise.",
        "noisy photodiode": "Dividing by the photodiode raises a read's noise from {raw:.0%} to "
        "{divided:.0%}. Lengthen its dwell, or give it more light.",
        "too few": _TOO_FEW_PHOTONS,
        "no noise": "There is no noise.",
        "counted": "About {value:.0f} photons a read.",
        "lower bound": "At least {value:.0f} photons a read.",
    },
    "nonlinearity": {
        "saturated": "A saturated PMT hides the order of the excitation.",
        "noisy": "The order of the excitation needs less noise.",
        "no laser": "The order of the excitation needs a laser that can be lowered.",
        "as given": _ORDER,
        "other order": _ORDER + " Set nonlinearity={nonlinearity:.1f}.",
        "other order or attenuator": _ORDER + " Without a photodiode, that may be the "
        "attenuator's curve. Set nonlinearity={nonlinearity:.1f}.",
    },
    "modulation": {
        "swings": "Test modes swing the signal by {value:.0%}.",
        "unsettled": "An unsettled SLM blurs the test modes.",
        "noise": _LOST_IN_NOISE,
        "shot noise": _LOST_IN_NOISE + " Lengthen the dwell.",
        "none": "Test modes swing the signal by only {value:.1%}. Either the focus is perfect, or "
        "the SLM does not shape the light: check its cable and the polarisation.",
    },
    "drift": {
        "sample": "The signal wandered by {value:.0%} during this check: the sample moves, changes "
        "or pulses. The default strategy takes out a pulse. Otherwise use track_correction.",
        "flicker": "The signal swings by {value:.0%} within a few reads, as with a heartbeat. More "
        "light will not help, but faster reads and the default strategy will.",
        "laser": "The laser's power wandered by {value:.0%}. Let it warm up, and pass the "
        "photodiode to cdash.",
        "none": "No drift stands out from the noise.",
    },
    "bleaching": {
        "fades": "The signal fades by {value:.0%} in 1000 reads, and faster in a focus. Lower the "
        "power, and set max_signal or max_dose: a quarter is gone at a dose of {dose:g}.",
        "drift": "The drift hides any bleaching.",
        "none": "No bleaching shows. A loss of {bound:.0%} in 1000 reads would have.",
    },
    "settling": {
        "no contrast": "The frames differ too little to tell.",
        "lags": "The SLM shows a frame only once it is written again. Calibrate with "
        'steps=["timing"].',
        "slow": _UNSETTLED + ' Calibrate with steps=["timing"].',
        "early gate": _UNSETTLED
        + " Lengthen its gate_delay, and shorten the dwell to fit the frame.",
        "settled": "The SLM has settled when it is read.",
    },
    "iris": {
        "no grating": "The SLM does not say what its grating is.",
        "wide as measured": "All {value} modes pass the iris, as the photodiode shows.",
        "wide as configured": "All {value} modes pass the iris, by the SLM's configuration.",
        "narrow as measured": _TOO_FINE % "as the photodiode shows",
        "narrow as configured": _TOO_FINE % "by the SLM's configuration",
    },
    "grating": {
        "no devices": "This test needs a photodiode, a laser and a grating.",
        "refused": "The grating was not tested: {refusal}.",
        "uneven": "Frames that should pass equal light do not, as when much of it is not "
        "modulated. " + _CHECK_THE_PANEL,
        "leaks": "The darkest grating still passes {leak:.0%} of the light, so that much is not "
        "modulated. " + _CHECK_THE_PANEL,
        "as configured": _GRATING + ".",
        "other share": _GRATING + ", but power_fraction is {expected:g}. Calibrate the SLM.",
    },
}

# By reason. The fields are a limit's figures.
LIMITS = {
    "none": "Nothing held this run back, as far as its readings show.",
    "no light": "There was no light to correct. check_microscope tells where it is lost.",
    "unfinished": "The run got only as far as mode measurement {count}.",
    "cap": "{cap} ended the run.",
    "dose budget": "The dose budget ended the run.",
    "iterations": "The run used up its iterations.",
    "saturated": "A detector saturated. Set max_signal, so that the laser is lowered in time.",
    "bad reads": "{count} reads were bad. The last one: {problem}.",
    "plain spoilt the focus": "The run measured its way to a worse focus than it began with, as "
    'plain C-DASH does where the focus is good or the light is low. Use strategy="auto".',
    "nothing better": "The run found nothing better than the focus that it began with.",
    "too few photons": _TOO_FEW_PHOTONS,
    "flicker": _SWINGS + 'strategy="auto", and see what check_microscope finds.',
    "flicker in auto": _SWINGS + "faster reads, and see what check_microscope finds.",
    "scatter": "The signal scatters from read to read. check_microscope tells why.",
    "sample lost": "The uncorrected signal fell to less than half during the run: the sample "
    "bleached or moved. Set max_signal against the one, and track against the other.",
    "stopped fading": "It stopped because the target faded: lower the power, or track it.",
    "fell in auto": "On the way, the signal fell to {share:.0%} of what it had reached. Unless "
    "that was the sample's own brightness, as after a calcium transient, the sample bleached, "
    "moved or changed: lower max_dose, or track the correction. check_microscope shows whether "
    "the rig is the cause instead.",
    "sample faded": _FELL + ": the sample bleached or moved. Set max_signal and min_gain.",
    "focus faded": _FELL + ", while the uncorrected signal did not, as when the focus bleaches "
    "its own spot. Set min_gain to end in time.",
    "iterations disagree": "The last two iterations disagree (correlation {agreement:.2f}): the "
    "sample changes faster than it is measured, or the SLM is read before it has settled. "
    "check_microscope tells which.",
    "still rising": "The last iteration still gained {gain:.0%}. Raise {argument}.",
    "one iteration": "One iteration cannot show whether the signal has levelled off.",
    "too few modes": _RIM + " Raise num_modes.",
    "iris full": _RIM + " The iris has no room for them: that takes a shorter grating_period, and "
    "the dose to measure them.",
}
# The limits that a run's own message tells of, or that are none.
_TOLD = frozenset({"none", "no light", "unfinished", "cap", "dose budget"})
# What to do about the limit that ended a run.
REMEDIES = {
    "": "",
    "raise cap": "Raise it to go on.",
    "fewer modes": "Fewer modes would get further within it.",
    "more dose": "A larger max_dose lets it go on while that pays.",
    "more iterations": "Raise {argument} to let it go on.",
    "more dose or iterations": "Raise max_dose or {argument} to let it go on.",
    "check": "It had gained nothing, so run check_microscope before you give it more.",
}


def word_answer(answer: Answer) -> Finding:
    """The finding that tells a user of `answer`."""
    template = FINDINGS[answer.topic][answer.reason]
    message = template.format(value=answer.value, **answer.figures, **answer.settings)
    return Finding(
        answer.topic, answer.verdict, message, answer.value, answer.settings, answer.reason
    )


def word_limit(limit: Limit) -> str:
    """The sentences that tell a user of `limit`."""
    return f"{LIMITS[limit.reason]} {REMEDIES[limit.remedy]}".strip().format(**limit.figures)


def limits(run: Any, *, stream_prefix: str = "") -> list[str]:
    """Plain sentences on what limited a stored correction, each with what to do about it."""
    return list(map(word_limit, find_limits(run, stream_prefix=stream_prefix)))


def last_word(run: Any, *, stream_prefix: str = "") -> list[str]:
    """A stored correction's line of result, and at most one of advice.

    They are the lines that the run printed. If it gave no advice, its first limit is added.
    """
    record = RunRecord.of(run)
    if rows := record.rows(f"{stream_prefix}correction"):
        lines: list[str] = rows[0]["message"].splitlines()
    else:
        return [record.stop.get("reason", "") if record.stop else "The run is still going on."]
    found = find_limits(record, stream_prefix=stream_prefix)
    return [*lines, *(word_limit(each) for each in found if each.reason not in _TOLD)][:2]
