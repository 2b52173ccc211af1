"""How much of the plane waves' amplitude is shown: only as much as it earns."""

import math
from functools import partial

import numpy as np

from ..aperture import hot_spot_gain, pupil_power_range
from ..probes import AMPLITUDE
from ..settings import Settings
from ..wavefront import Wavefront
from .plane_waves import FLATTEST, PlaneWaves
from .trials import Result, Trial

# The exponents on the amplitude that compete. The last leaves the plane waves out altogether.
_EXPONENTS = (FLATTEST, 0.7, 1.0, math.nan)
_READS_EACH = 4


class Amplitude:
    """Reads the correction at several exponents, and keeps the one with the best focus.

    Each signal is first divided by what its amplitude could gain without any focus at all.

    Attributes
    ----------
    exponent
        That on the amplitude of the plane waves' sum, or NaN if they are left out.
    num_in_vain
        Counts the trials at which the plane waves did no better than none. A gain halves it.
    """

    def __init__(self, settings: Settings, start: Wavefront, waves: PlaneWaves) -> None:
        self._settings = settings
        self._start = start
        self._waves = waves
        self.exponent = FLATTEST
        self.num_in_vain = 0

    @property
    def correction(self) -> Wavefront:
        return self._at(self.exponent)

    def trial(self) -> Trial:
        frames = tuple(map(self._at, _EXPONENTS))
        return Trial(AMPLITUDE, _READS_EACH * frames, partial(self._learn, frames))

    def _learn(self, frames: tuple[Wavefront, ...], result: Result) -> complex:
        order = self._settings.nonlinearity
        # Only light out of focus can gain in that way, and it is what lowers the contrast.
        share = min(2 * (1 - self._waves.contrast), 1)
        unearned = [hot_spot_gain(each, order) ** share for each in frames]
        scores = result.signals[: len(frames)] / unearned
        if not self._settings.measures_power:
            scores /= [pupil_power_range(each)[1] ** order for each in frames]
        margin = 1 + math.sqrt(2 * result.noise / _READS_EACH)
        has_paid = scores[:-1].max() > margin * scores[-1]
        self.num_in_vain = self.num_in_vain // 2 if has_paid else self.num_in_vain + 1
        # More amplitude must earn its place beyond the noise.
        scores[1:-1] /= math.sqrt(margin)
        self.exponent = _EXPONENTS[int(np.argmax(scores))]
        return 0j

    def _at(self, exponent: float) -> Wavefront:
        if math.isnan(exponent):
            return self._start.on(self._waves.base)
        return self._waves.correction(exponent)
