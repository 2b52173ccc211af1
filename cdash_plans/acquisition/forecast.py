"""The next mode's first frame, straight from the readings that decide it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..algorithm import PhaseStep
from ..algorithm.phase_stepping import fit_phase_steps
from .readings import LASER_POWER, Normaliser

Readings = Mapping[str, Any]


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
        """A function from the last step's readings to the next step, if they give a weight."""
        step, known = self.sequel(), list(map(self._signal, earlier))

        def next_step(last: Readings) -> PhaseStep | None:
            signals = [*known, self._signal(last)]
            if not all(map(math.isfinite, signals)):
                return None
            weight = fit_phase_steps(signals, self.normaliser.nonlinearity).weight
            reference = step.reference.with_weight(self.mode, weight)
            return PhaseStep(reference, step.frequency, step.test_fraction, step.phase)

        return next_step

    def _signal(self, readings: Readings) -> float:
        normaliser, row = self.normaliser, {LASER_POWER: self.laser_power}
        for field, reading in readings.items():
            row[field] = reading["value"]
        try:
            if normaliser.monitor and normaliser.monitor.light(row) <= 0:
                return math.nan
            return normaliser.signal(row)
        except (ArithmeticError, KeyError):
            return math.nan


def came_true(forecast: object, asked: object) -> bool:
    """Whether the step that was forecast has the frame of the one that is `asked` for."""
    return (
        isinstance(forecast, PhaseStep)
        and isinstance(asked, PhaseStep)
        and forecast.reference.has_sum_of(asked.reference)
        and _but_for_the_sum(forecast) == _but_for_the_sum(asked)
    )


def _but_for_the_sum(step: PhaseStep) -> object:
    factors = step.reference.base, step.reference.transmission
    return factors, step.frequency, step.test_fraction, step.phase
