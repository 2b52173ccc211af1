"""One correction inside an open run: from the offsets, through the modes, to the verdict."""

import dataclasses
import logging
import math
from collections import deque
from collections.abc import Mapping, Sequence
from statistics import median

import numpy as np
from bluesky.utils import MsgGenerator

from ..acquisition.messages import check, move
from ..acquisition.noise import Mean
from ..acquisition.offsets import NONE, OffsetCheck
from ..acquisition.reader import CheckedReader
from ..acquisition.readings import Normaliser, Reading
from ..acquisition.rig import Rig, describe_fault
from ..algorithm import Probe, Wavefront
from ..algorithm.auto.strategy import NO_ABERRATION
from ..algorithm.base import base_cycles
from ..geometry import iris_radius
from . import verdict
from .columns import CorrectionStreams
from .comparison import (
    CORRECTION,
    LEAST_ROUNDS,
    READS_A_TURN,
    START,
    UNCORRECTED,
    Comparison,
    pupil_shares,
)
from .pistons import PISTON_READS, piston_rise
from .result import UNKNOWN, Correction, Outcome
from .setup import Setup
from .stopping import EarlyStop

logger = logging.getLogger(__name__)

_REFERENCE_READS = 10
# A start in a dark speckle is not hopeless, so this many reads get the chance to find light.
_DARK_READS = 60
_MOST_COMPARED = 84
_STEERING_READS = 3
_RECENT_MEASUREMENTS = 24
# The pupil's share of the light changes slowly, and takes longer to work out than a hologram.
_SHAPING_EVERY = 16


