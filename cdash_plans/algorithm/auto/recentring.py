"""Keeping the focus on a small target that moves, by a tilt of the whole correction."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..wavefront import Wavefront
from .pulse import Pulse

# Noll's indices of the tilts along the rows' axis and along the columns'.
TILTS = (3, 2)
# The radians rms of a tilt of one cycle across the pattern.
_RADIANS_A_CYCLE = math.pi / 2
# A pulse, or speckle around the focus, can make two sides differ by this share of the power.
_UNEVENNESS = 0.05


class ShiftChoice(NamedTuple):
    """Three frames: the focus shifted back by `cycles` along `axis`, as it is, and shifted on."""

    iteration: int
    axis: int
    cycles: int
    pulse: Pulse | None = None

    def steps(self, correction: Wavefront) -> tuple[Wavefront, ...]:
        shift = self.cycles * np.eye(2, dtype=np.int64)[self.axis]
        return tuple(
            Wavefront(correction.frequencies + n * shift, correction.weights, base=correction.base)
            for n in (-1, 0, 1)
        )

    def tilt(self, powers: NDArray[np.float64], noise: float) -> float:
        """Away from a side that is clearly darker, but only to where the light is no worse.

        `noise` is the relative variance of a read's power.
        """
        back, here, on = powers.tolist()
        error, best = here * math.sqrt(2 * noise), max(back, on)
        if (
            abs(on - back) < 3 * error + _UNEVENNESS * here
            or best < here * (1 - _UNEVENNESS) - error
        ):
            return 0.0
        share = 1 if best > here + error else 0.5
        return float(math.copysign(share * self.cycles * _RADIANS_A_CYCLE, on - back))
