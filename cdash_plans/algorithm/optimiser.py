"""Algorithm 1 as a state machine: `ask` says what to show, `tell` takes the readings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..checks import real_number
from .modes import mode_frequencies
from .phase_stepping import PhaseFit, fit_phase_steps, step_phases
from .settings import Settings
from .wavefront import PhaseStep, Wavefront

# Weights this far below the largest are rounding errors, not light.
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Probe:
    """One mode measurement to make: show each of `steps` and read the signal once."""

    iteration: int
    mode: int
    steps: tuple[PhaseStep, ...]


@dataclass(frozen=True)
class Measurement:
    """A finished mode measurement. `weight` is the mode's weight in the correction after it."""

    iteration: int
    mode: int
    fit: PhaseFit
    weight: complex


class Optimiser:
    """C-DASH or DASH. Its state depends on nothing but its arguments and what it was told.

    Parameters
    ----------
    initial_signal
        The signal before the first measurement. It gives the first weights the detector's unit.
    start
        A correction to start from, in place of the uniform beam. `initial_signal` is then the
        signal with that correction shown.

    Iterations and modes count from 0, and mode 0 is piston.
    """

    def __init__(
        self, settings: Settings, initial_signal: float, start: Wavefront | None = None
    ) -> None:
        self.settings = settings
        self.frequencies = mode_frequencies(settings.num_modes, settings.pattern_size)
        self.num_done = 0
        power = max(real_number("initial_signal", initial_signal), 0) ** (1 / settings.nonlinearity)
        self._weights = np.zeros(settings.num_modes, dtype=np.complex128)
        if start is None:
            self._weights[0] = settings.initial_weight * power
        else:
            # The norm that measuring every mode against `start` would give its weights.
            f = settings.test_fraction
            self._weights = math.sqrt(f * (1 - f)) * power * _project(start, self.frequencies)
        # Stepping piston against the uniform beam, which is piston, would tell nothing.
        self._skipped = int(start is None)

    @property
    def num_measurements(self) -> int:
        """How many mode measurements a whole run makes, at most."""
        return self.settings.num_modes * self.settings.num_iterations - self._skipped

    @property
    def correction(self) -> Wavefront:
        """The correction from all measurements so far (C)."""
        return self._wavefront(self._weights)

    def ask(self) -> Probe | None:
        """The next measurement, or None when all are done. Asking changes nothing."""
        if self.num_done >= self.num_measurements:
            return None
        iteration, mode = self._position()
        reference = self._weights.copy()
        if self._replaces(mode):
            reference[mode] = 0
        return Probe(iteration, mode, self._steps(self._wavefront(reference), mode))

    def tell(self, signals: Sequence[float]) -> Measurement:
        """Take the signals of the steps that `ask` named, and update the correction."""
        if self.num_done >= self.num_measurements:
            raise ValueError("the optimiser has finished and takes no more readings")
        if len(signals) != self.settings.num_steps:
            raise ValueError(f"expected {self.settings.num_steps} readings, not {len(signals)}")
        iteration, mode = self._position()
        fit = fit_phase_steps(signals, self.settings.nonlinearity)
        if self._replaces(mode):
            self._weights[mode] = fit.weight
        else:
            self._weights[mode] += fit.weight
        self.num_done += 1
        return Measurement(iteration, mode, fit, complex(self._weights[mode]))

    def _position(self) -> tuple[int, int]:
        return divmod(self.num_done + self._skipped, self.settings.num_modes)

    def _replaces(self, mode: int) -> bool:
        """C-DASH takes a mode out before measuring it, unless no reference would be left."""
        if self.settings.method == "dash":
            return False
        sizes = np.abs(self._weights)
        return int(np.count_nonzero(sizes > _NEGLIGIBLE * sizes[mode])) > 1

    def _wavefront(self, weights: NDArray[np.complex128]) -> Wavefront:
        return Wavefront(self.frequencies, weights, phase_only=self.settings.method == "dash")

    def _steps(self, reference: Wavefront, mode: int) -> tuple[PhaseStep, ...]:
        row, column = self.frequencies[mode].tolist()
        steps: list[PhaseStep] = []
        step = None
        for phase in step_phases(self.settings.num_steps)[::-1].tolist():
            step = PhaseStep(reference, (row, column), self.settings.test_fraction, phase, step)
            steps.append(step)
        return tuple(reversed(steps))


def _project(wavefront: Wavefront, frequencies: NDArray[np.int64]) -> NDArray[np.complex128]:
    """The unit-power weights of `wavefront` on `frequencies`; other modes are dropped."""
    reach = max(wavefront.reach, int(np.abs(frequencies).max()))
    spectrum = np.pad(wavefront.spectrum(), reach - wavefront.reach)
    return spectrum[tuple(frequencies.T + reach)]


def optimise(
    signal: Callable[[Wavefront | PhaseStep], float],
    settings: Settings,
    on_measurement: Callable[[Optimiser, Measurement], None] | None = None,
) -> Wavefront:
    """Run a whole correction without Bluesky. `signal` shows its argument and reads the PMT."""
    optimiser = Optimiser(settings, signal(Wavefront.uniform()))
    while probe := optimiser.ask():
        measurement = optimiser.tell([signal(step) for step in probe.steps])
        if on_measurement is not None:
            on_measurement(optimiser, measurement)
    return optimiser.correction
