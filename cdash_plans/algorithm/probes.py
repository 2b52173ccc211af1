"""What a strategy asks for, and what it makes of the readings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from .phase_stepping import PhaseFit
from .wavefront import PhaseStep, Wavefront

# The `mode` of a measurement of whole corrections, which chooses the amplitude or looks whether the
# target has faded. Noll's first index, piston, is never used.
AMPLITUDE = -1


class Stop(StrEnum):
    """Why a strategy has finished by its own decision."""

    CONVERGED = "converged"
    FADING = "fading"
    BUDGET = "budget"
    ITERATIONS = "iterations"


@dataclass(frozen=True)
class Probe:
    """One mode measurement to make: show each of `steps` and read the signal once.

    Attributes
    ----------
    mode
        The plane wave's number, minus the Noll index of a Zernike mode, or `AMPLITUDE`.
    off_target
        Those of the steps that aim beside the target, so that darkness in them is no fault.
    """

    iteration: int
    mode: int
    steps: tuple[PhaseStep | Wavefront, ...]
    off_target: tuple[Wavefront, ...] = ()


@dataclass(frozen=True)
class Measurement:
    """A finished mode measurement.

    Attributes
    ----------
    weight
        The mode's weight in the correction after it.
    exponent
        The power to which the amplitude of the weights' sum is then raised. NaN leaves it out.
    """

    iteration: int
    mode: int
    fit: PhaseFit
    weight: complex
    exponent: float = 1.0


def phase_of(step: PhaseStep | Wavefront) -> float:
    """The phase of a step's test mode, or NaN for a frame without one."""
    return step.phase if isinstance(step, PhaseStep) else math.nan


def reference_of(step: PhaseStep | Wavefront) -> Wavefront:
    """A step without its test mode."""
    return step.reference if isinstance(step, PhaseStep) else step


def linked(frames: Sequence[PhaseStep | Wavefront]) -> tuple[PhaseStep | Wavefront, ...]:
    """The same frames, in which each phase step knows the next one."""
    steps: list[PhaseStep | Wavefront] = []
    following = None
    for frame in reversed(frames):
        if isinstance(frame, PhaseStep):
            parts = frame.reference, frame.frequency, frame.test_fraction, frame.phase
            frame = following = PhaseStep(*parts, following)
        steps.append(frame)
    return tuple(reversed(steps))
