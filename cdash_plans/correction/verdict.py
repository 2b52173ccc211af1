"""What a run achieved, in figures and in plain words."""

import math
from collections.abc import Sequence

import numpy as np

from .result import Outcome

# In standard errors.
_SIGNIFICANT = 3
_WORTHWHILE = 1.05


def mean_and_error(signals: Sequence[float]) -> tuple[float, float]:
    """The mean and its standard error."""
    return float(np.mean(signals)), float(np.std(signals, ddof=1)) / math.sqrt(len(signals))


def shows_light(signals: Sequence[float]) -> bool:
    mean, error = mean_and_error(signals)
    return mean > _SIGNIFICANT * error


def compare(before: Sequence[float], after: Sequence[float]) -> Outcome:
    """Judge a correction by signals at equal power without and with it."""
    (old, old_error), (new, new_error) = mean_and_error(before), mean_and_error(after)
    gained = new - old > _SIGNIFICANT * math.hypot(old_error, new_error)
    if old <= 0:
        verdict, opening = ("corrected", "Corrected") if gained else ("no light", "No light")
        message = f"{opening}: the signal went from nothing to {new:.5g}."
        return Outcome(verdict, message, old, new)
    ratio = new / old
    error = math.hypot(new_error, ratio * old_error) / old
    figures = f"from {old:.5g} to {new:.5g} at equal power, {ratio:.2f} +/- {error:.2f}-fold"
    if gained and ratio >= _WORTHWHILE:
        return Outcome("corrected", f"The signal rose {figures}.", old, new, ratio, error)
    message = (
        f"Nothing was gained: the signal went {figures}. Either there is little to correct, or "
        "the reads are too noisy, or the SLM does not shape the light."
    )
    if old - new > _SIGNIFICANT * math.hypot(old_error, new_error) and ratio < 1 / _WORTHWHILE:
        message = (
            f"Nothing was gained: the signal fell {figures}. Take the correction off with "
            "apply_correction(slm, Wavefront.uniform()). If the focus was good already or the "
            'light is low, try strategy="adaptive".'
        )
    return Outcome("no gain", message, old, new, ratio, error)
