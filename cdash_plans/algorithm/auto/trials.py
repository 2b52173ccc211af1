"""The contract between the auto strategy and its parts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..wavefront import PhaseStep, Wavefront


class Result(NamedTuple):
    """The signal under each frame of a trial, and the variance of one read over its signal."""

    signals: NDArray[np.float64]
    noise: float


class Trial(NamedTuple):
    """Frames to read once each, in any order. The focus itself may come last, and twice.

    Its two reads then show the noise, and whether the target fades.

    Attributes
    ----------
    mode
        The number under which a run stores the trial. `Probe` explains it.
    learn
        Takes the result, and returns the weight that the run stores.
    off_target
        Frames that aim beside the target, so that darkness in them is no fault.
    """

    mode: int
    frames: tuple[PhaseStep | Wavefront, ...]
    learn: Callable[[Result], complex]
    off_target: tuple[Wavefront, ...] = ()


class Prospect(NamedTuple):
    """What a stage's next trial is after, with both figures as shares of the signal.

    Attributes
    ----------
    loss
        What the error of its mode is expected to cost now.
    noise
        What the noise of one trial at full power would cost, if it were believed.
    """

    loss: float
    noise: float

    def gain(self, excitation: float) -> float:
        """The share of the signal that the trial is expected to add."""
        return self.loss**2 / (self.loss + self.noise / excitation) if self.loss else 0.0
