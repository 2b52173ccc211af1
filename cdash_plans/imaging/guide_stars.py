"""Where to correct: small, bright structures that do not saturate the detector."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import real_number, whole_number
from ..scanning.raster import Window
from .image import ScanImage

# In micrometres: the sigmas of the spots that are looked for, and the least distance of two.
_SIZES = (0.5, 1.0, 2.0)
_APART = 3.0
# Pixels finer than this see any real structure more than once.
_FINE_PIXEL = 0.75
_USUAL_PIXEL = 0.5
_NOISE_WINDOW = 21
_SIGNIFICANT = 5
_PLATEAU = 5
# The sigma, as a share of its side, with which a part of an image favours its middle.
_MIDDLE = 0.3


class Star(NamedTuple):
    """A spot's pixel, and by how much it stands out."""

    row: int
    column: int
    score: float


def find_guide_stars(
    image: Any, pixel_size: float | None = None, count: int = 5, *, saturation: float | None = None
) -> list[tuple[float, float]]:
    """The (y, x) of small, bright, unsaturated structures, best first. There may be none.

    Parameters
    ----------
    image
        A 2D array, for which the places are in micrometres from its centre. Or a `ScanImage`, for
        which they are the scanner's own, and can be passed as `at`.
    pixel_size
        In micrometres, for an array.
    count
        The most places to return.
    saturation
        The value from which a pixel is saturated. By default that is the image's highest value, if
        it fills a digitiser's range or several pixels side by side.
    """
    count = whole_number("count", count, 1)
    if saturation is not None:
        saturation = real_number("saturation", saturation)
    if isinstance(image, ScanImage):
        pixels = _checked(list(image.layers.values())[-1])
        stars = rank_stars(pixels, image.pixel_micrometres, saturation)
        return [image.raster.place(star.row, star.column) for star in stars[:count]]
    pixels = _checked(image)
    pixel_size = real_number("pixel_size", pixel_size, above=0)
    y, x = ((np.arange(side) - (side - 1) / 2) * pixel_size for side in pixels.shape)
    stars = rank_stars(pixels, pixel_size, saturation)
    return [(float(y[star.row]), float(x[star.column])) for star in stars[:count]]


def rank_stars(
    image: NDArray[Any], pixel_size: float | None, saturation: float | None
) -> list[Star]:
    """All spots that stand out of the noise, best first. `pixel_size` is in micrometres."""
    from scipy import ndimage

    pixel_size = pixel_size or _USUAL_PIXEL
    known = np.isfinite(image)
    if not known.any():
        return []
    unusable = ~known | _saturated(image, known, saturation)
    pixels = np.where(known, image, np.median(image[known])).astype(float)
    if pixel_size < _FINE_PIXEL:
        ring = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
        pixels = np.minimum(pixels, ndimage.maximum_filter(pixels, footprint=ring, mode="mirror"))
    pixels -= np.median(pixels)
    noise = _noise(np.where(known & ~unusable, image, np.median(image[known])), pixels)

    score = np.zeros(pixels.shape)
    largest = max(pixels.shape) / 2
    for sigma in {min(max(size / pixel_size, 0.8), largest) for size in _SIZES}:
        curvature = _least_curvature(pixels, sigma)
        # White noise of 1 gives a second derivative of this rms.
        floor = _SIGNIFICANT * noise * np.sqrt(3 / (16 * np.pi)) / sigma**3
        # The square of sigma would rate spots of all sizes alike.
        score = np.maximum(score, (curvature > floor) * curvature * sigma**1.5)

    reach = min(max(round(_APART / pixel_size), 1), max(pixels.shape))
    peaks = (score > 0) & (score == ndimage.maximum_filter(score, 2 * reach + 1))
    peaks &= ~ndimage.maximum_filter(unusable, 2 * reach + 1)
    labels, number = ndimage.label(peaks, np.ones((3, 3)))
    places = ndimage.maximum_position(pixels, labels, range(1, number + 1)) if number else []
    stars = [Star(int(row), int(column), float(score[row, column])) for row, column in places]
    return sorted(stars, key=lambda star: -star.score)


def best_star(stars: list[Star], window: Window) -> tuple[int, int] | None:
    """The pixel of the best star in `window`, where those near its middle count for more."""
    rows, columns = window
    inside = [
        star
        for star in stars
        if rows.start <= star.row < rows.stop and columns.start <= star.column < columns.stop
    ]
    if not inside:
        return None
    weights = _favoured((rows.stop - rows.start, columns.stop - columns.start))
    best = max(
        inside, key=lambda s: s.score * weights[s.row - rows.start, s.column - columns.start]
    )
    return best.row, best.column


def bright_pixel(image: NDArray[np.float64], window: Window) -> tuple[int, int]:
    """Where to correct without a star: a bright place, and of equal ones the most central."""
    from scipy.ndimage import gaussian_filter

    part = gaussian_filter(np.nan_to_num(np.abs(image)), 1.0, mode="nearest")[window]
    row, column = np.unravel_index((part * _favoured(part.shape)).argmax(), part.shape)
    return window[0].start + int(row), window[1].start + int(column)


def _checked(image: Any) -> NDArray[Any]:
    pixels = np.asarray(image)
    if pixels.ndim != 2 or not pixels.size or pixels.dtype.kind not in "buif":
        advice = ": pass one plane of a stack" if pixels.ndim > 2 else ""
        raise ValueError(
            f"image must be a 2D array of numbers, not one of shape {pixels.shape} and type "
            f"{pixels.dtype}{advice}"
        )
    return pixels


def _saturated(
    image: NDArray[Any], known: NDArray[np.bool_], saturation: float | None
) -> NDArray[np.bool_]:
    from scipy.ndimage import label

    if saturation is not None:
        return image >= saturation
    highest = float(image[known].max())
    at_top: NDArray[np.bool_] = image == image[known].max()
    fills_range = highest in {2.0**bits - 1 for bits in range(8, 33)}
    plateau = np.bincount(label(at_top)[0].ravel())[1:].max() >= _PLATEAU
    # A mask or a drawing is flat everywhere.
    is_measured = len(np.unique(image[known])) > 8
    return at_top & (is_measured and (fills_range or plateau))


def _noise(image: NDArray[Any], pixels: NDArray[np.float64]) -> NDArray[np.float64]:
    """The rms noise around each pixel, from differences that smooth structure does not have."""
    from scipy import ndimage

    second = np.array([1, -2, 1])
    rough = ndimage.convolve(image.astype(float), np.outer(second, second) / 6)
    variance = np.maximum(ndimage.uniform_filter(rough**2, _NOISE_WINDOW), 0)
    least = max(float(np.median(variance)), (1e-3 * np.abs(pixels).max()) ** 2)
    return np.sqrt(np.maximum(variance, least))


def _least_curvature(pixels: NDArray[np.float64], sigma: float) -> NDArray[np.float64]:
    """How steeply the blurred image falls in its flattest direction: not at all along a ridge."""
    from scipy.ndimage import gaussian_filter

    yy, xx, xy = (
        gaussian_filter(pixels, sigma, order, mode="nearest", truncate=6)
        for order in ((2, 0), (0, 2), (1, 1))
    )
    curvature: NDArray[np.float64] = -(yy + xx) / 2 - np.hypot((yy - xx) / 2, xy)
    return curvature


def _favoured(shape: tuple[int, ...]) -> NDArray[np.float64]:
    y, x = ((np.arange(side) - (side - 1) / 2) / side for side in shape)
    weights: NDArray[np.float64] = np.exp(-(y[:, None] ** 2 + x**2) / (2 * _MIDDLE**2))
    return weights
