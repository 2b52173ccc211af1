"""The first stage: sensorless adaptive optics with Zernike modes.

The signal's peak is far broader in a volume than on a layer, so its width is measured, and the
bias follows it.
"""

import math
from functools import partial

import numpy as np

from ..base import base_cycles, next_order_share
from ..focus import MOVES
from ..settings import Settings
from ..wavefront import Wavefront
from ..zernike import Zernike, zernike_orders
from .estimates import Estimates
from .noise import MEMORY, Noise, RunningRatio
from .trials import Prospect, Result, Trial

# Tilt to radial order 8. A focus that may not move would stretch towards what is brighter nearby.
_INDICES = range(2, 46)
_ORDERS = np.array([zernike_orders(index)[0] for index in _INDICES])
# The squared coefficients that are expected at first, in square radians.
_GUESS = 2.0 * np.maximum(_ORDERS, 3) ** -3.0
# Far from the focus, the modes depend strongly on each other. `Estimates` explains this figure.
_COUPLING = 1.2
# The peak is narrower along a mode of a higher order.
_WIDTHS = (np.maximum(_ORDERS, 2) / 3) ** -0.5
# The bias is chosen to lower the signal by this much in the logarithm. It begins in the middle of
# these bounds, in radians rms.
_DROP = 0.45
_BIASES = (0.25, 1.2)
# One trial in this many reads the unbiased frame too, and twice.
_CENTRE_EVERY = 3
# Without a photodiode, light of the grating's next order would pass for a better focus. The
# correction may let it through the iris from this share of the pupil.
_LEAK = 0.01


class LowOrders:
    """Biases the most doubtful Zernike mode both ways, and moves it towards the brighter side."""

    def __init__(self, settings: Settings, start: Wavefront, noise: Noise) -> None:
        self._start = start
        self._noise = noise
        self._iris = settings.iris_radius or math.inf
        self._is_blind = bool(settings.iris_radius) and not settings.measures_power
        self._estimates = Estimates(np.zeros(len(_INDICES)), _ORDERS, _GUESS, _COUPLING)
        self._zernike = Zernike({})
        self._level = RunningRatio(_CENTRE_EVERY)
        self._drop = RunningRatio(MEMORY / 2, _DROP, math.prod(_BIASES))
        # Modes that are asked for already, beyond `num_modes`, or too steep for the iris.
        last = settings.num_modes if settings.num_modes > max(MOVES) else 0
        self._barred = {mode for mode, index in enumerate(_INDICES) if index > last}
        self._num_trials = 0

    @property
    def correction(self) -> Wavefront:
        return self._with(self._zernike)

    @property
    def sharpness(self) -> float:
        """The signal's logarithm falls by this times the square of an error in radians rms."""
        least, most = (_DROP / bias**2 for bias in reversed(_BIASES))
        return min(max(self._drop.value, least), most)

    def prospect(self) -> Prospect | None:
        """None while no mode can be measured."""
        if (mode := self._estimates.most_doubtful(self._barred)) is None:
            return None
        if not self._level.value:
            return Prospect(1, 1)
        bend = self._bend(mode)
        variance = self._variance(mode, self._bias(mode), self._noise.relative(self._level.value))
        return Prospect(bend * self._estimates.doubts[mode], bend * variance)

    def trial(self) -> Trial | None:
        """None if the iris leaves no room for another."""
        while (mode := self._estimates.most_doubtful(self._barred)) is not None:
            self._barred.add(mode)
            bias = self._bias(mode)
            index = _INDICES[mode]
            frames = [self._with(self._zernike + Zernike({index: b})) for b in (-bias, bias)]
            if all(self._fits(frame, 2 * self._iris) for frame in frames):
                break
        else:
            return None
        if self._noise.num_repeats < _CENTRE_EVERY or self._num_trials % _CENTRE_EVERY == 0:
            frames += 2 * [self.correction]
        self._num_trials += 1
        return Trial(-index, tuple(frames), partial(self._learn, mode, bias))

    def _learn(self, mode: int, bias: float, result: Result) -> complex:
        self._barred.remove(mode)
        index = _INDICES[mode]
        low, high, *centre = result.signals.tolist()
        old = self._zernike.coefficients.get(index, 0.0)
        if low + high <= 0:
            return old
        self._level.add((low + high) / 2)
        # A move's peak is as wide as the target, which says nothing of the focus.
        if centre and index not in MOVES:
            drop = 2 * (centre[0] - (low + high) / 2) / (centre[0] + (low + high) / 2)
            self._drop.add(drop, (bias / _WIDTHS[mode]) ** 2)
        lean = (high - low) / (high + low)
        offset = float(np.clip(lean / (2 * self._bend(mode) * bias), -2 * bias, 2 * bias))
        noise = result.noise
        self._estimates.add(mode, old + offset, self._variance(mode, bias, noise) + offset**2 / 4)
        new = float(self._estimates.weights[mode])
        zernike = Zernike({**self._zernike.coefficients, index: new})
        corrected = self._with(zernike)
        if self._fits(corrected, self._iris + self._finest) and not self._leaks(corrected):
            self._zernike = zernike
            return new
        self._barred.add(mode)
        return old

    def _bend(self, mode: int) -> float:
        return float(self.sharpness / _WIDTHS[mode] ** 2)

    def _bias(self, mode: int) -> float:
        return math.sqrt(_DROP / self._bend(mode))

    def _variance(self, mode: int, bias: float, noise: float) -> float:
        return noise / 2 / (2 * self._bend(mode) * bias) ** 2

    @property
    def _finest(self) -> float:
        return float(np.hypot(*self._start.frequencies.T).max())

    def _fits(self, wavefront: Wavefront, cycles: float) -> bool:
        cycles = min(cycles, 2 * self._iris)
        return cycles == math.inf or base_cycles(wavefront.base) + self._finest < cycles

    def _leaks(self, wavefront: Wavefront) -> bool:
        if not self._is_blind:
            return False
        own, first = (next_order_share(each.base, self._iris) for each in (wavefront, self._start))
        return own > first + _LEAK

    def _with(self, zernike: Zernike) -> Wavefront:
        start = self._start
        return start.on((*start.base, zernike)) if zernike.coefficients else start
