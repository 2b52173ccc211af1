"""Zernike coefficients from biased reads, by Bayes's rule.

Along one mode, the power at the focus falls as 1 / (1 + u^2), where u is the distance from the
best coefficient in units of the mode's width. So u^2 is about the share of the power that is lost.
Two things are learnt from all modes together: the blur of the focus, which sets the widths, and
the spectrum of the losses, which sets how far a noisy measurement is believed.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..zernike import zernike_orders

# Defocus to radial order 8. Tilt only moves the focus, and is one of C-DASH's own modes.
NOLL_INDICES = range(4, 46)
# The share of the power by which a real focus departs from the model.
MISFIT = 0.015

_RADIAL, _AZIMUTHAL = np.array([zernike_orders(index) for index in NOLL_INDICES]).T
# Each mode's rms slope, in cycles across the pattern for a radian rms.
_SLOPES = np.sqrt((_RADIAL + 1) * (_RADIAL * (_RADIAL + 2) - _AZIMUTHAL**2)) / np.pi

# The candidates. Blurs are in cycles, from a sharp focus to boundless speckle. Coefficients fall
# with the order or its square, and spherical aberration is the commonest of its order.
_BLURS = np.array([0, *2 ** np.arange(0.5, 6.1, 0.5)])
_SHAPES = _RADIAL ** -np.array([[2.0], [4.0]]) * np.where((_AZIMUTHAL == 0) & (_RADIAL > 2), 2, 1)
_SHAPES[:, _RADIAL > 6] /= 10
_LOSSES = 2.0 ** np.arange(-8, 3)
# However large an aberration is, it loses about this much in the units of its own widths.
_USUAL_LOSS = 0.7
_PRIOR_ODDS = np.tile(-(np.log(_LOSSES / _USUAL_LOSS) ** 2) / 1.6, len(_SHAPES))
# The values of u that are weighed, closer together about zero, and the stretch that each covers.
_OFFSETS = 0.03 * np.sinh(np.linspace(-5, 5, 81))
_SPACING = np.gradient(_OFFSETS)

# Recovering a loss in one mode spoils the others' measurements by this share of it,
_COUPLING = 0.6
# and what was learnt of the focus fades as its power rises by this much in the logarithm.
_MEMORY = 0.25
# The noise is never taken as better known than from this many repeats, which forgives an outlier.
_MOST_FREEDOM = 16


class ModalEstimates:
    """What the reads so far say about the low orders. Arrays are in the order of `NOLL_INDICES`.

    Attributes
    ----------
    level, level_reads
        The power with the coefficients so far, and the number of reads that this value is worth.
    scatter, num_repeats
        The sum of squares among repeated reads at full excitation, and its degrees of freedom.
    evidence
        The log odds against a sharp focus that never had an aberration.
    blur
        The radius of the focus beyond the diffraction limit, in cycles across the pattern.
    widths
        The bias that halves the power, in radians rms.
    """

    def __init__(self, initial_power: float, initial_reads: int) -> None:
        self.level, self.level_reads = initial_power, float(initial_reads)
        self.scatter, self.num_repeats, self.evidence = 0.0, 0, 0.0
        self._variances = np.full(len(NOLL_INDICES), np.inf)
        self._blur_odds = np.zeros(len(_BLURS))
        self._spectrum_odds = np.zeros(len(_PRIOR_ODDS))
        self._update()

    @property
    def noise(self) -> float:
        """The variance of a read's power at full excitation. Few repeats make it cautious."""
        return self.scatter / max(self.num_repeats - 1, 0.5)

    def doubts(self) -> NDArray[np.float64]:
        """The share of the power that each mode is expected to be losing still."""
        return self._spectrum_chances @ (1 / (1 / self._spectra + 1 / self._variances))

    def add(
        self,
        index: int,
        coefficient: float,
        biases: Sequence[float],
        powers: NDArray[np.float64],
        excitation: float,
    ) -> float:
        """Learn from reads with `biases` added to a mode's `coefficient`. Returns a better one."""
        mode, bias = NOLL_INDICES.index(index), np.array(biases)
        if not bias.all():
            self._note_level(powers[bias == 0], excitation)
        bias, powers = bias[bias != 0], powers[bias != 0]
        if not (len(bias) and (scale := max(self.level, float(powers.mean())))):
            return coefficient
        noise = self.noise / excitation / scale**2 + MISFIT**2
        widths = np.hypot(1, _BLURS / _SLOPES[mode])
        likelihood = self._likelihood(bias / widths[:, None], powers / scale, scale, noise)

        # Student's t with five degrees of freedom, for each candidate spectrum.
        doubts = 1 / (1 / self._spectra[:, mode] + 1 / self._variances[mode])
        priors = _SPACING / (1 + _OFFSETS**2 / doubts[:, None] / 3) ** 3
        priors /= priors.sum(axis=1, keepdims=True)
        joint = self._blur_chances[:, None] * likelihood * (self._spectrum_chances @ priors)
        # Beyond the biases, the model is no guide.
        steps = np.clip(widths[:, None] * _OFFSETS, bias.min(), bias.max())
        step = float(np.vdot(joint, steps) / joint.sum())

        self.evidence += math.log(joint.sum() / np.interp(-coefficient, _OFFSETS, likelihood[0]))
        gain = math.log1p((step / self.widths[mode]) ** 2)
        kept = math.exp(-gain / _MEMORY)
        blur_news = np.log(likelihood @ (self._spectrum_chances @ priors))
        spectrum_news = np.log(priors @ (self._blur_chances @ likelihood))
        self._blur_odds = kept * self._blur_odds + blur_news
        self._spectrum_odds = kept * self._spectrum_odds + spectrum_news
        self._variances += _COUPLING * gain * self._spectra[0] / _LOSSES[0]
        precision = steepness(bias / self.widths[mode]) / noise
        self._variances[mode] = 1 / (1 / self._variances[mode] + precision)
        self.level *= math.exp(gain)
        self.level_reads = 1 / (1 / self.level_reads + (gain**2 + MISFIT**2) / noise)
        self._update()
        return coefficient + step

    def _note_level(self, powers: NDArray[np.float64], excitation: float) -> None:
        self.level_reads += len(powers)
        self.level += len(powers) / self.level_reads * (float(powers.mean()) - self.level)
        self.scatter += excitation * float(powers.var()) * len(powers)
        self.num_repeats += len(powers) - 1

    def _likelihood(
        self, biases: NDArray[np.float64], reads: NDArray[np.float64], scale: float, noise: float
    ) -> NDArray[np.float64]:
        """For each blur and offset, at the height of the peak that fits best."""
        # The level stands for all unbiased reads, so a measurement needs none of its own.
        weights = np.append(np.ones(len(reads)), self.level_reads)
        reads = np.append(reads, self.level / scale)
        biases = np.append(biases, np.zeros((len(biases), 1)), axis=1)
        model = 1 / (1 + (biases[:, None] - _OFFSETS[:, None]) ** 2)
        squares = weights @ reads**2 - (model @ (weights * reads)) ** 2 / (model**2 @ weights)
        freedom = min(max(self.num_repeats, 1), _MOST_FREEDOM)
        likelihood: NDArray[np.float64] = (1 + squares / noise / freedom) ** (-freedom / 2 - 1)
        return likelihood

    def _update(self) -> None:
        self._blur_chances = _chances(self._blur_odds)
        self._spectrum_chances = _chances(_PRIOR_ODDS + self._spectrum_odds)
        self.blur = math.expm1(self._blur_chances @ np.log1p(_BLURS))
        self.widths: NDArray[np.float64] = np.hypot(1, self.blur / _SLOPES)
        shapes = _SHAPES / self.widths**2
        shapes /= shapes.sum(axis=1, keepdims=True)
        self._spectra = (shapes[:, None] * _LOSSES[:, None]).reshape(-1, len(NOLL_INDICES))


def steepness(biases: NDArray[np.float64]) -> float:
    """The precision of u from reads of unit noise, at these `biases` in units of the width."""
    return float(np.sum((2 * biases / (1 + biases**2) ** 2) ** 2))


def _chances(log_odds: NDArray[np.float64]) -> NDArray[np.float64]:
    odds: NDArray[np.float64] = np.exp(log_odds - log_odds.max())
    return odds / odds.sum()
