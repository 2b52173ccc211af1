"""How two images of one place differ: by a shift, and in their fine detail."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Image = NDArray[np.float64]

# In cycles a pixel. A frame that samples the focus finely holds only noise at the top.
_FINE_FROM = 0.05
_FINE_TO = 0.3
_NOISE_FROM = 0.4
_TAPER = 0.5
_SIGNIFICANT = 4
_LEAST_SIDE = 8
_LEAST_CORRELATION = 0.4
_ROUNDS = 3


class Detail(NamedTuple):
    """An image's power in fine detail, less that of its noise, and the standard error."""

    power: float
    error: float

    @property
    def is_seen(self) -> bool:
        return self.power > _SIGNIFICANT * self.error


def fine_detail(image: Image) -> Detail:
    """The power at periods of about 3 to 20 pixels. An offset or an even glow adds none."""
    return _power_above(image, _FINE_FROM)


def _power_above(image: Image, lowest: float) -> Detail:
    window = _window(image.shape)
    spectrum = np.abs(np.fft.fft2(_level(image, window) * window) / image.size) ** 2
    down = np.fft.fftfreq(image.shape[0])[:, None]
    radius = np.hypot(down, np.fft.fftfreq(image.shape[1]))
    band = (radius > lowest) & (radius <= _FINE_TO)
    # By column, since an amplifier smooths the noise along a line but not from line to line.
    quiet = spectrum[np.abs(down[:, 0]) >= _NOISE_FROM]
    noise = np.broadcast_to(quiet.mean(axis=0), spectrum.shape)
    excess = (spectrum - noise)[band]
    # Opposite frequencies are one measurement, and the window ties neighbouring ones together.
    tied = 2 * (window**4).mean() / (window**2).mean() ** 2
    of_band = (noise[band] * (noise[band] + 2 * np.maximum(excess, 0))).sum()
    of_noise = ((band.sum(axis=0) * noise[0]) ** 2).sum() / len(quiet)
    rounding = (1e-6 * float(np.nanmax(np.abs(image), initial=0))) ** 2
    return Detail(float(excess.sum()), math.sqrt(tied * (of_band + of_noise)) + rounding)


def find_shift(reference: Image, moved: Image) -> NDArray[np.float64] | None:
    """How far the structures of `reference` lie moved in `moved`, as (rows, columns).

    None if the two have no structure in common.
    """
    from scipy.ndimage import gaussian_filter

    if min(reference.shape) < _LEAST_SIDE:
        return None
    if not (_power_above(reference, 0).is_seen and _power_above(moved, 0).is_seen):
        return None
    pair = [gaussian_filter(_level(image, np.ones(image.shape)), 1) for image in (reference, moved)]
    whole = np.zeros(2, int)
    # The window draws a shift towards zero, so the parts that overlap are registered again.
    for _ in range(_ROUNDS):
        here, there = overlap(reference.shape, whole)
        rest, correlation = _register(pair[0][here], pair[1][there])
        shift: NDArray[np.float64] = whole + rest
        whole = shift.round().astype(int)
        if (np.abs(shift) > 0.4 * np.array(reference.shape)).any():
            return None
    return shift if correlation >= _LEAST_CORRELATION else None


def overlap(shape: tuple[int, ...], shift: Any) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The parts of an image, and of one whose structures lie moved by `shift`, that match."""
    steps = list(zip(shape, map(int, shift), strict=True))
    here = tuple(slice(max(-step, 0), side - max(step, 0)) for side, step in steps)
    there = tuple(slice(max(step, 0), side - max(-step, 0)) for side, step in steps)
    return here, there


def _register(reference: Image, moved: Image) -> tuple[NDArray[np.float64], float]:
    from skimage.registration import phase_cross_correlation

    window = _window(reference.shape)
    pair = [_level(image, window) * window for image in (moved, reference)]
    # Without whitening, which in a dim image would weigh the noise most.
    shift, error, _ = phase_cross_correlation(*pair, upsample_factor=20, normalization=None)
    return shift, math.sqrt(max(1 - error**2, 0))


def _level(image: Image, weights: Image) -> Image:
    """`image` less its weighted mean, with 0 for pixels that are not known."""
    known = np.isfinite(image)
    mean = np.average(image[known], weights=weights[known]) if weights[known].any() else 0
    return np.where(known, image - mean, 0)


def _window(shape: tuple[int, ...]) -> Image:
    from scipy.signal.windows import tukey

    return np.outer(*(tukey(side + 2, _TAPER)[1:-1] for side in shape))
