"""What measured calibration curves have in common: disorder and noise."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

# A curve that strays further than this share of its range from monotonic is not merely noisy.
NOISE_ALLOWED = 0.1


def sorted_curve(what: str, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """The points by ascending x, with repeated measurements averaged."""
    x, y = np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64)
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(f"{what} needs two columns of equal length, not {x.shape} and {y.shape}")
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ValueError(f"{what} holds a value that is not a finite number")
    x, where = np.unique(x, return_inverse=True)
    if x.size < 2:
        raise ValueError(f"{what} needs at least two different points")
    return x, np.bincount(where, y) / np.bincount(where)


def monotonic_curve(what: str, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The nearest strictly monotonic curve, which can be inverted. `x` must ascend."""
    from scipy.optimize import isotonic_regression

    fit = isotonic_regression(y, increasing=bool(y[-1] > y[0]))
    stray = np.abs(fit.x - y)
    if stray.max() > NOISE_ALLOWED * np.ptp(y):
        raise ValueError(
            f"{what} turns back at {x[stray.argmax()]:g} by more than noise explains; "
            "it must rise or fall throughout (unwrap a wrapped phase)"
        )
    values, where = np.unique(fit.x, return_inverse=True)
    if values.size < 2:
        raise ValueError(f"{what} is flat")
    centres = np.bincount(where, x) / np.bincount(where)
    order = np.argsort(centres)
    return centres[order], values[order]