class CorrectionLoop:
    """`correct` does all. Tracking calls the public steps in an order of its own.

    Attributes
    ----------
    rivals
        What a correction has to beat: the uncorrected beam and any start, by name.
    num_done
        The run's mode measurements so far.
    """

    def __init__(self, rig: Rig, setup: Setup, prefix: str = "") -> None:
        self.rig, self.setup, history = rig, setup, setup.history
        self.reader = CheckedReader(rig, setup.settings.nonlinearity, setup.caps.max_signal, prefix)
        self.streams = CorrectionStreams(rig, prefix, setup.settings.chooses_modes)
        self.rivals = setup.rivals
        self._offset_check = OffsetCheck(rig, setup.settings.nonlinearity, prefix)
        self._early_stop = EarlyStop(setup.caps)
        self._first_signals: dict[str, Mean] = {}
        self._recent: deque[float] = deque(maxlen=_RECENT_MEASUREMENTS)
        self._comparison: Comparison | None = None
        self._notes: list[str] = []
        self._earlier_dose = history.dose if history else 0.0
        self.reader.elapsed = history.elapsed if history else 0.0

        # Until the first readings give the weights their unit, this stands for the correction.
        self.optimiser = setup.optimiser(history.initial_signal if history else 1.0)
        for choice, signals, excitation in history.measurements() if history else ():
            probe = self.optimiser.ask(choice)
            assert probe is not None
            self._note(probe, signals)
            self.optimiser.tell(signals, excitation)
        self.num_done = self.optimiser.num_done
        self.shown = START if START in self.rivals else UNCORRECTED
        rig.resting = self.rivals[self.shown]

    @property
    def dose(self) -> float:
        """In reads at the starting power."""
        return self._earlier_dose + self.reader.dose / self.normaliser.level**self._order

    def dose_of(self, reading: Reading) -> float:
        """That of one more read like it."""
        return self.normaliser.excitation(reading) * self.reader.shaping

    def _unseen_rise(self, wavefront: Wavefront, over: str = UNCORRECTED) -> float:
        """What its shape adds to the excitation in the pupil, unless a photodiode measures that."""
        if self.rig.photodiode:
            return 1.0
        rise = pupil_shares(wavefront)[0] / pupil_shares(self.rivals[over])[0]
        return float(max(rise, 1) ** self._order)

    @property
    def _order(self) -> float:
        return self.setup.settings.nonlinearity

    def check_slm(self) -> MsgGenerator[None]:
        """Let the SLM refuse the modes, before anything moves."""
        frequencies, base = self.optimiser.correction.frequencies, self.optimiser.correction.base
        all_modes = Wavefront(frequencies, np.ones(len(frequencies), dtype=complex), base=base)
        iris = iris_radius(self.rig.slm_configuration) or np.inf
        if base_cycles(self.setup.base) > iris:
            raise ValueError(
                f"the base does not pass the iris: it tilts the light by up to "
                f"{base_cycles(self.setup.base):.1f} cycles, and the iris ends at {iris:.1f}. "
                "Check its unit, or use a shorter grating_period"
            )
        for wavefront in (all_modes, *self.rivals.values()):
            yield from check(self.rig.slm, wavefront)
        finest = np.hypot(np.hypot(*frequencies[-1]), base_cycles(base))
        if finest > iris and not self.setup.settings.chooses_modes:
            logger.warning(
                "The finest of %d modes lie more than half way to the grating's next order, where "
                "the iris may cut them off. Use fewer modes or a shorter grating_period.",
                len(frequencies),
            )

    def correct(self) -> MsgGenerator[Correction]:
        return self.rig.lit(self._correct(), self.record_fault)

    def _correct(self) -> MsgGenerator[Correction]:
        try:
            yield from self.begin()
            ending = yield from self.improve(self._early_stop)
            correction = self.optimiser.correction
            if ending == "no light":
                outcome = verdict.no_light(self.shown, self.rig.pmt.device.name, self._reads_below)
            elif self._changes_nothing(correction):
                first = self._first_signals[UNCORRECTED]
                has_looked = self.optimiser.stop_reason == NO_ABERRATION
                outcome = verdict.unchanged(first, list(self._recent), has_looked)
                own_reason = "" if has_looked else self.optimiser.stop_reason
                outcome = self._early_stop.explain(outcome, self.dose, ending, own_reason)
            else:
                outcome = yield from self.judge(correction, self.rivals)
                own_reason = self.optimiser.stop_reason
                outcome = self._early_stop.explain(outcome, self.dose, ending, own_reason)
        except Exception:
            self._keep_best_so_far()
            raise
        return (yield from self.finish(correction, outcome))

    def begin(self) -> MsgGenerator[None]:
        """Find the offsets, read the uncorrected signal, and fix the units by it."""
        rig, setup, history, reader = self.rig, self.setup, self.setup.history, self.reader
        yield from self.streams.emit_setup(setup)
        yield from self._offset_check.measure(self.rivals[UNCORRECTED])
        reader.count_dose(self._offset_check.lit_readings)
        readings = yield from self._read_reference("before", self.rivals[UNCORRECTED])
        self.normaliser = Normaliser.at_power_of(readings, rig.pmt.main, rig.monitor, self._order)
        if history:
            share = self.normaliser.level / history.monitor_level
            if note := verdict.other_power(share, setup.caps.max_signal is not None):
                logger.warning("%s", note)
                self._notes.append(note)
            self.normaliser = dataclasses.replace(self.normaliser, level=history.monitor_level)
        self._first_signals[UNCORRECTED] = self._mean_signal(readings)
        yield from reader.hold_power(readings, self.optimiser.excitation)
        if START in self.rivals:
            # What the optimiser makes of a start may have fewer modes.
            first = setup.optimiser(1).correction
            reader.shaping = self._unseen_rise(first)
            readings = yield from self._read_reference("start", first)
            self._first_signals[START] = self._mean_signal(readings)
            yield from reader.hold_power(readings, self.optimiser.excitation)
        if not history:
            self.optimiser = setup.optimiser(self.normaliser.mean_signal(readings))

    def restart(self, start: Wavefront, initial_signal: float) -> MsgGenerator[None]:
        """Begin the optimiser anew, from a `start` that gives `initial_signal`."""
        self.optimiser = dataclasses.replace(self.setup, start=start).optimiser(initial_signal)
        yield from self.streams.emit_restart(self.num_done, start, initial_signal)

    def improve(self, early_stop: EarlyStop) -> MsgGenerator[str]:
        """Measure modes to the end, or else return "no light" or the cap that was reached."""
        ending = yield from self._measure_modes(early_stop)
        self.reader.stop_ahead()
        return ending

    def _measure_modes(self, early_stop: EarlyStop) -> MsgGenerator[str]:
        reader = self.reader
        full_excitation = reader.shaping = self._unseen_rise(self.optimiser.correction)
        latest = deque([full_excitation] * 2, maxlen=3)
        searching: list[float] | None = [] if self._in_doubt_of_light() else None
        self._look_ahead(full_excitation, early_stop)
        while probe := self.optimiser.ask():
            dose_after = (
                self.dose
                + (len(probe.steps) + self.rig.frames_ahead + self.closing_reads) * full_excitation
            )
            if cap := early_stop.reason(probe.iteration, dose_after, reader.elapsed):
                return cap
            readings = yield from reader.measure(probe.steps, dim=probe.off_target)
            signals = list(map(self.normaliser.signal, readings))
            measurement = self.optimiser.tell(signals, self.normaliser.mean_excitation(readings))
            self.num_done += 1
            self._note(probe, signals)
            totals = self.num_done, sum(signals) / len(signals), self.dose, reader.elapsed
            self.rig.record(self.streams.measurement_rows(probe, readings, measurement, *totals))
            self._look_ahead(full_excitation, early_stop)
            if searching is not None:
                searching += signals
                if self._shows_light(Mean.of(searching)):
                    searching = None
                elif len(searching) > _DARK_READS - _REFERENCE_READS:
                    break
            if not self.rig.photodiode and self.num_done % _SHAPING_EVERY == 0:
                reader.shaping = self._unseen_rise(self.optimiser.correction)
            # One mode may send far more light into the pupil than the others will.
            latest.append(self.dose_of(readings[-1]))
            undimmed = reader.undimmed_dose / self.normaliser.level**self._order
            full_excitation = max(median(latest), undimmed)
            yield from reader.hold_power(readings, self.optimiser.excitation)
        return "" if searching is None else "no light"

    def _look_ahead(self, excitation: float, early_stop: EarlyStop) -> None:
        """A panel may play the known frames at once, so all must fit under the caps."""
        # Without lookahead, the laser is steered and the caps are asked before the next frame.
        upcoming = self.optimiser.upcoming()
        if len(upcoming) > 1 and self.reader.may_read_ahead(len(upcoming)):
            steps = [step for probe in upcoming for step in probe.steps]
            if early_stop.allows(self.dose + (len(steps) + self.closing_reads) * excitation):
                self.rig.anticipate(steps)

    @property
    def closing_reads(self) -> int:
        """The fewest reads that a verdict takes. They count towards `max_dose`."""
        compared = LEAST_ROUNDS * READS_A_TURN * (1 + len(self.rivals))
        return 4 * _STEERING_READS + compared + self._piston_reads

    @property
    def _piston_reads(self) -> int:
        return 0 if self.rig.photodiode else PISTON_READS

    def compare(
        self, correction: Wavefront, rivals: Mapping[str, Wavefront], reserve: float = 0
    ) -> MsgGenerator[Comparison]:
        """Read all in turns until the gains are clear, leaving a dose of `reserve` unspent."""
        reader, offset_check = self.reader, self._offset_check
        reader.shaping = self._unseen_rise(correction)
        for _ in range(3):
            readings = yield from reader.measure([correction] * _STEERING_READS)
            yield from self.streams.emit_reference(["steering"] * len(readings), readings)
            if not (yield from reader.hold_power(readings)):
                break
        comparison = Comparison(
            {**rivals, CORRECTION: correction},
            self.normaliser,
            offset_check.offsets,
            self._unmeasured_power(offset_check.offsets.grating_sound),
        )
        self._comparison = comparison
        comparison.use_offset(first_offset := (yield from offset_check.read_again()))
        max_dose, dose_before = (self.setup.caps.max_dose or math.inf) - reserve, self.dose
        while True:
            names = comparison.next_round()
            readings = yield from reader.measure([comparison.wavefronts[name] for name in names])
            comparison.add_round(names, readings)
            yield from self.streams.emit_compared(names, readings)
            rounds_to_come = 1.1 + self._piston_reads / len(names)
            if (rounds := comparison.num_rounds) >= LEAST_ROUNDS and (
                (rounds + 1) * len(names) > _MOST_COMPARED
                or self.dose + rounds_to_come * (self.dose - dose_before) / rounds > max_dose
                or (rounds % 3 == 0 and all(comparison.gain(CORRECTION, r).settled for r in rivals))
            ):
                break
        comparison.use_offset(first_offset, (yield from offset_check.read_again()))
        if self._piston_reads and UNCORRECTED in rivals and comparison.best() != UNCORRECTED:
            beam = rivals[UNCORRECTED], comparison.signal(UNCORRECTED)
            comparison.piston_rise = yield from piston_rise(self._read_pistons, *beam)
            if comparison.piston_rise:
                comparison.unmeasured_power = self._unmeasured_power(slm_is_sound=False)
        return comparison

    def _read_pistons(self, targets: Sequence[Wavefront]) -> MsgGenerator[list[float]]:
        readings = yield from self.reader.measure(targets)
        yield from self.streams.emit_reference(["piston"] * len(readings), readings)
        return list(map(self.normaliser.signal, readings))

    def judge(
        self, correction: Wavefront, rivals: Mapping[str, Wavefront]
    ) -> MsgGenerator[Outcome]:
        comparison = yield from self.compare(correction, rivals)
        offsets, strategy = self._offset_check.offsets, self.setup.settings.strategy
        self._notes.append(verdict.fading(self._first_signals[UNCORRECTED], comparison))
        if (laser := self.rig.laser) and self.rig.photodiode and comparison.best() == CORRECTION:
            self._notes.append(verdict.more_light(laser.power, laser.home))
        return verdict.judge(comparison, offsets, bool(self.rig.photodiode), strategy)

    def finish(self, correction: Wavefront, outcome: Outcome) -> MsgGenerator[Correction]:
        """Show what the outcome names, unless a fault's clean-up has, and then record it."""
        if outcome.verdict != "unfinished":
            self.shown = outcome.shown
            self.rig.resting = self.rivals.get(outcome.shown, correction)
            yield from move(self.rig.slm, self.rig.resting)
        notes = [*self._notes, self._offset_check.offsets.remark]
        if self.reader.num_rejected:
            notes.append(f"Bad reads taken again: {self.reader.num_rejected} (stream 'rejected').")
        outcome = dataclasses.replace(
            outcome, message=" ".join(filter(None, [outcome.message, *notes]))
        )
        if outcome.verdict != "unfinished":
            clean = outcome.verdict == "corrected" and not any(notes)
            logger.log(logging.INFO if clean else logging.WARNING, "%s", outcome.message)
        yield from self.rig.catch_up()
        yield from self.streams.emit_result(correction, outcome)
        return self.setup.result(correction, outcome)

    def record_fault(self, fault: Exception) -> MsgGenerator[None]:
        """The result is what is on the SLM if that is a correction, or else the optimiser's."""
        if self.streams.awaits_result:
            kept = self.shown == CORRECTION
            correction = self.rig.resting if kept else self.optimiser.correction
            shown = UNKNOWN if self.rig.slm_failed else self.shown
            yield from self.finish(correction, verdict.unfinished(shown, describe_fault(fault)))

    def _keep_best_so_far(self) -> None:
        """After a fault there are no more reads, so those that there are must do."""
        correction, first = self.optimiser.correction, self._first_signals
        if self._comparison and self._comparison.num_rounds >= LEAST_ROUNDS // 2:
            self.shown = self._comparison.best()
        elif self.shown in first:
            if first[UNCORRECTED].value - 2 * first[UNCORRECTED].error > first[self.shown].value:
                self.shown = UNCORRECTED
            if len(recent := list(self._recent)) >= 3:
                # Phase steps give less than their reference would alone, which errs on the safe
                # side. The last few tell of a sudden collapse.
                steps, began = Mean.of(recent), first[self.shown]
                least = min(steps.value - 2 * steps.error, sum(recent[-3:]) / 3)
                least /= self._unseen_rise(correction, self.shown)
                if least > max(began.value + 2 * began.error, 0):
                    self.shown = CORRECTION
        self.rig.resting = self.rivals.get(self.shown, correction)

    def _unmeasured_power(self, slm_is_sound: bool) -> float | None:
        if self.rig.photodiode:
            return None
        fraction = self.rig.slm_configuration.get("power_fraction", 1)
        return 1.0 if slm_is_sound else 1 / fraction

    def _changes_nothing(self, correction: Wavefront) -> bool:
        """Then there is nothing to compare, and chance could only feign a gain."""
        is_flat = not (self.num_done and correction.reach) and correction.base == self.setup.base
        return is_flat and not self.setup.start

    def _in_doubt_of_light(self) -> bool:
        """Darkness that no photodiode saw proves nothing: the detector may be a stand-in."""
        offsets, pmt = self._offset_check.offsets, self.rig.pmt
        if (
            self.num_done
            or offsets.responds
            or any(map(self._shows_light, self._first_signals.values()))
        ):
            return False
        before = self._first_signals[UNCORRECTED]
        above_dark_level = before.value + offsets.pmt_offset - pmt.configured.dark_level
        return offsets.confirmed or not self._shows_light(before._replace(value=above_dark_level))

    @property
    def _reads_below(self) -> bool:
        """Whether the PMT read clearly less than a dark level that could not be checked."""
        before = self._first_signals[UNCORRECTED]
        unchecked = self._offset_check.offsets.darkness == NONE
        return unchecked and self._shows_light(before._replace(value=-before.value))

    def _shows_light(self, signal: Mean) -> bool:
        offset_error = self._offset_check.offsets.pmt_offset_error
        return signal.value > 3 * math.hypot(signal.error, offset_error)

    def _note(self, probe: Probe, signals: list[float]) -> None:
        self._early_stop.note(probe.iteration, signals)
        self._recent.append(sum(signals) / len(signals))

    def _mean_signal(self, readings: Sequence[Reading]) -> Mean:
        return Mean.of(list(map(self.normaliser.signal, readings)))

    def _read_reference(self, shown: str, wavefront: Wavefront) -> MsgGenerator[list[Reading]]:
        readings = yield from self.reader.measure([wavefront] * _REFERENCE_READS)
        yield from self.streams.emit_reference([shown] * len(readings), readings)
        return readings
