"""Which mode to measure, with how much light and how many reads."""

import cmath
import math
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..base import Base
from ..modes import mode_frequencies
from ..phase_stepping import PhaseFit, fit_phase_steps, step_phases
from ..probes import Measurement, Probe, linked_steps
from ..wavefront import Wavefront
from .estimates import Age, Estimates
from .power_schedule import PowerSchedule
from .signal_level import SignalLevel
from .survey import COARSE_MODES, MediumSurvey
from .tuning import REVISIONS

if TYPE_CHECKING:
    from ..settings import Settings

# The first measurements all repeat a read, to learn the noise.
_REPEAT_UNTIL = COARSE_MODES // 2
# Below this count, shot noise outweighs the test beam's own speckle, and a stronger test pays.
_BRIGHT = 270.0
# From the first level on, the weights stand out of the noise. From the second, one spot dominates.
_CLEAR_LEVEL, _SPOT_LEVEL = 2.5, 3.0
# Glances need a whole measurement now and then, to check the level.
_WHOLE_EVERY = 8
_GLANCE_MEMORY = 0.15
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# Too much shrinkage costs more than too little, since it starves the spot that should grow.
_NOISE_TRUST = 0.8
# Speckle cannot be spoilt, so a level this low means that there was a focus after all.
_LOST_FOCUS = 0.7
# An initial power this far below the first measurement's was darkness.
_DARK = 1e-3


class Choice(NamedTuple):
    """All that `tell` needs to know of a measurement."""

    iteration: int
    mode: int
    test_fraction: float
    # The shares of the whole correction's level that the reference and the test beam should give.
    reference_part: float
    test_part: float
    phases: list[float]


