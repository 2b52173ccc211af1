"""The next mode's first frame, straight from the readings that decide it."""

import cmath
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..algorithm import PhaseStep
from ..algorithm.phase_stepping import step_phases
from .readings import LASER_POWER, Normaliser

# Far finer than a hologram's single precision.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Forecast:
    """Lets a frame settle while the plan checks and stores the readings before it.

    It is only a guess: the plan may reject a reading, or stop. So the frame is read only if the
    plan then asks for the same.

    Attributes
    ----------
    steps
        Those of the mode that is being measured.
    sequel
        See `Probe.sequel`.
    """

    steps: Sequence[object]
    sequel: Callable[[], PhaseStep]
    normaliser: Normaliser
    laser_power: float

    def fit(self, earlier: Sequence[Mapping[str, Any]]) -> Callable[[Mapping[str, Any]], complex]:
        """A function from the last step's readings to the weight, which is NaN if there is none.

        It is `fit_phase_steps`, with all done beforehand that the `earlier` readings allow.
        """
        phasors = [cmath.rect(1, phase) for phase in step_phases(len(earlier) + 1).tolist()]
        powers = list(map(self._power, earlier))
        known = sum(
            (power - powers[0]) * each for power, each in zip(powers, phasors, strict=False)
        )
        return lambda last: (known + (self._power(last) - powers[0]) * phasors[-1]) / len(phasors)

    def _power(self, readings: Mapping[str, Any]) -> float:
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
    if asked.latest is None or _but_for_the_weight(forecast) != _but_for_the_weight(asked):
        return False
    guessed, found = (step.reference.weights.item(asked.latest) for step in (forecast, asked))
    return cmath.isclose(guessed, found, rel_tol=_ROUNDING)


def _but_for_the_weight(step: PhaseStep) -> object:
    factors = step.reference.base, step.reference.transmission
    return step.known_modes(), factors, step.frequency, step.test_fraction, step.phase
