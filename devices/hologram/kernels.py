"""The compiled loops. Each inner loop is branch-free float32, so that it vectorises.

The signatures make importing this module compile everything, which an SLM does when it is made:
never during a run. No loop holds the GIL. A `field` is a real and an imaginary plane, whose rows
are padded with zeros so that no sum ends in a slow remainder.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from .precision import PRECISIONS

Singles = NDArray[np.float32]
f32 = np.float32
_TINY = f32(1e-30)
_ROWS_IN_CACHE = 8
# The last round skips the rows that would not reach the clamp even at this multiple of the gain.
_GAIN_MARGIN = 1.05


def _compiled(*signatures: str) -> Callable[[Any], Any]:
    def compile_now(function: Any) -> Any:
        options: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
        try:
            return njit(list(signatures), cache=True, **options)(function)
        except RuntimeError:  # No folder can hold the cache.
            return njit(list(signatures), **options)(function)

    return compile_now


_inlined = njit(inline="always", fastmath=True, error_model="numpy")


@_inlined
def _two_polynomials(coefficients: Any, x: Any, factor: Any) -> Any:
    """A(x) + factor B(x), for coefficients that alternate between A and B."""
    last = len(coefficients) - 1
    a, b = coefficients[last - 1], coefficients[last]
    for power in range(last - 2, 0, -2):
        a = a * x + coefficients[power - 1]
        b = b * x + coefficients[power]
    return a + factor * b


@_inlined
def _angle_in_waves(arctan: Any, real: Any, imag: Any) -> Any:
    """Measured from the first quadrant's diagonal, and then mirrored into place."""
    across, up = abs(real), abs(imag)
    ratio = (up - across) / (up + across + _TINY)
    squared = ratio * ratio
    below_axis = f32(0.125) - ratio * _two_polynomials(arctan, squared * squared, squared)
    return math.copysign(f32(0.25) - math.copysign(below_axis, real), imag)


@_compiled("void(f4[:, :, ::1], f4[:, ::1], f4[:, :, ::1])")
def down_columns(profiles: Singles, basis: Singles, field: Singles) -> None:
    """Sum plane waves down the columns: field[:, y] = sum over k of basis[k, y] profiles[:, k].

    `basis` holds cosines, then as many sines. They are even and odd about the centre, so each
    sum serves two rows. Both counts are multiples of four.
    """
    size = field.shape[1]
    count = basis.shape[0] // 2
    half = (size + 1) // 2
    for part in range(2):
        rows, sums = profiles[part], field[part]
        for first in range(0, half, _ROWS_IN_CACHE):
            last = min(first + _ROWS_IN_CACHE, half)
            sums[first:last] = 0
            sums[size - last : size - first] = 0
            for k in range(0, count, 4):
                j = count + k
                c0, c1, c2, c3 = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
                s0, s1, s2, s3 = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
                for y in range(first, last):
                    upper, lower = sums[y], sums[size - 1 - y]
                    a0, a1, a2, a3 = basis[k, y], basis[k + 1, y], basis[k + 2, y], basis[k + 3, y]
                    b0, b1, b2, b3 = basis[j, y], basis[j + 1, y], basis[j + 2, y], basis[j + 3, y]
                    for x in range(size):
                        even = a0 * c0[x] + a1 * c1[x] + a2 * c2[x] + a3 * c3[x]
                        odd = b0 * s0[x] + b1 * s1[x] + b2 * s2[x] + b3 * s3[x]
                        upper[x] += even + odd
                        lower[x] += even - odd
        if size % 2:  # The middle row was both the upper and the lower.
            sums[half - 1] *= f32(0.5)


@_compiled("void(f4[:, :, ::1], f4[:, ::1], f4[:, :, ::1])")
def along_rows(weights: Singles, basis: Singles, profiles: Singles) -> None:
    """profiles = weights @ basis, without BLAS, whose threads stall on a busy machine."""
    for part in range(2):
        for k in range(len(basis)):
            profile, w = profiles[part, k], weights[part, k]
            profile[:] = 0
            for j in range(0, len(basis), 4):
                w0, w1, w2, w3 = w[j], w[j + 1], w[j + 2], w[j + 3]
                b0, b1, b2, b3 = basis[j], basis[j + 1], basis[j + 2], basis[j + 3]
                for x in range(profile.size):
                    profile[x] += w0 * b0[x] + w1 * b1[x] + w2 * b2[x] + w3 * b3[x]


