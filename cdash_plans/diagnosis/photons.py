"""How many photons a read holds."""

import math

import numpy as np
from numpy.typing import ArrayLike

# Below the first, a correction suffers from shot noise. At the second it no longer does.
FEW_PHOTONS, ENOUGH_PHOTONS = 30, 100


def photons_a_read(signals: ArrayLike, raw: ArrayLike) -> float:
    """From rows of equal `signals`: the photons whose shot noise would scatter them as much.

    Where the `raw` readings are counts that agree with that, their mean is the better figure.
    """
    signals = np.atleast_2d(signals)
    mean, variance = max(float(signals.mean()), 0), float(signals.var(axis=1, ddof=1).mean())
    if variance <= (1e-6 * mean) ** 2:
        return math.inf if mean else 0.0
    counted = not np.any(np.asarray(raw) % 1) and mean / 4 < variance < 4 * mean
    return mean if counted else mean**2 / variance


def too_few(photons: float) -> str:
    longer = ENOUGH_PHOTONS / max(photons, 0.1)
    return (
        f"About {photons:.2g} photons a read are too few for a good correction. Make the dwell "
        f"{longer:.0f} times as long, or raise the power."
    )
