"""How many photons a read holds, and whether their shot noise is what scatters the reads."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..acquisition.noise import are_counts

# Below the first, a correction suffers from shot noise. At the second it no longer does.
FEW_PHOTONS = 30
ENOUGH_PHOTONS = 100
# The rms of a signal that changes from read to read, beyond its shot noise.
FLICKER = 0.08
# How often shot noise may pass for that.
_CHANCE = 0.001


class Photons(NamedTuple):
    """The noise of a read, as the `number` of photons that would be as noisy.

    Shot noise makes up the `share` of its variance.
    """

    number: float
    share: float

    @property
    def shot_noise(self) -> bool:
        """Whether more light would help."""
        return self.share > 1 / 3

    @property
    def too_few(self) -> bool:
        return self.shot_noise and self.number / self.share < FEW_PHOTONS

    @property
    def figures(self) -> dict[str, float]:
        """The number of photons, and how many times as long a read must be to have enough."""
        return {"photons": self.number, "longer": ENOUGH_PHOTONS / max(self.number, 0.1)}


def count_photons(
    series: Sequence[ArrayLike], raw: ArrayLike, dimmed: Sequence[ArrayLike] = ()
) -> Photons:
    """Estimate the photons in `series` of equal reads less their offset, and in `dimmed` ones.

    Shot noise is known by `raw` counts that scatter as counts do, or by weighing more in dim light.
    """
    mean, variance = _mean_and_variance(series)
    if variance <= (1e-6 * mean) ** 2:
        return Photons(math.inf if mean else 0.0, 0.0)
    if are_counts(raw) and mean / 4 < variance < 2.5 * float(np.abs(raw).mean()):
        # With few dark counts, the mean is the better figure.
        return Photons(mean if variance < 2.5 * mean else mean**2 / variance, 1.0)
    dim_mean, dim_variance = _mean_and_variance(dimmed)
    # Reads that are hardly dimmer say nothing of how the noise depends on the light.
    if not 0 < dim_mean < 2 / 3 * mean:
        return Photons(mean**2 / variance, 0.0)
    # The variance of shot noise is in proportion to the light, and that of a swing to its square.
    dimming = dim_mean / mean
    share = (dim_variance / variance - dimming**2) / (dimming - dimming**2)
    return Photons(mean**2 / variance, min(max(share, 0.0), 1.0))


def flicker_between(bright: ArrayLike, *dim: ArrayLike) -> float:
    """The relative rms from one `bright` read to the next that is surely no shot noise, or 0.

    Shot noise has a variance in proportion to the light, so series of `dim` reads bound it.
    """
    from scipy.special import fdtri

    bright = np.ravel(bright)
    series = [np.ravel(each) for each in dim if np.size(each) > 2]
    if len(bright) < 3 or not series or not all(0 < each.mean() < bright.mean() for each in series):
        return 0.0
    own = _steps(bright)
    others = np.concatenate(list(map(_steps, series)))
    # Neighbouring steps share a read, which costs a third of the degrees of freedom.
    by_chance = fdtri(2 / 3 * len(own), 2 / 3 * len(others), 1 - _CHANCE)
    is_sure = own.mean() > by_chance * others.mean()
    return math.sqrt((own.mean() - others.mean()) / bright.mean()) if is_sure else 0.0


def _steps(reads: NDArray[np.float64]) -> NDArray[np.float64]:
    """Estimates of the variance over the mean, one from each pair of neighbours."""
    return np.diff(reads) ** 2 / 2 / float(reads.mean())


def _mean_and_variance(series: Sequence[ArrayLike]) -> tuple[float, float]:
    """The variance is that of second differences, to which a slow pulse adds little."""
    if not (rows := [np.asarray(row, dtype=float) for row in series if np.size(row) > 2]):
        return 0.0, 0.0
    bends = np.concatenate([np.diff(row, 2) for row in rows])
    return max(float(np.concatenate(rows).mean()), 0), float(np.mean(bends**2)) / 6
