"""Diffraction efficiency against sawtooth depth, and its inverse (the paper's `itp`)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .curves import Floats, monotonic_curve, sorted_curve


def grating_efficiency(depth: ArrayLike, period: int, order: int = 0) -> Floats:
    """The power in `order` behind a sawtooth of `period` pixels and `depth` waves (eta)."""
    detuning = order - np.asarray(depth, dtype=np.float64)
    return (np.sinc(detuning) / np.sinc(detuning / period) * np.sinc(order / period)) ** 2


@dataclass(frozen=True, eq=False)
class EfficiencyTable:
    """Measured power behind the iris, in any unit, against sawtooth depth in waves (beta).

    It must span the brightest and the darkest depth. Order and slight noise do not matter.
    """

    depth: Floats
    efficiency: Floats

    def __post_init__(self) -> None:
        depth, efficiency = sorted_curve("the efficiency table", self.depth, self.efficiency)
        object.__setattr__(self, "depth", depth)
        object.__setattr__(self, "efficiency", efficiency)
        depth, efficiency = self.slope()
        if not 0.3 <= np.ptp(depth) <= 2:
            raise ValueError(
                f"the efficiency table goes from brightest to darkest in {np.ptp(depth):.3g} "
                "waves of depth, where about 1 is expected: check the unit"
            )
        if efficiency.max() <= 0 or efficiency.min() > efficiency.max() / 2:
            raise ValueError("the efficiency table never falls below half of its peak")

    def slope(self) -> tuple[Floats, Floats]:
        """The stretch from the peak to the nearest dark point, smoothed to be invertible."""
        peak = int(self.efficiency.argmax())
        distance = np.abs(self.depth - self.depth[peak])
        dim = self.efficiency < self.efficiency[peak] / 2
        # The first null lies at about 2.3 times the half-power depth, the second at 4.5.
        near = distance <= 3.2 * distance[dim].min(initial=np.inf)
        flanks = [near & (side * (self.depth - self.depth[peak]) >= 0) for side in (1, -1)]
        darkest = [int(np.where(flank, self.efficiency, np.inf).argmin()) for flank in flanks]
        usable = [end for end in darkest if self.efficiency[end] < self.efficiency[peak] / 10]
        if usable:
            dark = min(usable, key=lambda end: abs(self.depth[end]))
        else:
            dark = min(darkest, key=lambda end: self.efficiency[end])
        span = slice(min(peak, dark), max(peak, dark) + 1)
        return monotonic_curve("the efficiency table", self.depth[span], self.efficiency[span])


class DepthCurve(NamedTuple):
    """Depth as A(e - 1/2) + sqrt(e (1 - e)) B(e - 1/2), for e from 0 at `floor` to 1 at the peak.

    Efficiency is flat at both ends, so depth against e has infinite slopes there, which the root
    supplies. Polynomials vectorise where a table look-up does not. `coefficients` alternate
    between A and B, lowest power first.
    """

    coefficients: Floats
    floor: float
    darkest_depth: float


def depth_curve(period: int, order: int, table: EfficiencyTable | None, terms: int) -> DepthCurve:
    """Invert the measured `table`, or else the analytic efficiency."""
    if table is None:
        darkest = order - np.sign(order) if order else 1
        depth = np.linspace(darkest, order, 8193)
        efficiency = grating_efficiency(depth, period, order)
    else:
        depth, efficiency = table.slope()
        rising = np.argsort(efficiency)
        depth, efficiency = depth[rising], efficiency[rising]
    share = (efficiency - efficiency[0]) / (efficiency[-1] - efficiency[0])
    share = np.clip(share, 0, 1)
    angles = np.linspace(0, np.pi / 2, 513)
    depths = np.interp(angles, np.arcsin(np.sqrt(share)), depth)
    powers = np.vander(np.sin(angles) ** 2 - 0.5, terms // 2, increasing=True)
    root = (np.sin(angles) * np.cos(angles))[:, None]
    basis = np.stack([powers, root * powers], axis=-1).reshape(angles.size, terms)
    coefficients = np.linalg.lstsq(basis, depths)[0]
    return DepthCurve(coefficients, float(efficiency[0] / efficiency[-1]), float(depth[0]))
