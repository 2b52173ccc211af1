"""The compiled loops. Each inner loop is branch-free float32, so that it vectorises.

The signatures make importing this module compile everything, which an SLM does when it is made:
never during a run. They stay in one file, since Numba's cache watches only the caller's.

A `field` is a real and an imaginary plane, whose rows are padded with zeros so that no sum ends in
a slow remainder. `beams` holds the four terms of U1 = field + test down x across.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from .precision import PRECISIONS

Singles = NDArray[np.float32]
f32 = np.float32
_TINY = f32(1e-30)
_ROWS_IN_CACHE = 8
TILE = _TILE_ROWS, _TILE_COLUMNS = 8, 32
# The tiles that are gathered for one round serve the next too, if the gain rises by less than this.
_GAIN_MARGIN = 1.05
# A longer sum would be too coarse in single precision.
_SUMMED_AT_ONCE = 4096
# Unsigned, since the test for a negative index keeps a loop from vectorising.
_index: Any = np.uint64
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # All but approximate reciprocals, which take longer than a division.
    "fastmath": {"nnan", "ninf", "nsz", "contract", "reassoc"},
}


def _compiled(*signatures: str) -> Callable[[Any], Any]:
    def compile_now(function: Any) -> Any:
        try:
            return njit(list(signatures), cache=True, **_OPTIONS)(function)
        except RuntimeError:  # No folder can hold the cache.
            return njit(list(signatures), **_OPTIONS)(function)

    return compile_now


# For compiled callers alone: wrappers for Python would take seconds to compile.
_part: Any = register_jitable(**_OPTIONS)
_inlined = njit(inline="always", **_OPTIONS)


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
def _angle(arctan: Any, turn: Any, real: Any, imag: Any) -> Any:
    """Measured from the first quadrant's diagonal, and then mirrored into place."""
    across, up = abs(real), abs(imag)
    ratio = (up - across) / (up + across + _TINY)
    squared = ratio * ratio
    below_axis = f32(0.125) * turn - ratio * _two_polynomials(arctan, squared * squared, squared)
    return math.copysign(f32(0.25) * turn - math.copysign(below_axis, real), imag)


@_inlined
def _test_in_row(test: Any, down: Any, y: Any) -> Any:
    real, imag = down[0, y], down[1, y]
    return test.real * real - test.imag * imag, test.real * imag + test.imag * real


@_inlined
def _both_beams(field: Any, a: Any, b: Any, across: Any, y: Any, x: Any) -> Any:
    """U1 at one pixel, in a row where the test beam is (a + ib) across."""
    u = field[0, y, x] + a * across[0, x] - b * across[1, x]
    v = field[1, y, x] + a * across[1, x] + b * across[0, x]
    return u, v


@_part
def _down_columns(profiles: Singles, basis: Singles, field: Singles) -> None:
    """Sum plane waves down the columns: field[:, y] = sum over k of basis[k, y] profiles[:, k].

    `basis` holds cosines, then as many sines. They are even and odd about the centre, so each
    sum serves two rows. Both counts are multiples of four.
    """
    size, width = field.shape[1], profiles.shape[2]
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
                    for x in range(width):
                        even = a0 * c0[x] + a1 * c1[x] + a2 * c2[x] + a3 * c3[x]
                        odd = b0 * s0[x] + b1 * s1[x] + b2 * s2[x] + b3 * s3[x]
                        upper[x] += even + odd
                        lower[x] += even - odd
        if size % 2:  # The middle row was both the upper and the lower.
            sums[half - 1] *= f32(0.5)


@_part
def _fold(spectrum: NDArray[np.complex128], count: int) -> Singles:
    """From weights of -reach ... reach cycles to those of `count` cosines and sines an axis."""
    reach, sines = len(spectrum) // 2, count // 2
    weights = np.zeros((2, count, count), f32)
    for row in range(-reach, reach + 1):
        for column in range(-reach, reach + 1):
            weight = spectrum[row + reach, column + reach]
            # exp(ikx) = cos(|k| x) + i sign(k) sin(|k| x)
            for y, down in ((0, 1 + 0j), (sines, 1j * np.sign(row))):
                for x, across in ((0, 1 + 0j), (sines, 1j * np.sign(column))):
                    share = weight * down * across
                    weights[0, y + abs(row), x + abs(column)] += share.real
                    weights[1, y + abs(row), x + abs(column)] += share.imag
    return weights


