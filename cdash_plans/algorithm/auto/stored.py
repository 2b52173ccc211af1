"""From the weights that a run stores to the correction that it showed.

This is part of the stored format. How a strategy arrives at the weights is not, and may change.
"""

import math

import numpy as np

from ..aperture import flattened
from ..modes import mode_frequencies
from ..probes import AMPLITUDE
from ..settings import Settings
from ..wavefront import Wavefront
from ..zernike import Zernike


def shown(weights: Wavefront, exponent: float) -> Wavefront:
    """The sum of `weights` with its amplitude to this power, drawn with twice the modes in use."""
    used = int(np.flatnonzero(weights.weights).max(initial=0)) + 1
    frequencies = weights.frequencies[: 2 * used]
    trimmed = Wavefront(frequencies[:used], weights.weights[:used], base=weights.base)
    return flattened(trimmed, exponent, frequencies)


class StoredWeights:
    """The latest weight of every mode, from the `start` of a run or a refresh on."""

    def __init__(self, settings: Settings, start: Wavefront) -> None:
        self._start = start
        self._frequencies = mode_frequencies(settings.usable_modes, settings.pattern_size)
        self._weights = start.weights_on(self._frequencies)
        self._coefficients: dict[int, float] = {}
        self._exponent = math.nan

    def note(self, mode: int, weight: complex, exponent: float) -> None:
        """Take one stored measurement."""
        self._exponent = exponent
        if mode >= 0:
            self._weights[mode] = weight
        elif mode != AMPLITUDE:
            self._coefficients[-mode] = weight.real

    @property
    def correction(self) -> Wavefront:
        own = {index: value for index, value in self._coefficients.items() if value}
        base = (*self._start.base, Zernike(own)) if own else self._start.base
        if math.isnan(self._exponent):
            return self._start.on(base)
        return shown(Wavefront(self._frequencies, self._weights, base=base), self._exponent)
