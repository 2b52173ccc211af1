"""What to measure next, with how much light, and when to stop."""

import math
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..adaptive.strategy import Choice
from ..base import Base
from ..phase_stepping import step_phases
from ..probes import Measurement, Probe
from ..wavefront import Wavefront
from .dose import BUDGET_SPENT, LITTLE_GAIN, SteadyExcitation, best_excitation, levelled_off
from .focus_check import NUM_CHECKS
from .iris import modes_within, most_modes
from .modal import MISFIT, NOLL_INDICES, steepness
from .plane_waves import PlaneWaveStage
from .pulse import Pulse
from .pulse_watch import PulseWatch
from .recentring import ShiftChoice
from .shift_schedule import ShiftSchedule
from .stages import AnyChoice, Handover, Stages, WaveChoice, ZernikeChoice, read_choice

if TYPE_CHECKING:
    from ..settings import Settings

# There are no passes, so this many measurements count as an iteration.
ITERATION = 256
NO_ABERRATION = "no aberration showed above the noise"

# The signal is steepest at this bias, in units of a mode's width.
_BIAS = 0.6
# This many Zernike measurements repeat an unbiased read to learn the noise, then one in as many.
_REPEATS = 6
# What a read costs beside its light, as a dose. There are few Zernike reads, so theirs is low.
# The Zernike modes are dimmed as far as their price, and the plane waves to the least excitation.
_ZERNIKE_PRICE, _WAVE_PRICE, _LEAST_EXCITATION = 0.03, 0.25, 0.1
# With this many photons a read, more would not find a focus or an aberration sooner.
_ENOUGH_PHOTONS = 100
# Zernike modes pay while a dose of 1 gains this share of the signal, about what plane waves gain.
_WORTH = 0.003
# Blurs in cycles: of a sharp focus, of one that a base is worth keeping for, and of speckle.
_SHARP, _KEPT, _HOPELESS = 1.5, 12.0, 24.0
# Rises of the power at the focus: one that is worth keeping, and one that shows a focus was found.
_LEAST_RISE, _CLEAR_RISE = 1.2, 2
# Log odds that settle whether there is an aberration, and the reads in which they must.
_CERTAIN, _UNDECIDED_READS = 5.0, 120
# The check of the focus goes on while its log odds are above a bar that rises from this height.
_SUGGESTIVE = 0.15
_FIRST_MODES, _WIDENING = 256, 1.5
_REVIEW_EVERY = 16
# One cycle across the pattern shifts the focus by about its own width.
_SHIFT = 1