@_part
def _along_rows(weights: Singles, basis: Singles, profiles: Singles) -> None:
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


@_part
def _add_zernike(terms: Any, scale: float, rest: Singles, phase: Singles) -> None:
    """phase = rest + scale times the sum of Zernike `terms`, on a square pattern."""
    quadrants, modes, coefficients = terms
    size, half = len(phase), _index(quadrants.shape[1])
    # By whether they are odd in the row, and in the column.
    sums = np.empty((2, 2, _ROWS_IN_CACHE, half), f32)
    for first in range(0, quadrants.shape[1], _ROWS_IN_CACHE):
        count = min(_ROWS_IN_CACHE, quadrants.shape[1] - first)
        sums[:] = 0
        for term in range(len(modes)):
            values = quadrants[modes[term, 0], first : first + count].reshape(-1)
            total = sums[modes[term, 1], modes[term, 2]].reshape(-1)
            weight = f32(scale * coefficients[term])
            for n in range(_index(values.size)):
                total[n] += weight * values[n]
        for row in range(count):
            for y, sign in (
                (int(half) - 1 - first - row, f32(-1)),
                (size // 2 + first + row, f32(1)),
            ):
                out, flat = phase[y], rest[_repeating(_index(y), rest)]
                for x in range(half):
                    even = sums[0, 0, row, x] + sign * sums[1, 0, row, x]
                    odd = sums[0, 1, row, x] + sign * sums[1, 1, row, x]
                    left = half - _index(1) - x
                    out[left] = flat[left] + (even - odd)
                for x in range(half):
                    even = sums[0, 0, row, x] + sign * sums[1, 0, row, x]
                    odd = sums[0, 1, row, x] + sign * sums[1, 1, row, x]
                    right = _index(size // 2) + x
                    out[right] = flat[right] + (even + odd)


@_part
def _keep_phase(field: Singles, width: int) -> None:
    """Set every amplitude to 1."""
    for y in range(field.shape[1]):
        real, imag = field[0, y], field[1, y]
        for x in range(width):
            squared = real[x] * real[x] + imag[x] * imag[x]
            scale = f32(1) / np.sqrt(max(squared, _TINY))
            real[x] = real[x] * scale if squared > _TINY else f32(1)
            imag[x] *= scale


@_compiled("void(f4[:, :, ::1], f4[:, ::1])")
def find_peaks(field: Singles, peaks: Singles) -> None:
    """The highest intensity in each `TILE` of `field`."""
    size, width = field.shape[1], _index(field.shape[2])
    # Positive floats have the order of their bits, and a maximum of integers vectorises.
    bits, peak_bits = np.empty(width, np.int32), peaks.view(np.int32)
    for band in range(peaks.shape[0]):
        bits[:] = 0
        for y in range(band * _TILE_ROWS, min((band + 1) * _TILE_ROWS, size)):
            for x in range(width):
                real, imag = field[0, _index(y), x], field[1, _index(y), x]
                bits[x] = max(bits[x], f32(real * real + imag * imag).view(np.int32))
        for tile in range(peaks.shape[1]):
            peak, left = np.int32(0), _index(tile * _TILE_COLUMNS)
            for x in range(_index(_TILE_COLUMNS)):
                peak = max(peak, bits[left + x])
            peak_bits[band, tile] = peak


@_inlined
def _gather_intensities(beams: Any, peaks: Any, least_peak: Any, gathered: Any) -> Any:
    """Copy U1's intensity in the tiles that reach `least_peak`. Returns the count of pixels."""
    field, test, down, across = beams
    count = _index(0)
    for band in range(peaks.shape[0]):
        for tile in range(peaks.shape[1]):
            if peaks[band, tile] < least_peak:
                continue
            left = _index(tile * _TILE_COLUMNS)
            for y in range(band * _TILE_ROWS, min((band + 1) * _TILE_ROWS, field.shape[1])):
                a, b = _test_in_row(test, down, y)
                for x in range(_index(_TILE_COLUMNS)):
                    u, v = _both_beams(field, a, b, across, _index(y), left + x)
                    gathered[count + x] = u * u + v * v
                count += _index(_TILE_COLUMNS)
    return count


@_inlined
def _sum_above(intensities: Any, count: Any, ceiling: Any) -> Any:
    """How much a clamp at `ceiling` cuts off the first `count` intensities."""
    cut_off = 0.0
    for first in range(_index(0), count, _index(_SUMMED_AT_ONCE)):
        part, some = f32(0), intensities[first : min(first + _index(_SUMMED_AT_ONCE), count)]
        for n in range(some.size):
            part += max(some[n] - ceiling, f32(0))
        cut_off += float(part)
    return cut_off


@_part
def _clamp_on_base(
    beams: Any, base: Singles, phase_only: bool, scratch: Singles, alpha: float
) -> float:
    """As `_clamp_and_adjust`, on the `base`'s intensity. No sum is known in advance there."""
    field, test, down, across = beams
    height, width = _index(base.shape[0]), _index(base.shape[1])
    shaped, flat = f32(not phase_only), f32(phase_only)
    for y in range(height):
        a, b = _test_in_row(test, down, y)
        for x in range(width):
            u, v = _both_beams(field, a, b, across, y, x)
            scratch[y * width + x] = base[y, x] * (shaped * (u * u + v * v) + flat)
    count = height * width
    mean = max(_sum_above(scratch, count, f32(0)) / count, 1e-9)
    gain = alpha / mean
    for _ in range(2):
        gain = alpha / max(mean - _sum_above(scratch, count, f32(1 / gain)) / count, 1e-3 * mean)
    return gain


@_part
def _clamp_and_adjust(
    beams: Any, peaks: Singles, scratch: Singles, pixels: int, mean: float, alpha: float
) -> float:
    """The gain on U1's intensity after three rounds.

    `mean` is U1's mean intensity. A round can only raise the gain, so the three collapse into one
    gain and one clamp at 1, and each needs to know only how much the clamp cuts off. Few tiles can
    reach it, since the test beam adds no more than its own amplitude to their `peaks`.
    """
    test = beams[1]
    gain, count = alpha / mean, _index(0)
    complete_above = 2 / gain
    for _ in range(2):
        ceiling = f32(1 / gain)
        if ceiling < complete_above:
            complete_above = 1 / (_GAIN_MARGIN * gain)
            needed = max(math.sqrt(complete_above) - abs(test), 0)
            count = _gather_intensities(beams, peaks, needed**2, scratch)
        cut_off = _sum_above(scratch, count, ceiling)
        gain = alpha / max(mean - cut_off / pixels, 1e-3 * mean)
    return gain


@_inlined
def _bin(share: Any, phase: Any, depth_polynomial: Any, tooth: Any, bins: Any) -> Any:
    root = np.sqrt(share - share * share)
    depth = _two_polynomials(depth_polynomial, share - f32(0.5), root)
    return np.int32(np.int32(np.rint(phase + depth * tooth)) & np.int32(bins - 1))


@_inlined
def _repeating(y: Any, rows: Any) -> Any:
    """Row `y`'s index in `rows`, which repeat. Most often there is one, and no need to divide."""
    count = _index(rows.shape[0])
    return _index(0) if count == 1 else y if y < count else y % count


@_part
def _write_pattern(
    beams: Any, efficiency: Any, base: Singles, response: Any, scratch: Singles, window: Any
) -> None:
    """Write U1's hologram at an efficiency of base (gain |U1|^2 + level) + offset."""
    gain, level, offset = efficiency
    field, test, down, across = beams
    depth_polynomial, arctan, sawtooth, flatness, bins, grey_of_bin, table_starts = response
    panel, top, left = window
    size, shares, phases = _index(sawtooth.shape[1]), scratch[0], scratch[1]
    row_bins = np.empty(size, np.uint16)
    for y in range(_index(field.shape[1])):
        a, b = _test_in_row(test, down, y)
        flat = _repeating(y, flatness)
        tooth, line = _repeating(y, sawtooth), _repeating(y, table_starts)
        # Two loops, since the processor overlaps more pixels of a short one.
        for x in range(size):
            u, v = _both_beams(field, a, b, across, y, x)
            shares[x] = min(max(gain * (u * u + v * v) + (level + offset), f32(0)), f32(1))
            phases[x] = _angle(arctan, f32(bins), u, v) + flatness[flat, x]
        if len(base) > 1:  # Again, so that the usual case pays nothing for it.
            for x in range(size):
                u, v = _both_beams(field, a, b, across, y, x)
                share = base[y, x] * (gain * (u * u + v * v) + level) + offset
                shares[x] = min(max(share, f32(0)), f32(1))
        if grey_of_bin.size:
            for x in range(size):
                found = _bin(shares[x], phases[x], depth_polynomial, sawtooth[tooth, x], bins)
                row_bins[x] = table_starts[line, x] + found
            for x in range(size):
                panel[top + y, left + x] = grey_of_bin[row_bins[x]]
        else:
            for x in range(size):
                grey = _bin(shares[x], phases[x], depth_polynomial, sawtooth[tooth, x], bins)
                panel[top + y, left + x] = grey


@_compiled(
    *(
        "void(Tuple((c16[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, :, ::1])), b1,"
        " Tuple((f4[:, :, ::1], i8[:, ::1], f4[::1], f4[:, ::1])), f4[:, ::1],"
        " f8[:, ::1], f4[:, ::1], f4[:, ::1], f8, f8,"
        f" Tuple((UniTuple(f4, {precision.depth_terms}), UniTuple(f4, {len(precision.arctan)}),"
        " f4[:, ::1], f4[:, ::1], i8, u2[::1], u2[:, ::1])),"
        " Tuple((f4[:, :, ::1], f4[:, ::1], f4[::1], f4[:, ::1])),"
        f" {np.dtype(grey).name}[:, :, ::1], i8, i8)"
        for grey, precision in PRECISIONS.items()
    )
)
def write_steps(
    reference: Any,
    phase_only: bool,
    zernike: Any,
    base: Singles,
    steps: NDArray[np.float64],
    down: Singles,
    across: Singles,
    alpha: float,
    floor: float,
    response: Any,
    scratch: Any,
    panels: NDArray[Any],
    top: int,
    left: int,
) -> None:
    """Write the holograms of one test mode into `panels`. It never needs the GIL in between.

    Parameters
    ----------
    reference
        Its spectrum, the real basis down and across, and room for the sums across. With an empty
        spectrum, the field in `scratch` is kept.
    zernike
        The base's Zernike `Terms`, and the rest of the flatness. If there are any terms, their sum
        with that rest is first written into the flatness of `response`.
    base
        The base's intensity, or one row of ones. Its phase is part of the flatness.
    steps
        For each panel: the test's two parts and U1's mean intensity, where the reference's is 1.
    floor
        The lowest efficiency.
    response
        The depth's and the arctangent's polynomials, the sawtooth, the flatness, the count of bins
        in a wave (a power of two), tables of each bin's grey level (empty if bins are grey
        levels), and where each pixel's table starts. Phases are in bins. An image that has fewer
        rows than the pattern is repeated.
    scratch
        The field, its peaks, and room for the field's intensities and for two of its rows.
    """
    spectrum, basis_down, basis_across, profiles = reference
    field, peaks, intensities, rows = scratch
    pixels = field.shape[1] * base.shape[1]
    if len(zernike[1]):
        _add_zernike(zernike[:3], response[4] / (2 * math.pi), zernike[3], response[3])
    if spectrum.size:
        _along_rows(_fold(spectrum, len(basis_across)), basis_across, profiles)
        _down_columns(profiles, basis_down, field)
        if phase_only:
            _keep_phase(field, base.shape[1])
        else:
            find_peaks(field, peaks)
    for n in range(len(steps)):
        test = np.complex64(complex(steps[n, 0], steps[n, 1]))
        beams = field, test, down, across
        gain = alpha
        if len(base) > 1:
            gain = _clamp_on_base(beams, base, phase_only, intensities, alpha)
        elif not phase_only:
            gain = _clamp_and_adjust(beams, peaks, intensities, pixels, steps[n, 2], alpha)
        slope, offset = f32(gain / (1 - floor)), f32(-floor / (1 - floor))
        efficiency = (f32(0), slope, offset) if phase_only else (slope, f32(0), offset)
        window = panels[n], _index(top), _index(left)
        _write_pattern(beams, efficiency, base, response, rows, window)
