"""The second stage: C-DASH against a reference whose amplitude is nearly flat.

In a volume, a narrower aperture or a hot spot raises the signal and spoils the focus. Against its
own correction each pass would feed on the last, and against a flat reference it cannot.
"""

import math
from functools import partial

import numpy as np

from ..modes import mode_frequencies
from ..phase_stepping import fit_phase_steps, step_phases
from ..settings import Settings
from ..wavefront import PhaseStep, Wavefront
from .estimates import Estimates
from .noise import MEMORY, Noise, RunningRatio
from .stored import shown
from .trials import Prospect, Result, Trial

# The reference has the amplitude of the weights' sum to this power. At 0, the search stalls.
FLATTEST = 0.4
# The modes are first expected to hold this much power together, most of it within these cycles.
_GUESS = 1.0
_GUESSED_CYCLES = 10.0
# How far a change of one weight moves the others. `Estimates` explains it.
_COUPLING = 0.3
# The least share of the power in the test mode. With less, the noise outweighs what is gained.
_TEST_FRACTION = 0.4
# One trial in this many reads the reference alone too, and twice.
_REFERENCE_EVERY = 8
# Each step is lengthened to make up for the light out of focus, but by no more than this.
_LONGEST_STEP = 3.0


class PlaneWaves:
    """Phase-steps the most doubtful plane wave against the flattened sum of them all.

    Attributes
    ----------
    base
        What multiplies the sum. Following a target changes it.
    """

    def __init__(self, settings: Settings, start: Wavefront, noise: Noise) -> None:
        self._settings = settings
        self._noise = noise
        self.base = start.base
        self._level = RunningRatio(2)
        self._frequencies = mode_frequencies(settings.usable_modes, settings.pattern_size)
        cycles = np.hypot(*self._frequencies.T)
        guess = (1 + (cycles / _GUESSED_CYCLES) ** 2) ** -1.5
        weights = start.weights_on(self._frequencies)
        guess = _GUESS * guess / guess.sum()
        orders = np.maximum(np.rint(cycles), 1).astype(np.int64)
        self._estimates = Estimates(weights, orders, guess, _COUPLING)
        self._fraction = max(settings.test_fraction, _TEST_FRACTION)
        self._phases = step_phases(settings.num_steps).tolist()
        # The power that a test mode leaves at the focus, over the power without one.
        self._left = RunningRatio(MEMORY / 2, 1 - self._fraction, 1)
        self._pending: set[int] = set()
        self._power = RunningRatio(_REFERENCE_EVERY)
        self._first_power = 0.0
        self._num_trials = self._num_learnt = 0

    def correction(self, exponent: float) -> Wavefront:
        """The weights' sum with its amplitude raised to `exponent`."""
        weights = Wavefront(self._frequencies, self._estimates.weights, base=self.base)
        return shown(weights, exponent)

    def prospect(self) -> Prospect | None:
        """None while no mode can be measured."""
        if (mode := self._next_mode()) is None:
            return None
        if not self._level.value:
            return Prospect(1, 1)
        power = float(np.vdot(self._estimates.weights, self._estimates.weights).real)
        order = self._settings.nonlinearity
        noise = self._variance(self._noise.relative(self._level.value))
        return Prospect(order * self._estimates.doubts[mode] / power, order * noise)

    def trial(self) -> Trial | None:
        if (mode := self._next_mode()) is None:
            return None
        self._pending.add(mode)
        reference = self.correction(FLATTEST)
        row, column = self._frequencies[mode].tolist()
        frames: list[PhaseStep | Wavefront] = [
            PhaseStep(reference, (row, column), self._fraction, phase) for phase in self._phases
        ]
        if self._noise.num_repeats < _REFERENCE_EVERY or self._num_trials % _REFERENCE_EVERY == 0:
            frames += 2 * [reference]
        self._num_trials += 1
        shared = reference.weights[mode] if mode < reference.weights.size else 0j
        return Trial(mode, tuple(frames), partial(self._learn, mode, shared))

    def _next_mode(self) -> int | None:
        """A mode that holds most of the power would be stepped against itself."""
        powers = np.abs(self._estimates.weights) ** 2
        strong = np.flatnonzero(powers > powers.sum() / 2).tolist()
        return self._estimates.most_doubtful([*self._pending, *strong])

    def _learn(self, mode: int, shared: complex, result: Result) -> complex:
        """`shared` is the mode's weight in the reference."""
        self._pending.remove(mode)
        f = self._fraction
        order = self._settings.nonlinearity
        steps = result.signals[: len(self._phases)]
        self._level.add(float(steps.mean()))
        # The SLM gives every step the same power, which the beams' interference would not.
        beat = (shared.conjugate() * np.exp(1j * np.array(self._phases))).real
        fit = fit_phase_steps(steps * (1 + 2 * math.sqrt(f * (1 - f)) * beat) ** order, order)
        if fit.v_plus and len(result.signals) > len(steps):
            powers = np.array([fit.v_plus**2, result.signals[-1] ** (1 / order)])
            self._left.add(*powers / powers.mean())
        if fit.v_plus:
            power = fit.v_plus**2 / min(self._left.value, 1)
            slope = fit.weight / (math.sqrt(f * (1 - f)) * power) - shared
            self._power.add(power)
            if self._num_learnt < _REFERENCE_EVERY:
                self._first_power = self._power.value
            self._num_learnt += 1
            scale = math.sqrt(self._power.value / self._first_power)
            measured = scale * (shared + self._stride * slope)
            self._estimates.add(mode, measured, scale**2 * self._variance(result.noise))
        return complex(self._estimates.weights[mode])

    @property
    def contrast(self) -> float:
        """What a test mode costs the focus: 1 of its light at a point, and less in a volume."""
        return min(max((1 - self._left.value) / self._fraction, 0), 1)

    @property
    def _stride(self) -> float:
        return 1 / max(self.contrast, 1 / _LONGEST_STEP)

    def _variance(self, noise: float) -> float:
        """The variance of a measured weight over the power of all, for this relative `noise`."""
        f = self._fraction
        leverage = len(self._phases) * f * (1 - f) * self._settings.nonlinearity**2
        return noise * (self._stride * min(self._left.value, 1)) ** 2 / leverage
