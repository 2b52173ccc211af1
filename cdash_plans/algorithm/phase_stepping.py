"""The analysis of one mode's phase steps, under the dominant-speckle approximation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class PhaseFit:
    """What one mode's readings say. Powers are in the unit of signal ** (1 / nonlinearity).

    Attributes
    ----------
    mean_power
        The mean excitation power (a-bar).
    weight
        The complex-weighted power (a-tilde), equal to v+ conj(v-).
    v_plus, v_minus
        The amplitudes of the stronger and the weaker beam at the dominant spot.
    fit_error
        The rms residual in the signal's unit. NaN for three steps, which leave no residual.
    relative_fit_error
        `fit_error` / `mean_power` ** nonlinearity. NaN also where there was no signal.
    """

    mean_power: float
    weight: complex
    v_plus: float
    v_minus: float
    fit_error: float
    relative_fit_error: float

    @staticmethod
    def of(
        mean_power: float,
        weight: complex,
        fit_error: float = math.nan,
        relative_fit_error: float = math.nan,
    ) -> "PhaseFit":
        """The fit with the two amplitudes that `mean_power` and `weight` imply."""
        # Noise can make the modulation deeper than two beams allow.
        depth = min(2 * abs(weight) / mean_power, 1.0) if mean_power else 0.0
        imbalance = math.sqrt(1 - depth**2)
        v_plus = math.sqrt(mean_power * (1 + imbalance) / 2)
        v_minus = depth * math.sqrt(mean_power / (2 * (1 + imbalance)))
        return PhaseFit(mean_power, weight, v_plus, v_minus, fit_error, relative_fit_error)


def step_phases(num_steps: int) -> NDArray[np.float64]:
    """The phases 2 pi p / N_p for p = 1 ... N_p."""
    return 2 * np.pi * np.arange(1, num_steps + 1) / num_steps


@lru_cache(maxsize=32)
def _phasors(num_steps: int) -> NDArray[np.complex128]:
    return np.exp(1j * step_phases(num_steps))


def fit_phase_steps(signals: ArrayLike, nonlinearity: float = 2) -> PhaseFit:
    """Analyse the `signals` that were read at `step_phases(len(signals))`.

    A signal below zero, as an analog detector gives in the dark, counts as no light.
    """
    signals = np.asarray(signals, dtype=np.float64)
    if signals.ndim != 1 or signals.size < 3:
        raise ValueError(f"phase stepping needs a row of at least 3 readings, not {signals.shape}")
    if not np.isfinite(signals).all():
        raise ValueError(f"readings must be finite, not {signals.tolist()}")
    steps = signals.size
    phasors = _phasors(steps)
    power = np.maximum(signals, 0) ** (1 / nonlinearity)
    mean_power = float(power.sum()) / steps
    # The phasors sum to zero, so the shift changes nothing but makes equal readings give exactly 0.
    weight = complex(((power - power[0]) * phasors).sum()) / steps

    fit_error = relative_fit_error = math.nan
    if steps > 3:
        fitted = np.maximum(mean_power + 2 * (weight * phasors.conj()).real, 0) ** nonlinearity
        fit_error = math.hypot(*(signals - fitted)) / math.sqrt(steps)
        if mean_signal := mean_power**nonlinearity:
            relative_fit_error = fit_error / mean_signal
    return PhaseFit.of(mean_power, weight, fit_error, relative_fit_error)


def fit_reads(phases: Sequence[float], signals: Sequence[float], nonlinearity: float) -> PhaseFit:
    """Analyse a measurement whose reads come in any order, with each test mode's phase or NaN.

    Reads at the same phase are averaged. Without any test mode, the fit is the mean power.
    """
    if not all(map(math.isfinite, signals)):
        raise ValueError(f"readings must be finite, not {list(signals)}")
    by_phase: dict[float, list[float]] = {}
    for phase, signal in zip(phases, signals, strict=True):
        if not math.isnan(phase):
            by_phase.setdefault(phase, []).append(signal)
    if not by_phase:
        return PhaseFit.of(float(np.mean(np.maximum(signals, 0) ** (1 / nonlinearity))), 0j)
    means = [sum(reads) / len(reads) for _, reads in sorted(by_phase.items())]
    return fit_phase_steps(means, nonlinearity)
