"""Where the pupil lies on the panel, from the power that passes on either side of an edge."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .result import CalibrationError

Floats = NDArray[np.float64]

_MAX_MISFIT = 0.05
# The scans cannot tell diameters apart that differ by less than this share.
_ROUND = 0.03
_ACROSS = (np.arange(200) + 0.5) / 100 - 1
_ALONG = (np.arange(16) + 0.5) / 16


@dataclass(frozen=True)
class PupilFit:
    """The pupil's place and size as (row, column) pairs, where pixel k reaches from k to k + 1."""

    center: tuple[float, float]
    diameters: tuple[float, float]
    misfit: float

    @property
    def diameter(self) -> float:
        return sum(self.diameters) / 2

    @property
    def is_round(self) -> bool:
        return abs(self.diameters[0] - self.diameters[1]) < _ROUND * self.diameter


def edges_around(edges: Floats, balance: Floats, count: int) -> list[int]:
    """`count` edges that cover the pupil, from a coarse scan across the whole panel."""
    low, high = _crossings(edges, balance)
    margin = 0.25 * (high - low)
    wanted = np.linspace(max(low - margin, edges[0]), min(high + margin, edges[-1]), count)
    return np.unique(wanted.round().astype(int)).tolist()


def fit_pupil(axis: NDArray[np.int64], edge: Floats, balance: Floats, period: int) -> PupilFit:
    """Fit a disc in a Gaussian beam, both stretched alike along one of the panel's axes.

    `balance` is the power before `edge` less that behind it.
    The iris blurs an edge over about the grating's `period`. It also darkens it, but equally for
    the two frames of a `balance`.
    """
    from scipy.optimize import least_squares
    from scipy.special import ndtr

    half_chord = np.sqrt(1 - _ACROSS**2)
    radius_squared = _ACROSS[:, None] ** 2 + (half_chord[:, None] * _ALONG) ** 2

    def residuals(parameters: Floats) -> Floats:
        diameter = parameters[2 + axis, None]
        (falloff, contrast) = parameters[4:]
        profile = half_chord * np.exp(-falloff * radius_squared).mean(axis=1)
        distance = (edge - parameters[axis])[:, None] - _ACROSS * diameter / 2
        before = ndtr(distance / (period / 3)) @ profile / profile.sum()
        errors: Floats = contrast * (2 * before - 1) - balance
        return errors

    spans = np.array([_crossings(edge[axis == index], balance[axis == index]) for index in (0, 1)])
    guess = [*spans.mean(axis=1), *np.ptp(spans, axis=1) / 0.8, 0.1, balance.max()]
    bounds = [-np.inf, -np.inf, 1, 1, 0, 0], [np.inf, np.inf, np.inf, np.inf, 10, np.inf]
    fit = least_squares(residuals, guess, bounds=bounds, x_scale="jac")
    misfit = float(np.sqrt(np.mean(fit.fun**2)) / np.ptp(balance))
    if misfit > _MAX_MISFIT:
        raise CalibrationError(
            f"the edge scans do not fit a round or oval pupil (misfit {misfit:.0%})"
        )
    row, column, height, width = map(float, fit.x[:4])
    return PupilFit((row, column), (height, width), misfit)


def _crossings(edge: Floats, balance: Floats) -> tuple[float, float]:
    """Where 5 % and 95 % of the light lies before the edge."""
    rising = np.sort(balance)
    if not rising[0] < -0.1 < 0.1 < rising[-1]:
        raise CalibrationError(
            "the grating hardly dims the light, so its edge cannot find the pupil. Check that the "
            "iris blocks the other orders, and calibrate the phase first"
        )
    low, high = np.interp(
        rising[0] + np.array([0.05, 0.95]) * np.ptp(rising), rising, np.sort(edge)
    )
    return float(low), float(high)
