"""Algorithm 1 of the paper, and DASH."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .base import Base
from .modes import mode_frequencies
from .phase_stepping import fit_phase_steps, step_phases
from .probes import Measurement, Probe, linked
from .settings import Settings
from .wavefront import PhaseStep, Wavefront

# Weights this far below the largest are rounding errors, not light.
_NEGLIGIBLE = 1e-9


class PlainStrategy:
    """Measures every mode in turn, once an iteration. `STRATEGIES` explains the arguments."""

    excitation = 1.0
    stop_reason = ""

    def __init__(
        self, settings: Settings, initial_power: float, start: Wavefront | None, base: Base
    ) -> None:
        self._settings, self._base = settings, base
        self._frequencies = mode_frequencies(settings.num_modes, settings.pattern_size)
        self._phases = step_phases(settings.num_steps).tolist()
        self._weights = np.zeros(settings.num_modes, dtype=np.complex128)
        if start is None:
            self._weights[0] = settings.initial_weight * initial_power
        else:
            # The norm that measuring every mode against `start` would give its weights.
            f, weights = settings.test_fraction, start.weights_on(self._frequencies)
            self._weights = math.sqrt(f * (1 - f)) * initial_power * weights
        # Stepping piston against the uniform beam, which is piston, would tell nothing.
        self._positions = range(int(start is None), settings.num_modes * settings.num_iterations)
        self.num_measurements = len(self._positions)
        self._asked: deque[tuple[int, int, bool]] = deque()

    @property
    def correction(self) -> Wavefront:
        return self._wavefront(self._weights)

    def ask(self) -> Probe | None:
        if not self._positions:
            return None
        settings = self._settings
        iteration, mode = divmod(self._positions[0], settings.num_modes)
        self._positions = self._positions[1:]
        reference = self._weights.copy()
        if replaces := self._replaces(mode):
            reference[mode] = 0
        self._asked.append((iteration, mode, replaces))
        wavefront = self._wavefront(reference)
        row, column = self._frequencies[mode].tolist()
        steps = [
            PhaseStep(wavefront, (row, column), settings.test_fraction, phase)
            for phase in self._phases
        ]
        return Probe(iteration, mode, linked(steps))

    def tell(self, signals: Sequence[float], excitation: float) -> Measurement:
        fit = fit_phase_steps(signals, self._settings.nonlinearity)
        iteration, mode, replaces = self._asked.popleft()
        if replaces:
            self._weights[mode] = fit.weight
        else:
            self._weights[mode] += fit.weight
        return Measurement(iteration, mode, fit, complex(self._weights[mode]))

    def _replaces(self, mode: int) -> bool:
        """C-DASH takes a mode out before measuring it, unless no reference would be left."""
        if self._settings.method == "dash":
            return False
        sizes = np.abs(self._weights)
        return int(np.count_nonzero(sizes > _NEGLIGIBLE * sizes[mode])) > 1

    def _wavefront(self, weights: NDArray[np.complex128]) -> Wavefront:
        return Wavefront(
            self._frequencies, weights, self._settings.method == "dash", base=self._base
        )