class AdaptiveStrategy:
    """Always measures the most doubtful mode, within the reads that the plain strategy takes.

    A measurement has the usual steps, or one more that repeats the last to show the noise. In
    bright light, a mode's first one is a glance: two reads against the level that is expected.
    """

    stop_reason = ""

    def __init__(
        self, settings: "Settings", initial_power: float, start: Wavefront | None, base: Base
    ) -> None:
        self._settings, self._base = settings, base
        frequencies = mode_frequencies(settings.num_modes, settings.pattern_size)
        self._frequencies = frequencies
        self._unit = initial_power
        self.num_measurements = settings.num_modes * settings.num_iterations - (start is None)
        if start is None or not (weights := start.weights_on(frequencies)).any():
            weights = np.eye(1, settings.num_modes, dtype=np.complex128)[0]
        self._tuning = tuning = REVISIONS[settings.revision]
        weights = weights / np.linalg.norm(weights)
        self._estimates = Estimates(frequencies, weights, tuning.strong_ageing)
        self._survey = MediumSurvey(frequencies, settings.nonlinearity, tuning.survey_modes)
        self._power_schedule = PowerSchedule(settings.nonlinearity)
        self._signal = SignalLevel()
        self._num_done = self._num_dark = self._num_reads = 0
        self._noise_trust = _NOISE_TRUST
        self._asked: deque[Choice] = deque()
        self._next: Choice | None = None

    @property
    def correction(self) -> Wavefront:
        weights = self._scale() * self._estimates.weights
        return Wavefront(self._frequencies, weights, base=self._base)

    @property
    def excitation(self) -> float:
        return self._power_schedule.excitation

    def ask(self, choice: str = "") -> Probe | None:
        num_asked = self._num_done + self._num_dark + len(self._asked)
        if self._reads_left() < self._settings.num_steps or num_asked >= self.num_measurements:
            return None
        return self.follow(self._next or self._choose())

    def follow(self, choice: Choice) -> Probe:
        """Ask for this measurement."""
        self._next = None
        self._asked.append(choice)
        self._num_reads += len(choice.phases)
        reference = self._estimates.weights.copy()
        reference[choice.mode] = 0
        wavefront = Wavefront(self._frequencies, reference, base=self._base)
        steps = linked_steps(wavefront, choice.mode, choice.test_fraction, choice.phases)
        return Probe(choice.iteration, choice.mode, steps)

    def tell(self, signals: Sequence[float], excitation: float) -> Measurement:
        settings = self._settings
        if not all(map(math.isfinite, signals)):
            raise ValueError(f"readings must be finite, not {list(signals)}")
        choice = self._asked.popleft()
        powers = np.maximum(signals, 0) ** (1 / settings.nonlinearity)
        if len(signals) < settings.num_steps:
            fit = self._fit_glance(choice, powers / self._unit)
        else:
            last = settings.num_steps - 1
            steps = [*signals[:last], sum(signals[last:]) / len(signals[last:])]
            fit = fit_phase_steps(steps, settings.nonlinearity)
        if not self._num_done and self._unit < _DARK * fit.mean_power:
            self._unit = fit.mean_power
        if self._tuning.knows_excitation:
            self._signal.note_excitation(excitation)
        if self._unit:
            self._learn(choice, fit, powers / self._unit)
        else:
            self._num_dark += 1
        self._next = self._choose()
        # Light that the noise estimate knows nothing of would be trusted too much.
        if self._tuning.knows_excitation:
            self._schedule_power(self._next)
        weight = complex(self._scale() * self._estimates.weights[choice.mode])
        return Measurement(choice.iteration, choice.mode, fit, weight)

    def _choose_mode(self, shares: NDArray[np.float64]) -> int:
        taken = [choice.mode for choice in self._asked]
        done = self._num_done + len(taken)
        if self._num_dark and not self._num_done:
            # Darkness teaches nothing, so try one mode after another until there is light.
            minor = np.flatnonzero(shares < 0.6)
            return int(minor[(self._num_dark + done) % len(minor)])
        if self._survey.takes_fine_mode(done):
            fresh = ~self._estimates.measured & (shares < 0.5)
            fresh[taken] = False
            return int(np.flatnonzero(fresh)[-1])
        return self._estimates.most_doubtful(taken, shares)

    def _choose(self) -> Choice:
        settings, estimates = self._settings, self._estimates
        done, shares = self._num_done + len(self._asked), estimates.shares()
        mode = self._choose_mode(shares)
        share, photons, tuning = float(shares[mode]), self._signal.photons, self._tuning
        dim_fraction = tuning.dim_test_fractions[bool(self._signal.smooth > _SPOT_LEVEL)]
        boost = max(dim_fraction - settings.test_fraction, 0) / (1 + photons / _BRIGHT)
        # The test beam stays the weaker at the spot, since the fit cannot tell the two apart.
        f = min(settings.test_fraction + boost, (1 - share) / (1 + share), 0.5)

        phases = step_phases(settings.num_steps).tolist()
        if done < _REPEAT_UNTIL or done % tuning.repeat_every == 0:
            phases = [*phases, phases[-1]][: self._reads_left()]
        elif (
            settings.num_steps == 3
            # A glance needs the level of its own reference, which looking ahead leaves behind.
            and settings.lookahead == 1
            and photons > _BRIGHT
            and done >= tuning.glances_from
            and self._signal.smooth > tuning.glance_level
            and done % _WHOLE_EVERY
            and not (estimates.measured[mode] or share)
        ):
            # Turned from mode to mode, so that an error in the level does not add up in one place.
            phases = [(_GOLDEN_ANGLE * done + step) % math.tau for step in (0, math.pi / 2)]
        return Choice(self._iteration(), mode, f, (1 - f) * (1 - share), f * share, phases)

    def _schedule_power(self, choice: Choice) -> None:
        signal, doubt = self._signal, float(self._estimates.doubt[choice.mode])
        progress = self._num_reads / (self._num_reads + self._reads_left())
        self._power_schedule.reconsider(
            doubt, signal.smooth, signal.noise * signal.excitation, progress
        )

    def _fit_glance(self, choice: Choice, powers: NDArray[np.float64]) -> PhaseFit:
        """The fit of two reads a quarter wave apart, with the reference's power taken as known."""
        reference = mean = choice.reference_part * self._signal.level
        for _ in range(3):
            weight = complex(*(powers - mean)) / 2
            mean = reference + min(abs(weight) ** 2 / reference, reference / 2)
        if abs(weight) > (deepest := 0.4 * powers.mean()):
            weight *= deepest / abs(weight)
        weight *= cmath.exp(1j * choice.phases[0])
        return PhaseFit.of(self._unit * mean, self._unit * weight)

    def _learn(self, choice: Choice, fit: PhaseFit, powers: NDArray[np.float64]) -> None:
        signal, estimates = self._signal, self._estimates
        num_steps, f = self._settings.num_steps, choice.test_fraction
        mean, part = fit.mean_power / self._unit, choice.reference_part + choice.test_part
        if len(powers) > num_steps:
            signal.note_repeat(*powers[-2:])
        if glance := len(powers) < num_steps:
            signal.adjust(_GLANCE_MEMORY * (powers.mean() - mean) / part)
        else:
            signal.note_mean(mean, part, num_steps)

        reference = max(fit.v_plus**2 / self._unit, choice.reference_part * signal.smooth / 2)
        amplitude = fit.weight / self._unit / math.sqrt(f * reference)
        noise = signal.glance_noise(self._tuning.glance_scatter) if glance else signal.noise
        variance = self._noise_trust * noise / (num_steps * f * reference)
        is_new = not (estimates.measured[choice.mode] or choice.test_part)
        self._num_done += 1
        now = Age(self._growth(), self._num_done / self._settings.num_modes)
        estimates.add(choice.mode, amplitude, variance, now)
        if not self._survey.over:
            self._note_survey(choice, powers)
        elif signal.smooth < _LOST_FOCUS:
            estimates.restore_piston()
        estimates.update(now)
        if is_new:
            signal.expect_rise(estimates.weights[choice.mode])

    def _note_survey(self, choice: Choice, powers: NDArray[np.float64]) -> None:
        survey, signal = self._survey, self._signal
        in_the_noise = signal.photons < _BRIGHT and signal.smooth < _CLEAR_LEVEL
        survey.note(powers[: self._settings.num_steps], choice.test_fraction, in_the_noise)
        if survey.over:
            profile = survey.profile()
            self._estimates.expect_speckle(survey.belief_in_speckle, profile)
            if profile is not None:
                self._noise_trust = self._tuning.narrow_noise_trust

    def _growth(self) -> float:
        """Most happens while one spot comes to dominate, and a little as the level rises on."""
        tuning, level = self._tuning, self._signal.highest
        return float(tuning.growth * (1 - level**-tuning.growth_pace) + 0.05 * math.log(level))

    def _reads_left(self) -> int:
        return self.num_measurements * self._settings.num_steps - self._num_reads

    def _iteration(self) -> int:
        """Counted in the reads of a plain iteration, since there are no passes."""
        return self._num_reads // (self._settings.num_modes * self._settings.num_steps)

    def _scale(self) -> float:
        return self._unit or 1.0
