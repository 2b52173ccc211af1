"""Algorithm 1 of the paper, and DASH."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .phase_stepping import fit_phase_steps, step_phases
from .probes import Measurement, Probe, linked_steps, require_readings
from .settings import Settings
from .wavefront import Wavefront

# Weights this far below the largest are rounding errors, not light.
_NEGLIGIBLE = 1e-9


class PlainStrategy:
    """Measures every mode in turn, once an iteration. `Optimiser` explains the arguments."""

    excitation = 1.0

    def __init__(
        self,
        settings: Settings,
        frequencies: NDArray[np.int64],
        initial_power: float,
        start: NDArray[np.complex128] | None,
    ) -> None:
        self._settings = settings
        self._frequencies = frequencies
        self._phases = step_phases(settings.num_steps).tolist()
        self._weights = np.zeros(settings.num_modes, dtype=np.complex128)
        if start is None:
            self._weights[0] = settings.initial_weight * initial_power
        else:
            # The norm that measuring every mode against `start` would give its weights.
            f = settings.test_fraction
            self._weights = math.sqrt(f * (1 - f)) * initial_power * start
        # Stepping piston against the uniform beam, which is piston, would tell nothing.
        self._position = int(start is None)

    @property
    def finished(self) -> bool:
        return self._position >= self._settings.num_modes * self._settings.num_iterations

    @property
    def correction(self) -> Wavefront:
        return self._wavefront(self._weights)

    def ask(self) -> Probe:
        settings = self._settings
        iteration, mode = divmod(self._position, settings.num_modes)
        reference = self._weights.copy()
        if self._replaces(mode):
            reference[mode] = 0
        steps = linked_steps(self._wavefront(reference), mode, settings.test_fraction, self._phases)
        return Probe(iteration, mode, steps)

    def tell(self, signals: Sequence[float], excitation: float) -> Measurement:
        require_readings(signals, self._settings.num_steps)
        iteration, mode = divmod(self._position, self._settings.num_modes)
        fit = fit_phase_steps(signals, self._settings.nonlinearity)
        if self._replaces(mode):
            self._weights[mode] = fit.weight
        else:
            self._weights[mode] += fit.weight
        self._position += 1
        return Measurement(iteration, mode, fit, complex(self._weights[mode]))

    def _replaces(self, mode: int) -> bool:
        """C-DASH takes a mode out before measuring it, unless no reference would be left."""
        if self._settings.method == "dash":
            return False
        sizes = np.abs(self._weights)
        return int(np.count_nonzero(sizes > _NEGLIGIBLE * sizes[mode])) > 1

    def _wavefront(self, weights: NDArray[np.complex128]) -> Wavefront:
        return Wavefront(self._frequencies, weights, phase_only=self._settings.method == "dash")