@_compiled("void(f4[:, :, ::1])")
def keep_phase(field: Singles) -> None:
    """Set every amplitude to 1."""
    for y in range(field.shape[1]):
        real, imag = field[0, y], field[1, y]
        for x in range(field.shape[1]):
            squared = real[x] * real[x] + imag[x] * imag[x]
            scale = f32(1) / np.sqrt(max(squared, _TINY))
            real[x] = real[x] * scale if squared > _TINY else f32(1)
            imag[x] *= scale


@_compiled("f8(f4[:, :, ::1], f4, f4[:, ::1], f4[:, ::1], f8, f8)")
def clamp_and_adjust(
    field: Singles, amplitude: float, down: Singles, across: Singles, mean: float, alpha: float
) -> float:
    """The gain on U1's intensity after three rounds, for U1 = amplitude field + down x across.

    `mean` is U1's mean intensity. A round can only raise the gain, so the three collapse into one
    gain and one clamp at 1, and each needs to know only how much the clamp cuts off.
    """
    size = field.shape[1]
    across_real, across_imag = across[0], across[1]
    gain = first_gain = alpha / mean
    near_clamp = np.ones(size, np.bool_)
    for _ in range(2):
        ceiling, margin = f32(1 / gain), f32(1 / (_GAIN_MARGIN * first_gain))
        cut_off = 0.0
        for y in range(size):
            if not near_clamp[y] and ceiling >= margin:
                continue
            real, imag = field[0, y], field[1, y]
            a, b = down[0, y], down[1, y]
            above_ceiling = above_margin = f32(0)
            for x in range(real.size):
                u = amplitude * real[x] + a * across_real[x] - b * across_imag[x]
                v = amplitude * imag[x] + a * across_imag[x] + b * across_real[x]
                above_ceiling += max(u * u + v * v - ceiling, f32(0))
                above_margin += max(u * u + v * v - margin, f32(0))
            cut_off += float(above_ceiling)
            near_clamp[y] = above_margin > 0
        gain = alpha / max(mean - cut_off / (size * size), 1e-3 * mean)
    return gain


@_compiled(
    *(
        "void(f4[:, :, ::1], f4, f4[:, ::1], f4[:, ::1], f4, f4,"
        f" UniTuple(f4, {precision.depth_terms}), UniTuple(f4, {len(precision.arctan)}),"
        f" f4[::1], f4[:, ::1], i4, u2[::1], {np.dtype(grey).name}[:, ::1], i8, i8)"
        for grey, precision in PRECISIONS.items()
    )
)
def write_pattern(
    field: Singles,
    amplitude: float,
    down: Singles,
    across: Singles,
    gain: float,
    offset: float,
    depth_polynomial: tuple[float, ...],
    arctan: tuple[float, ...],
    sawtooth: Singles,
    flatness: Singles,
    bins: int,
    grey_of_bin: NDArray[np.uint16],
    panel: NDArray[Any],
    top: int,
    left: int,
) -> None:
    """Write U1's hologram into `panel`, at an efficiency of gain |U1|^2 + offset.

    Phases are in waves, rounded to one of `bins`, a power of two. An empty `grey_of_bin` means
    that bins are grey levels. `flatness` has one row for all, or one for each.
    """
    size = field.shape[1]
    across_real, across_imag = across[0], across[1]
    row_bins = np.empty(size, np.uint16)
    for y in range(size):
        real, imag, flat = field[0, y], field[1, y], flatness[y % flatness.shape[0]]
        a, b = down[0, y], down[1, y]
        for x in range(size):
            u = amplitude * real[x] + a * across_real[x] - b * across_imag[x]
            v = amplitude * imag[x] + a * across_imag[x] + b * across_real[x]
            share = min(max(gain * (u * u + v * v) + offset, f32(0)), f32(1))
            root = np.sqrt(abs(share - share * share))
            depth = _two_polynomials(depth_polynomial, share - f32(0.5), root)
            waves = _angle_in_waves(arctan, u, v) + depth * sawtooth[x] + flat[x]
            row_bins[x] = np.int32(np.rint(waves * f32(bins))) & np.int32(bins - 1)
        row = panel[top + y, left : left + size]
        if grey_of_bin.size:
            for x in range(size):
                row[x] = grey_of_bin[row_bins[x]]
        else:
            for x in range(size):
                row[x] = row_bins[x]
