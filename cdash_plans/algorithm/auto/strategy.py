"""The order of the auto strategy's stages, the light that they get, and when they stop."""

import math
import random
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base import Base
from ..phase_stepping import fit_reads
from ..probes import Measurement, Probe, Stop, linked, phase_of
from ..settings import Settings
from ..wavefront import Wavefront
from .amplitude import Amplitude
from .fading import Fading
from .following import Follower
from .low_orders import LowOrders
from .noise import Noise
from .plane_waves import PlaneWaves
from .pulse import Pulse
from .pulse_watch import PulseWatch
from .trials import Prospect, Result, Trial

# A stage goes on while the whole dose budget, spent like its next trial, would gain this share of
# the signal. The Zernike modes must do better, since the plane waves are waiting.
_WORTH = 0.03
_WORTH_OF_LOW_ORDERS = 0.06
# The plane waves must promise this many times more after each reading that shows no gain by them.
_DISTRUST = 3
# The Zernike modes leave this share of the budget and of the measurements to the plane waves.
_LEFT_FOR_WAVES = 0.6
# The plane waves get this many photons before they may stop, divided by the square of the focus's
# sharpness. In speckle, the signal stays level for long before a focus forms.
_FAIR_TRY = 15_000
# More photons than this in one read do not make a focus form sooner.
_ENOUGH_PHOTONS = 150
# What a read costs beside its light, as a dose. The laser is dimmed no further than to this.
_PRICE = 0.25
# An attenuator may be slow, so it is not moved for less than this factor of the excitation.
_SMALLEST_MOVE = 1.6
# The amplitude is chosen anew after this many trials, and at the end.
_AMPLITUDE_EVERY = 128
# No stage ends, and no light is dimmed, before this many trials have shown the noise.
_LEAST_TRIALS = 12
_READS_A_TRIAL = 3


class _Asked(NamedTuple):
    """A trial that waits for its reads: the frame of each read, and any pulse to take out."""

    trial: Trial
    probe: Probe
    frames: list[int]
    pulse: Pulse | None


