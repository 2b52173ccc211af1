"""What to measure next, with how much light, and when to stop."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..adaptive.strategy import Choice
from ..base import Base
from ..phase_stepping import step_phases
from ..probes import Measurement, Probe
from ..wavefront import Wavefront
from .dose import (
    BUDGET_SPENT,
    CLEAR_RISE,
    ENOUGH_PHOTONS,
    LITTLE_GAIN,
    SteadyExcitation,
    best_excitation,
    levelled_off,
)
from .focus_check import NUM_CHECKS
from .iris import modes_within, most_modes
from .modal import NOLL_INDICES
from .plane_waves import PlaneWaveStage
from .pulse import Pulse
from .pulse_watch import PulseWatch
from .recentring import ShiftChoice
from .shift_schedule import ShiftSchedule
from .stages import AnyChoice, Handover, Stages, WaveChoice, read_choice
from .zernike_schedule import ZernikeSchedule

if TYPE_CHECKING:
    from ..settings import Settings

# There are no passes, so this many measurements count as an iteration.
ITERATION = 256
NO_ABERRATION = "no aberration showed above the noise"

# What a plane wave's read costs beside its light, as a dose, and how far it may be dimmed.
_PRICE, _LEAST_EXCITATION = 0.25, 0.1
# So many of their measurements must show the noise before the light is changed.
_UNDIMMED = 8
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
        self._zernikes = ZernikeSchedule(self._stages, settings.nonlinearity)
        self._shifts, self._pulses = ShiftSchedule(), PulseWatch()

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
        if not self._zernikes.over:
            # Early widths are rough, so looking ahead begins gently.
            if len(self._stages.asked) > min(self._num_asked // 4, len(NOLL_INDICES) // 4):
                return None
            so_far = self._iteration(), self._num_asked, self._num_reads
            if chosen := self._zernikes.choose(*so_far, self.excitation):
                return self._follow(*chosen)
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
            self._zernikes.note_measurement()
            self._excitation.approach(self._zernikes.wanted_excitation(), 0.5)
        return measurement

    def _stop(self, reason: str) -> Probe | None:
        if not self._stages.asked:
            self.stop_reason = reason
        return None

    def _follow(self, choice: AnyChoice, steps: tuple[Wavefront, ...] = ()) -> Probe:
        if isinstance(choice, WaveChoice):
            self._zernikes.over = True
            if self._stages.waves is None:
                self._open_plane_waves(choice.num_modes, choice.handover)
        probe = self._stages.follow(choice, steps)
        self._num_asked += 1
        self._num_reads += len(probe.steps)
        return probe

    def _iteration(self) -> int:
        return self._num_asked // ITERATION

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
        steps: list[float] = step_phases(self._settings.num_steps).tolist()
        if pulse:
            return [steps[frame] for frame in pulse.order]
        learns_noise = len(self._levels) < min(len(waves.first_modes), NUM_CHECKS) // 2
        return [*steps, steps[-1]] if learns_noise or len(choice.phases) > len(steps) else steps

    def _begin_plane_waves(self) -> PlaneWaveStage | None:
        handover = self._zernikes.handover()
        base = self._stages.base(handover.on_zernike)
        num_modes = min(most_modes(self._settings, base), _FIRST_MODES)
        if self._start is not None:
            finest = float(np.hypot(*self._start.frequencies.T).max())
            of_start = min(modes_within(self._settings, finest), len(self._start.weights))
            num_modes = max(num_modes, of_start)
        if num_modes < 2:
            return None
        return self._open_plane_waves(num_modes, handover)

    def _open_plane_waves(self, num_modes: int, handover: Handover) -> PlaneWaveStage:
        waves = self._stages.plane_waves(num_modes, handover)
        if not self._stages.found_aberration:
            waves.first_modes = 2 * list(range(1, min(NUM_CHECKS // 2 + 1, num_modes)))
        return waves

    def _dim_plane_waves(self, waves: PlaneWaveStage) -> None:
        stages, settings = self._stages, self._settings
        if len(self._levels) < _UNDIMMED or not stages.initial_power:
            return
        level = waves.smooth_level * stages.rise
        best = best_excitation(*waves.prospect(), _PRICE)
        # Photons are needed to find a focus, and the end should not suffer.
        enough = ENOUGH_PHOTONS * 4 * waves.noise * self.excitation
        finding = min(min(CLEAR_RISE / level, 1) ** (2 * settings.nonlinearity), enough)
        # Reads count too, or a dimmed run would last many times as long.
        progress = max(self._dose, self._num_reads / 2) / settings.dose_budget
        polishing = (progress / 0.7) ** 2
        self._excitation.approach(max(best, finding, polishing, _LEAST_EXCITATION), 0.25)
