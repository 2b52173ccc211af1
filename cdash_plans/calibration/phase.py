"""The phase at each grey level, from the power that stripes of two grey levels pass.

Ideal stripes pass cos^2 of half their phase difference, which one series could invert only
between its turning points. Series against several reference levels turn at different places, so
one fit to all of them is sharp everywhere, at any stroke. The fit allows for crosstalk between
pixels and for light that the panel reflects unmodulated, as both would bend the curve.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .gratings import Gratings
from .result import CalibrationError

Floats = NDArray[np.float64]

NUM_REFERENCES = 5
_MAX_MISFIT = 0.1
_MIN_STROKE = np.pi / 2
# Penalties, in the unit of the transmission. They decide only what the readings leave open.
_SMOOTHNESS = 0.02
_FLAWLESSNESS = 0.02


@dataclass(frozen=True)
class PhaseResponse:
    """A fitted phase that rises from 0. `misfit` is the rms residual over the readings' range."""

    grey: NDArray[np.int64]
    phase: Floats
    misfit: float


def stripe_series(gratings: Gratings, num_levels: int) -> list[tuple[int, int, float]]:
    """The arguments of each frame of `gratings.stripes` to show."""
    levels = gratings.levels
    greys = np.unique(np.linspace(0, levels - 1, num_levels).round().astype(int))
    references = greys[np.linspace(0, len(greys) - 1, NUM_REFERENCES).round().astype(int)]
    series = [(int(reference), 0.5) for reference in references]
    # At one width alone, crosstalk looks much like a shorter stroke.
    series += [(int(reference), 0.2) for reference in references[[0, -1]]]
    return [(int(grey), reference, duty) for reference, duty in series for grey in greys]


def fit_phase_response(
    gratings: Gratings, shown: list[tuple[int, int, float]], transmission: Floats
) -> PhaseResponse:
    from scipy.optimize import least_squares

    greys, where = np.unique([stripes[:2] for stripes in shown], return_inverse=True)
    first, second = where.reshape(-1, 2).T
    spectrum = np.fft.fft([gratings.stripe_mask(duty) for *_, duty in shown])
    angle = 2 * np.pi * np.arange(gratings.period) / gratings.period
    fineness = 1 - np.cos(angle)
    carrier = np.exp(-1j * gratings.order * angle) / gratings.period

    def residuals(parameters: Floats) -> Floats:
        gain, floor, blur, blur_shape, real, imaginary = parameters[:6]
        phase = np.append(0, parameters[6:])
        mask = np.fft.ifft(spectrum * np.exp(-blur * fineness - blur_shape * fineness**2)).real
        pixels = phase[second, None] + (phase[first] - phase[second])[:, None] * mask
        field = (np.exp(1j * pixels) + complex(real, imaginary)) @ carrier
        errors = gain * np.abs(field) ** 2 + floor - transmission
        bends = np.diff(np.diff(phase) / np.diff(greys)) * np.diff(greys).mean()
        return np.concatenate([errors, _SMOOTHNESS * bends, _FLAWLESSNESS * parameters[1:6]])

    lower = np.full(len(greys) + 5, -np.inf)
    lower[[0, 2, 3]] = 0
    fits = [
        least_squares(
            residuals, [1, 0, 0.1, 0.01, 0, 0, *guess[1:]], bounds=(lower, np.inf), max_nfev=40
        )
        for guess in _first_guesses(greys, first, second, transmission, gratings.order)
    ]
    best = min(fits, key=lambda fit: fit.cost)
    phase = np.maximum.accumulate(np.append(0, best.x[6:]))
    error = np.sqrt(np.mean(best.fun[: len(shown)] ** 2))
    misfit = float(error / max(np.ptp(transmission), 1e-12))
    if misfit > _MAX_MISFIT or phase[-1] < _MIN_STROKE:
        raise CalibrationError(
            f"the stripes show no phase response (stroke {phase[-1] / (2 * np.pi):.2f} waves, "
            f"misfit {misfit:.0%}). Check the polarisation, that the iris blocks the other "
            "orders, and the timing"
        )
    return PhaseResponse(greys, phase, misfit)


def _first_guesses(
    greys: NDArray[Any], first: NDArray[Any], second: NDArray[Any], measured: Floats, order: int
) -> Floats:
    """The best few of all curves of four straight pieces, for strokes of up to three waves."""
    rises = np.array(list(itertools.product(np.linspace(0.1, 5.1, 11), repeat=4)))
    pieces = np.clip(4 * greys / greys[-1] - np.arange(4)[:, None], 0, 1)
    curves: Floats = np.einsum("cp,pg->cg", rises, pieces)
    fringes = np.cos(curves[:, first] - curves[:, second]) * (-1 if order else 1)
    fringes -= fringes.mean(axis=1, keepdims=True)
    match = np.einsum("cr,r->c", fringes, measured) / np.linalg.norm(fringes, axis=1)
    return curves[np.argsort(-match)[:3]]
