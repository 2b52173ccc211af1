"""The compiled loops. Each inner loop is branch-free float32, so that it vectorises.

The signatures make importing this module compile everything, which an SLM does when it is made:
never during a run. No loop holds the GIL.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from .efficiency import DEPTH_DEGREE

Singles = NDArray[np.float32]
f32 = np.float32
_TINY = f32(1e-30)

# arctan(t) / 2 pi on [0, 1] as t times a polynomial in t squared.
_nodes = np.cos(np.linspace(0, np.pi / 2, 200)[:-1])
_ARCTAN = tuple(f32(c) for c in np.polyfit(_nodes**2, np.arctan(_nodes) / _nodes / (2 * np.pi), 6))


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
def _angle_in_waves(real: Any, imag: Any) -> Any:
    across, up = abs(real), abs(imag)
    ratio = min(across, up) / max(max(across, up), _TINY)
    squared = ratio * ratio
    angle = _ARCTAN[0]
    for power in range(1, 7):
        angle = angle * squared + _ARCTAN[power]
    angle *= ratio
    angle = f32(0.25) - angle if up > across else angle
    angle = f32(0.5) - angle if real < 0 else angle
    return -angle if imag < 0 else angle


@_compiled("void(f4[:, :, ::1], f4[:, ::1], f4[:, :, ::1])")
def synthesise(profiles: Singles, basis: Singles, field: Singles) -> None:
    """Sum plane waves down the columns: field[:, y] = sum over k of basis[k, y] profiles[:, k].

    `basis` holds cosines, then as many sines. They are even and odd about the centre, so each
    sum serves two rows. Both counts are multiples of four.
    """
    size = field.shape[1]
    count = basis.shape[0] // 2
    sums = np.empty((2, size), np.float32)
    for part in range(2):
        for y in range((size + 1) // 2):
            sums[:] = 0
            for parity in range(2):
                total = sums[parity]
                for k in range(parity * count, (parity + 1) * count, 4):
                    a, b, c, d = basis[k, y], basis[k + 1, y], basis[k + 2, y], basis[k + 3, y]
                    p, q = profiles[part, k], profiles[part, k + 1]
                    r, s = profiles[part, k + 2], profiles[part, k + 3]
                    for x in range(size):
                        total[x] += a * p[x] + b * q[x] + c * r[x] + d * s[x]
            even, odd = sums[0], sums[1]
            upper, lower = field[part, y], field[part, size - 1 - y]
            for x in range(size):
                upper[x] = even[x] + odd[x]
            for x in range(size):
                lower[x] = even[x] - odd[x]


@_compiled("void(f4[:, :, ::1])")
def keep_phase(field: Singles) -> None:
    """Set every amplitude to 1."""
    for y in range(field.shape[1]):
        real, imag = field[0, y], field[1, y]
        for x in range(real.size):
            squared = real[x] * real[x] + imag[x] * imag[x]
            scale = f32(1) / np.sqrt(max(squared, _TINY))
            real[x] = real[x] * scale if squared > _TINY else f32(1)
            imag[x] *= scale


@_compiled("f4(f4[:, :, ::1], f4, f4[:, ::1], f4[:, ::1], f4, f4[:, ::1])")
def clamp_and_adjust(
    field: Singles, amplitude: float, down: Singles, across: Singles, alpha: float, scratch: Singles
) -> float:
    """The gain on U1's intensity after three rounds, for U1 = amplitude field + down x across.

    A round can only raise the gain, so the three collapse into one gain and one clamp at 1.
    """
    size = field.shape[1]
    across_real, across_imag = across[0], across[1]
    total: Any = 0.0
    for y in range(size):
        real, imag, intensity = field[0, y], field[1, y], scratch[y]
        a, b = down[0, y], down[1, y]
        row: Any = f32(0)
        for x in range(size):
            u = amplitude * real[x] + a * across_real[x] - b * across_imag[x]
            v = amplitude * imag[x] + a * across_imag[x] + b * across_real[x]
            intensity[x] = u * u + v * v
            row += u * u + v * v
        total += row
    wanted = alpha * size * size
    gain: Any = f32(wanted / max(total, 1e-20))
    for _ in range(2):
        total = 0.0
        for y in range(size):
            intensity = scratch[y]
            row = f32(0)
            for x in range(size):
                row += min(gain * intensity[x], f32(1))
            total += row
        adjustment = wanted / max(total, 1e-10)
        if adjustment < 1 + 1e-7:
            break
        gain = f32(gain * adjustment)
    return gain


@_compiled(
    *(
        "void(f4[:, :, ::1], f4, f4[:, ::1], f4[:, ::1], f4, f4, f4[::1], f4[::1], f4[:, ::1],"
        f" i4, u2[::1], {grey}[:, ::1], i8, i8)"
        for grey in ("u1", "u2")
    )
)
def write_pattern(
    field: Singles,
    amplitude: float,
    down: Singles,
    across: Singles,
    gain: float,
    offset: float,
    depth_polynomial: Singles,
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
            variable = np.sqrt(share) - np.sqrt(f32(1) - share)
            depth = depth_polynomial[DEPTH_DEGREE]
            for power in range(DEPTH_DEGREE - 1, -1, -1):
                depth = depth * variable + depth_polynomial[power]
            waves = _angle_in_waves(u, v) + depth * sawtooth[x] + flat[x]
            row_bins[x] = np.int32(np.rint(waves * f32(bins))) & np.int32(bins - 1)
        row = panel[top + y, left : left + size]
        if grey_of_bin.size:
            for x in range(size):
                row[x] = grey_of_bin[row_bins[x]]
        else:
            for x in range(size):
                row[x] = row_bins[x]
