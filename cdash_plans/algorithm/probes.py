"""What a strategy asks for, and what it makes of the readings."""

from collections.abc import Sequence
from dataclasses import dataclass

from .phase_stepping import PhaseFit
from .wavefront import PhaseStep, Wavefront


@dataclass(frozen=True)
class Probe:
    """One mode measurement to make: show each of `steps` and read the signal once.

    Attributes
    ----------
    mode
        The plane wave's number, or minus the Noll index of a Zernike mode.
    choice
        From a strategy whose runs store what it chose: the text to store, and to `tell` in replay.
    off_target
        Those of the steps that aim beside the target, so that darkness in them is no fault.
    """

    iteration: int
    mode: int
    steps: tuple[PhaseStep | Wavefront, ...]
    choice: str = ""
    off_target: tuple[Wavefront, ...] = ()


@dataclass(frozen=True)
class Measurement:
    """A finished mode measurement. `weight` is the mode's weight in the correction after it."""

    iteration: int
    mode: int
    fit: PhaseFit
    weight: complex


def linked_steps(
    reference: Wavefront, mode: int, test_fraction: float, phases: Sequence[float]
) -> tuple[PhaseStep, ...]:
    """The steps of one of `reference`'s modes, each of which knows the one that follows."""
    row, column = reference.frequencies[mode].tolist()
    steps: list[PhaseStep] = []
    step = None
    for phase in reversed(phases):
        step = PhaseStep(reference, (row, column), test_fraction, phase, step)
        steps.append(step)
    return tuple(reversed(steps))