class AutoStrategy:
    """Zernike modes, and then plane waves, each for as long as it pays.

    `STRATEGIES` explains the arguments.
    """

    begins_with_low_orders = True

    def __init__(
        self, settings: Settings, initial_power: float, start: Wavefront | None, base: Base
    ) -> None:
        self._settings = settings
        self._start = start or Wavefront.uniform(base)
        self._noise = Noise()
        self._pulses = PulseWatch()
        self._fading = Fading()
        self._shuffler = random.Random(0)
        self._asked: deque[_Asked] = deque()
        self._low_orders = LowOrders(settings, self._start, self._noise)
        self._waves: tuple[PlaneWaves, Amplitude, Follower] | None = None
        self._num_asked = self._num_in_stage = self._last_amplitude = 0
        self._dose = self._photons = 0.0
        self._ending: Stop | None = None
        self._iteration = settings.measurements_an_iteration
        self.num_measurements = self._iteration * settings.num_iterations
        self.excitation = 1.0
        self.stop_reason = ""
        if not self.begins_with_low_orders:
            self._begin_plane_waves()

    @property
    def correction(self) -> Wavefront:
        if self._waves and self._num_in_stage:
            return self._waves[1].correction
        return self._low_orders.correction

    def ask(self) -> Probe | None:
        trial = self._next_trial()
        if trial is None:
            if self._ending and not self._asked:
                self.stop_reason = self._ending
            return None
        distinct = list(dict.fromkeys(trial.frames))
        frames = [distinct.index(frame) for frame in trial.frames]
        if pulse := self._pulses.pulse(len(distinct), len(frames)):
            frames = list(pulse.order)
        else:
            # In a fixed order, a panel's lag or a fading target would add up to a false weight.
            self._shuffler.shuffle(frames)
        steps = linked([distinct[frame] for frame in frames])
        iteration = self._num_asked // self._iteration
        probe = Probe(iteration, trial.mode, steps, trial.off_target)
        self._asked.append(_Asked(trial, probe, frames, pulse))
        self._num_asked += 1
        return probe

    def tell(self, signals: Sequence[float], excitation: float) -> Measurement:
        order = self._settings.nonlinearity
        fit = fit_reads(list(map(phase_of, self._asked[0].probe.steps)), signals, order)
        trial, probe, frames, pulse = self._asked.popleft()
        reads = np.array(signals, dtype=float)
        self._dose += len(reads) * excitation
        result = self._result(reads, frames, pulse, excitation)
        weight = trial.learn(result)
        self._num_in_stage += 1
        if self._waves and trial.mode >= 0:
            self._photons += len(reads) * min(1 / result.noise, _ENOUGH_PHOTONS)
        if trial.frames[-1] is trial.frames[-2]:
            self._fading.note(trial.frames[-1], result.signals[-1], result.noise)
        self._dim()
        exponent = self._waves[1].exponent if self._waves else math.nan
        return Measurement(probe.iteration, probe.mode, fit, complex(weight), exponent)

    def _result(
        self, reads: np.ndarray, frames: list[int], pulse: Pulse | None, excitation: float
    ) -> Result:
        counts = np.bincount(frames)
        signals = np.bincount(frames, reads) / counts
        level = float(np.maximum(signals, 0).mean())
        if pulse:
            signals, variance = pulse.remove(reads)
            self._noise.note(variance, level, excitation)
        for frame in np.flatnonzero(counts > 1) if not pulse else ():
            repeats = reads[np.equal(frames, frame)]
            self._noise.note(float(repeats.var(ddof=1)), max(signals[frame], 0), excitation)
        noise = self._noise.relative(level, excitation) if level else 1.0
        self._pulses.note(reads, noise)
        return Result(np.maximum(signals, 0), noise)

    def _next_trial(self) -> Trial | None:
        """None while the next trial depends on those that are asked, and at the end."""
        if self._ending:
            return None
        if self._waves is None:
            if len(self._asked) > self._num_in_stage:
                return None  # The bias is only a guess so far.
            if self._ran_out():
                self._ending = self._ran_out()
                return None
            pays = self._pays(self._low_orders.prospect(), _WORTH_OF_LOW_ORDERS)
            pays &= self._progress < 1 - _LEFT_FOR_WAVES
            if pays and (trial := self._low_orders.trial()):
                return trial
            if self._asked:
                return None
            self._begin_plane_waves()
        assert self._waves is not None
        waves, amplitude, follower = self._waves
        ending = self._ran_out() or (Stop.FADING if self._fading.has_faded else None)
        has_tried = self._photons * self._low_orders.sharpness**2 > _FAIR_TRY
        pays = self._pays(waves.prospect(), _WORTH * _DISTRUST**amplitude.num_in_vain)
        if self._settings.chooses_modes and has_tried and not pays:
            ending = ending or Stop.CONVERGED
        if ending or self._num_in_stage >= self._last_amplitude + _AMPLITUDE_EVERY:
            if self._asked:
                return None
            self._ending = ending
            self._last_amplitude = self._num_in_stage
            return amplitude.trial()
        # A target that has only moved gets some trials in which to be found again.
        check = self._fading.trial() if self._num_in_stage > 2 * _LEAST_TRIALS else None
        return check or follower.trial() or waves.trial()

    def _begin_plane_waves(self) -> None:
        start = self._low_orders.correction
        waves = PlaneWaves(self._settings, start, self._noise)
        follower = Follower(self._settings, waves, len(self._start.base))
        self._waves = waves, Amplitude(self._settings, start, waves), follower
        self._num_in_stage = 0

    def _ran_out(self) -> Stop | None:
        if self._settings.chooses_modes and self._dose >= self._settings.dose_budget:
            return Stop.BUDGET
        # The last measurement is kept for the amplitude.
        return Stop.ITERATIONS if self._num_asked + 1 >= self.num_measurements else None

    @property
    def _progress(self) -> float:
        return max(self._dose / self._settings.dose_budget, self._num_asked / self.num_measurements)

    def _pays(self, prospect: Prospect | None, worth: float) -> bool:
        if prospect is None:
            return False
        cost = _READS_A_TRIAL * (self.excitation + _PRICE)
        gain = prospect.gain(self.excitation) * self._settings.dose_budget / cost
        return bool(self._num_in_stage < _LEAST_TRIALS or gain >= worth)

    def _dim(self) -> None:
        """A trial gains most for its cost at the root of price times noise over loss."""
        prospect = (self._waves[0] if self._waves else self._low_orders).prospect()
        if prospect is None or not prospect.loss or self._num_asked < _LEAST_TRIALS:
            return
        best = max(math.sqrt(_PRICE * prospect.noise / prospect.loss), _PRICE)
        if best > self.excitation * _SMALLEST_MOVE or best >= 1:
            self.excitation = min(self.excitation * _SMALLEST_MOVE, 1)
        elif best < self.excitation / _SMALLEST_MOVE:
            self.excitation /= _SMALLEST_MOVE


class AdaptiveStrategy(AutoStrategy):
    """The second stage of auto alone, with a set number of modes and of measurements."""

    begins_with_low_orders = False
