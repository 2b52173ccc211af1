"""The whole-panel frames that calibrations show."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..frames import GreyFrame, PhaseFrame

_NEEDED = ("shape", "bit_depth", "grating_period", "grating_order", "power_fraction")


@dataclass(frozen=True)
class Gratings:
    """Frames for one panel, whose iris passes `order` of a grating of `period` pixels.

    The grating runs along a row for `axis` 1, and along a column for 0.
    """

    shape: tuple[int, int]
    levels: int
    period: int
    order: int
    power_fraction: float
    axis: int = 1

    @staticmethod
    def of(configuration: Mapping[str, Any]) -> "Gratings":
        if missing := [key for key in _NEEDED if key not in configuration]:
            raise ValueError(f"the SLM's configuration must give its {', '.join(missing)}")
        shape, bit_depth, period, order, fraction = (configuration[key] for key in _NEEDED)
        rows, columns = map(int, shape)
        axis = int(configuration.get("grating_axis", 1))
        return Gratings(
            (rows, columns), 2 ** int(bit_depth), int(period), int(order), fraction, axis
        )

    @property
    def darkest_depth(self) -> int:
        """The depth in waves at which the sawtooth is darkest. It is brightest at `order`."""
        return self.order - int(np.sign(self.order)) if self.order else 1

    @property
    def ramp(self) -> NDArray[np.float64]:
        """One period of a sawtooth with a depth of 1 and a mean of 0."""
        return (np.arange(self.period) - (self.period - 1) / 2) / self.period

    def depths(self, low: float, high: float, count: int) -> list[float]:
        """Evenly spaced depths, on a scale from 0 for the brightest to 1 for the darkest."""
        span = self.darkest_depth - self.order
        return [float(self.order + span * share) for share in np.linspace(low, high, count)]

    def sawtooth(self, depth: float, piston: float = math.pi) -> PhaseFrame:
        """A sawtooth of `depth` waves. The default `piston` keeps it clear of the panel's wrap."""
        return PhaseFrame(np.broadcast_to(self._teeth(depth, piston), self.shape))

    def brightest(self) -> list[PhaseFrame]:
        """Frames of which one passes the most light, even on a flawed panel.

        Unmodulated light adds to order 0 at some piston. A wrong stroke moves the other orders.
        """
        if self.order:
            return [self.sawtooth(self.order * scale) for scale in np.linspace(0.4, 1.6, 13)]
        return [self.sawtooth(0, piston) for piston in np.arange(6) * math.pi / 3]

    def knife_edge(self, axis: int, edge: int, bright_before: bool) -> PhaseFrame:
        """The brightest grating on one side of row or column `edge`, the darkest on the other."""
        before = np.expand_dims(np.arange(self.shape[axis]) < edge, 1 - axis)
        bright, dark = (self._teeth(depth, math.pi) for depth in (self.order, self.darkest_depth))
        phase = np.where(before == bright_before, bright, dark)
        return PhaseFrame(np.broadcast_to(phase, self.shape))

    def stripes(self, grey: int, other_grey: int, duty: float) -> GreyFrame:
        line = np.where(self._repeated(self.stripe_mask(duty)), grey, other_grey)
        return GreyFrame(np.broadcast_to(line.astype(np.uint16), self.shape))

    def stripe_mask(self, duty: float) -> NDArray[np.bool_]:
        """The share `duty` of one period's pixels, which `stripes` gives its first grey level."""
        return np.arange(self.period) * max(abs(self.order), 1) % self.period < self.period * duty

    def _teeth(self, depth: float, piston: float) -> NDArray[np.float32]:
        return (piston + 2 * np.pi * depth * self._repeated(self.ramp)).astype(np.float32)

    def _repeated(self, period: NDArray[Any]) -> NDArray[Any]:
        """One line of the panel along the grating, in a shape that broadcasts to all of it."""
        return np.expand_dims(np.resize(period, self.shape[self.axis]), 1 - self.axis)
