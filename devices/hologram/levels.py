"""From phases to the grey levels that a panel has."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .encoding import Encoding

_BINS_A_LEVEL = 32
_FINE_ENOUGH = 2**8
# Each line's threshold. Neighbours differ most, which sends the error far from the iris.
_THRESHOLDS = (np.array([0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15]) + 0.5) / 16
# Levels further apart than this, as at the end of a short stroke, would largely cancel.
_WIDEST_MIXED = np.pi / 2


class GreyLevels(NamedTuple):
    """The grey level for each of `bins` phases in a wave.

    Attributes
    ----------
    table
        One row of levels for all pixels or, if they are dithered, a row for each line in turn. It
        is empty where the bins are the levels.
    efficiency
        The share of the power that dithering leaves, on average over all phases.
    """

    bins: int
    table: NDArray[np.uint16]
    efficiency: float = 1.0


def grey_levels(encoding: Encoding) -> GreyLevels:
    count, table = encoding.levels, encoding.phase_table
    bins = min(_BINS_A_LEVEL * count, 2**16)
    if encoding.dither and count < _FINE_ENOUGH:
        even = np.arange(count), 2 * np.pi * np.arange(count) / count
        grey, phase = even if table is None else table.first_wave()
        return _dithered(grey, phase, bins)
    if table is None:
        return GreyLevels(count, np.empty((1, 0), np.uint16))
    return GreyLevels(bins, table.inverse(bins)[None])


def _dithered(grey: NDArray[np.int64], phase: NDArray[np.float64], bins: int) -> GreyLevels:
    """Mix the two levels around each phase, so that the mean of their fields has that phase.

    Rounding would make the same error in every tooth of the grating, which changes its efficiency.
    """
    grey, phase = np.append(grey, grey[0]), np.append(phase, 2 * np.pi)
    wanted = np.exp(2j * np.pi * np.arange(bins) / bins)
    chosen, mixed = _mixture(phase, wanted)
    # Wide gaps dim some phases more than others. That acts as unmodulated light, which no grating
    # turns away, and which a slight shift of the phases cancels.
    if mixed.all():
        chosen, _ = _mixture(phase, wanted - 2 * np.exp(1j * phase[chosen]).mean())
    amplitude = (np.exp(1j * phase[chosen]) / wanted)[:, mixed].real.mean()
    return GreyLevels(bins, grey[chosen].astype(np.uint16), float(amplitude**2))


def _mixture(
    phase: NDArray[np.float64], fields: NDArray[np.complex128]
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """The index into `phase` for each line and each of `fields`, and which of those are mixed."""
    wanted = np.angle(fields) % (2 * np.pi)
    below = np.minimum(np.searchsorted(phase, wanted, side="right"), len(phase) - 1) - 1
    past, short = wanted - phase[below], phase[below + 1] - wanted
    mixed = past + short <= _WIDEST_MIXED
    upper_share = (past > short).astype(np.float64)
    upper_share[mixed] = np.sin(past[mixed]) / (np.sin(past[mixed]) + np.sin(short[mixed]))
    return below + (upper_share > _THRESHOLDS[:, None]), mixed