class AutoStrategy:
    """Coarse to fine, for as long as it pays. `STRATEGIES` explains the arguments."""

    def __init__(
        self, settings: "Settings", initial_power: float, start: Wavefront | None, base: Base
    ) -> None:
        self._settings, self._start = settings, start
        self._stages = Stages(settings, initial_power, start, base)
        self._excitation = SteadyExcitation()
        self.num_measurements = ITERATION * settings.num_iterations
        self.stop_reason = ""
        self._num_asked = self._num_reads = self._reviewed = 0
        self._dose = 0.0
        self._levels: list[float] = []
        self._zernike_levels: deque[float] = deque(maxlen=2 * len(NOLL_INDICES))
        self._shifts, self._pulses = ShiftSchedule(), PulseWatch()
        self._zernike_over = not initial_power

    @property
    def correction(self) -> Wavefront:
        return self._stages.correction

    @property
    def excitation(self) -> float:
        return self._excitation.value

    def ask(self, choice: str = "") -> Probe | None:
        if choice:
            return self._follow(read_choice(choice))
        if self.stop_reason:
            return None
        if self._dose >= (budget := self._settings.dose_budget):
            return self._stop(f"{BUDGET_SPENT.format(budget)}, which max_dose can raise")
        if self._num_asked >= self.num_measurements:
            limits = "the most that its num_iterations or its dose budget allows"
            return self._stop(f"it had made {self._num_asked} measurements, {limits}")
        if not self._zernike_over:
            # Early widths are rough, so looking ahead begins gently.
            if len(self._stages.asked) > min(self._num_asked // 4, len(NOLL_INDICES) // 4):
                return None
            if probe := self._ask_zernike():
                return probe
        return self._ask_plane_wave()

    def tell(self, signals: Sequence[float], excitation: float) -> Measurement:
        tilt = self._stages.tilt
        measurement = self._stages.tell(signals, excitation)
        self._dose += len(signals) * excitation
        if (waves := self._stages.waves) and measurement.mode < 0:
            index, new = -measurement.mode, measurement.weight.real
            self._shifts.note(len(self._levels), index, tilt.coefficients.get(index, 0.0), new)
            self._pulses.skip(len(signals))
        elif waves:
            self._pulses.note(np.maximum(signals, 0) ** (1 / self._settings.nonlinearity))
            self._levels.append(waves.level)
            self._dim_plane_waves(waves)
        else:
            self._zernike_levels.append(self._stages.modal.level)
            self._dim_zernike()
        return measurement

    def _stop(self, reason: str) -> Probe | None:
        if not self._stages.asked:
            self.stop_reason = reason
        return None

    def _follow(self, choice: AnyChoice, steps: tuple[Wavefront, ...] = ()) -> Probe:
        if isinstance(choice, WaveChoice):
            self._zernike_over = True
            if self._stages.waves is None:
                self._open_plane_waves(choice.num_modes, choice.handover)
        probe = self._stages.follow(choice, steps)
        self._num_asked += 1
        self._num_reads += len(probe.steps)
        return probe

    def _iteration(self) -> int:
        return self._num_asked // ITERATION

    def _zernike_prospect(self) -> tuple[int, float, float]:
        """The most doubtful mode, its doubt, and its measurement's variance at full power."""
        modal = self._stages.modal
        doubts = modal.doubts()
        for choice in self._stages.asked:
            assert isinstance(choice, ZernikeChoice)
            doubts[NOLL_INDICES.index(choice.zernike)] = 0
        noise = modal.noise / modal.level**2 + MISFIT**2
        return int(doubts.argmax()), doubts.max(), noise / steepness(np.array([_BIAS, -_BIAS]))

    def _zernike_pays(self, doubt: float, variance: float) -> bool:
        modal, excitation = self._stages.modal, self.excitation
        if self._num_asked < _REPEATS:
            return True
        if modal.evidence < _CERTAIN:
            if modal.evidence < -_CERTAIN or self._num_reads > _UNDECIDED_READS:
                return False
            if modal.blur < _SHARP:
                return True
        # A pulse can feign gains without end, so those of the latest measurements must be real.
        if len(levels := self._zernike_levels) == levels.maxlen and levels[-1] <= levels[0]:
            return False
        gain = self._settings.nonlinearity * doubt**2 / (doubt + variance / excitation)
        return modal.blur < _HOPELESS and gain > _WORTH * 2 * (excitation + _ZERNIKE_PRICE)

    def _ask_zernike(self) -> Probe | None:
        stages, modal, number = self._stages, self._stages.modal, self._num_asked
        mode, doubt, variance = self._zernike_prospect()
        if self._zernike_pays(doubt, variance):
            for share in (1, 0.5, 0.25):
                bias = share * _BIAS * float(modal.widths[mode])
                biases = [bias, -bias]
                if number < _REPEATS or number % _REPEATS == 0:
                    biases = [*[0.0] * (1 if number else 2), *biases, 0.0]
                choice = ZernikeChoice(self._iteration(), NOLL_INDICES[mode], biases)
                steps = stages.biased(choice)
                if all(stages.passes_iris(step.base) for step in steps):
                    return self._follow(choice, steps)
        self._zernike_over = True
        # The plane waves go by the level that they begin with, so it must be well known.
        if modal.evidence > 0 and modal.blur < _KEPT and (more := int(10 - modal.level_reads)) > 0:
            return self._follow(ZernikeChoice(self._iteration(), NOLL_INDICES[mode], [0.0] * more))
        return None

    def _dim_zernike(self) -> None:
        modal = self._stages.modal
        _, doubt, variance = self._zernike_prospect()
        # Few photons make a poor read, and no good case for an aberration.
        photons = 10 if self._stages.found_aberration else _ENOUGH_PHOTONS
        enough = photons * 4 * modal.noise / modal.level**2
        best = best_excitation(doubt, variance, _ZERNIKE_PRICE)
        self._excitation.approach(max(best, enough, _ZERNIKE_PRICE), 0.5)

    def _ask_plane_wave(self) -> Probe | None:
        stages = self._stages
        if (waves := stages.waves) is None:
            if stages.asked:
                return None
            if (waves := self._begin_plane_waves()) is None:
                return self._stop("the base left the plane waves no room in the iris")
        done = len(self._levels)
        checking = done < len(waves.first_modes)
        if (asked := done + len(stages.asked)) >= NUM_CHECKS and not stages.found_aberration:
            if stages.evidence < _SUGGESTIVE * (asked / NUM_CHECKS) ** 2:
                return self._stop(NO_ABERRATION)
            waves.check_again(asked)
        if asked >= self._reviewed + _REVIEW_EVERY:
            self._reviewed = asked
            self._pulses.review(waves.noise)
            most = most_modes(self._settings, stages.base(stages.handover.on_zernike))
            if waves.num_modes < most and waves.finer_modes_pay():
                if stages.asked:
                    self._reviewed = 0
                    return None
                waves.widen(min(int(waves.num_modes * _WIDENING), most))
            elif waves.has_focus(stages.rise) and levelled_off(
                self._levels, waves.noise, self._settings.nonlinearity
            ):
                self._reviewed = 0
                return self._stop(f"the signal had stopped rising, to within {LITTLE_GAIN:.0%}")
        is_focused = waves.has_focus(stages.rise) and stages.found_aberration and not checking
        if (
            is_focused
            and stages.room_to_shift(waves.base) > _SHIFT
            and (axis := self._shifts.next_axis(self._levels)) is not None
        ):
            return self._follow(ShiftChoice(self._iteration(), axis, _SHIFT, self._pulses.pulse(3)))
        # No mode may be asked for twice at once, and piston may be out of reach.
        if len(stages.asked) >= min(waves.num_modes - 1, NUM_CHECKS // 2 if checking else math.inf):
            return None
        choice = waves.choose()
        pulse = self._pulses.pulse(self._settings.num_steps)
        phases = self._phases(choice, waves, pulse)
        choice = choice._replace(iteration=self._iteration(), phases=phases)
        afresh = choice.mode in waves.outliers
        return self._follow(WaveChoice(waves.num_modes, stages.handover, choice, afresh, pulse))

    def _phases(self, choice: Choice, waves: PlaneWaveStage, pulse: Pulse | None) -> list[float]:
        """Never a glance, which takes an error of the level for a weight and so adds to it."""
        steps: list[float] = step_phases(self._settings.num_steps).tolist()
        if pulse:
            return [steps[frame] for frame in pulse.order]
        learns_noise = len(self._levels) < min(len(waves.first_modes), NUM_CHECKS) // 2
        return [*steps, steps[-1]] if learns_noise or len(choice.phases) > len(steps) else steps

    def _begin_plane_waves(self) -> PlaneWaveStage | None:
        stages, modal = self._stages, self._stages.modal
        sharp = modal.blur < _SHARP
        # A base that has gained little only spreads the light that the plane waves must gather.
        gained = modal.level > _LEAST_RISE * stages.initial_power and modal.blur < _KEPT
        wary = modal.level < _CLEAR_RISE * stages.initial_power
        on_zernike = bool(modal.evidence > 0 and (sharp or gained))
        handover = Handover(on_zernike, sharp, wary, self._speckle_width())
        num_modes = min(most_modes(self._settings, stages.base(on_zernike)), _FIRST_MODES)
        if self._start is not None:
            finest = float(np.hypot(*self._start.frequencies.T).max())
            of_start = min(modes_within(self._settings, finest), len(self._start.weights))
            num_modes = max(num_modes, of_start)
        if num_modes < 2:
            return None
        return self._open_plane_waves(num_modes, handover)

    def _speckle_width(self) -> float:
        """The biased reads tell it far better than the adaptive strategy's short survey would."""
        modal = self._stages.modal
        if modal.blur < 2 * _SHARP or modal.evidence < _CERTAIN:
            return 0.0
        # A narrow prior finds a focus sooner, unless the speckle is wider than all the modes.
        return round(modal.blur / 2 if modal.blur < _HOPELESS else modal.blur * 2, 1)

    def _open_plane_waves(self, num_modes: int, handover: Handover) -> PlaneWaveStage:
        waves = self._stages.plane_waves(num_modes, handover)
        if not self._stages.found_aberration:
            waves.first_modes = 2 * list(range(1, min(NUM_CHECKS // 2 + 1, num_modes)))
        return waves

    def _dim_plane_waves(self, waves: PlaneWaveStage) -> None:
        stages, settings = self._stages, self._settings
        if len(self._levels) < _REPEATS + 2 or not stages.initial_power:
            return
        level = waves.smooth_level * stages.rise
        best = best_excitation(*waves.prospect(), _WAVE_PRICE)
        # Photons are needed to find a focus, and the end should not suffer.
        enough = _ENOUGH_PHOTONS * 4 * waves.noise * self.excitation
        finding = min(min(_CLEAR_RISE / level, 1) ** (2 * settings.nonlinearity), enough)
        # Reads count too, or a dimmed run would last many times as long.
        progress = max(self._dose, self._num_reads / 2) / settings.dose_budget
        polishing = (progress / 0.7) ** 2
        self._excitation.approach(max(best, finding, polishing, _LEAST_EXCITATION), 0.25)
