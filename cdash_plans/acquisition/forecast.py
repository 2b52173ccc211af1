"""The next mode's first frame, straight from the readings that decide it."""

import cmath
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algorithm import PhaseStep
from ..algorithm.phase_stepping import step_phases
from .readings import LASER_POWER, Normaliser

Readings = Mapping[str, Any]

# Far finer than a hologram's single precision.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Forecast:
    """Lets a frame settle while the plan checks and stores the readings before it.

    It is only a guess: the plan may reject a reading, or stop. So the frame is read only if the
    plan then asks for the same.

    Attributes
    ----------
    mode, steps
        Those that are being measured.
    sequel
        See `Probe.sequel`.
    """

    mode: int
    steps: Sequence[object]
    sequel: Callable[[], PhaseStep]
    normaliser: Normaliser
    laser_power: float

    def prepare(self, earlier: Sequence[Readings]) -> Callable[[Readings], PhaseStep | None]:
        """A function from the last step's readings to the next step, if they give a weight.

        Its fit is `fit_phase_steps`, with all done beforehand that the `earlier` readings allow.
        """
        step, powers = self.sequel(), list(map(self._power, earlier))
        phasors = [cmath.rect(1, phase) for phase in step_phases(len(earlier) + 1).tolist()]
        known = sum((power - powers[0]) * phasors[n] for n, power in enumerate(powers))

        def next_step(last: Readings) -> PhaseStep | None:
            weight = (known + (self._power(last) - powers[0]) * phasors[-1]) / len(phasors)
            if not cmath.isfinite(weight):
                return None
            reference = step.reference.with_weight(self.mode, weight)
            return PhaseStep(reference, step.frequency, step.test_fraction, step.phase)

        return next_step

    def _power(self, readings: Readings) -> float:
        normaliser, row = self.normaliser, {LASER_POWER: self.laser_power}
        for field, reading in readings.items():
            row[field] = reading["value"]
        try:
            if normaliser.monitor and normaliser.monitor.light(row) <= 0:
                return cmath.nan
            return float(max(normaliser.signal(row), 0) ** (1 / normaliser.nonlinearity))
        except (ArithmeticError, KeyError):
            return cmath.nan


def came_true(forecast: object, asked: object) -> bool:
    """Whether the step that was forecast has the frame of the one that is `asked` for."""
    if not (isinstance(forecast, PhaseStep) and isinstance(asked, PhaseStep)):
        return False
    if _but_for_the_weights(forecast) != _but_for_the_weights(asked):
        return False
    guessed, found = forecast.reference.weights, asked.reference.weights
    return bool((np.abs(guessed - found) <= _ROUNDING * np.abs(found)).all())


def _but_for_the_weights(step: PhaseStep) -> object:
    reference = step.reference
    factors = reference.base, reference.transmission, reference.phase_only
    return reference.frequencies.tobytes(), factors, step.frequency, step.test_fraction, step.phase
