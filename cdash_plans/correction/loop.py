"""One correction inside an open run: from the offsets, through the modes, to the verdict."""

import logging
import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from bluesky.utils import MsgGenerator

from ..acquisition.messages import check, move
from ..acquisition.noise import Mean
from ..acquisition.offsets import NONE
from ..acquisition.rig import Rig, describe_fault
from ..algorithm import Probe, Wavefront
from ..algorithm.aperture import hot_spot_gain, pupil_power_range
from ..algorithm.base import base_cycles
from ..algorithm.focus import RADIANS_A_CYCLE, focus_shift
from ..algorithm.probes import reference_of
from ..geometry import iris_radius
from . import wording
from .closing import Closing, Judgement, least_reads
from .comparison import LEAST_ROUNDS
from .references import FIRST_READS, References
from .result import UNKNOWN, Correction, Outcome, Reason
from .rivals import CORRECTION, START, UNCORRECTED, WITHOUT_BASE
from .sensors import Sensors
from .setup import Setup
from .stopping import EarlyStop
from .verdict import decide

logger = logging.getLogger(__name__)

Review = Callable[[Correction], MsgGenerator[Correction]]

# A start in a dark speckle is not hopeless, so this many reads get the chance to find light.
_SEARCHING_READS = 50
_RECENT_MEASUREMENTS = 24
# After a fault no control can be read, so a correction stays only if it gains this much.
_UNCONTROLLED = 2
# A frame whose power cannot be set stays only if it passes no more than this times what is due.
_UNMATCHED = 1.1
# The share of `max_dose` that is kept for the verdict.
_VERDICTS_SHARE = 0.1
# A frame that may be far brighter than the last is first read at this share of its power, and the
# laser is set for steps that are this many times as bright as it.
_SCOUT = 0.3
_BRIGHTEST_STEP = 1.5


class CorrectionLoop:
    """`correct` does all. Tracking calls the public steps in an order of its own.

    Attributes
    ----------
    rivals
        What the run began with, by name. A correction has to beat them all.
    shown
        The name of what the SLM is left showing if the run ends now.
    num_done
        The run's mode measurements so far.
    """

    def __init__(self, rig: Rig, setup: Setup, prefix: str = "") -> None:
        self.rig = rig
        self.setup = setup
        self.rivals = setup.rivals
        self.references = References(rig, setup, prefix)
        self._reader = self.references.reader
        self._streams = self.references.streams
        self._sensors = Sensors(self.references)
        self._closing = Closing(self.references, self._sensors, self.rivals[UNCORRECTED])
        self._first_signals: dict[str, Mean] = {}
        self._power_share = 1.0
        self._reserve = 0.0
        self._recent: deque[float] = deque(maxlen=_RECENT_MEASUREMENTS)
        # Until the first readings give the weights their unit, this stands for the correction.
        self.optimiser = setup.resumed_optimiser()
        self.num_done = setup.history.num_done if setup.history else 0
        self.shown = START if START in self.rivals else UNCORRECTED
        rig.resting = self.rivals[self.shown]

    @property
    def dose(self) -> float:
        """That of the run so far, in reads of the uncorrected beam."""
        return self._reader.dosimeter.dose

    @property
    def closing_dose(self) -> float:
        """What is kept back for the verdict."""
        excitation = self._reader.steering.share**self.references.nonlinearity
        reads = least_reads(len(self.rivals)) + 2 * self.references.offset_check.dose_again
        least = reads * min(excitation, 1)
        return float(max(least, _VERDICTS_SHARE * (self.setup.caps.max_dose or 0)))

    def check_slm(self) -> MsgGenerator[None]:
        """Let the SLM refuse the modes, before anything moves."""
        settings = self.setup.settings
        frequencies = self.optimiser.frequencies[: settings.usable_modes]
        base = self.optimiser.correction.base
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
        if finest > iris and not settings.chooses_modes:
            logger.warning(
                "The finest of %d modes lie more than half way to the grating's next order, where "
                "the iris may cut them off. Use fewer modes or a shorter grating_period.",
                len(frequencies),
            )

    def correct(self, review: Review | None = None, reserve: float = 0) -> MsgGenerator[Correction]:
        """Find a correction. A `review` may change it between its verdict and its storing.

        A `reserve` of `max_dose` is left for the review.
        """
        self._reserve = reserve
        return self.rig.lit(self._correct(review), self.record_fault)

    def _correct(self, review: Review | None) -> MsgGenerator[Correction]:
        try:
            reason = yield from self.begin()
            cap = ""
            if reason is None:
                ending = yield from self.improve(EarlyStop(self.setup.caps))
                if isinstance(ending, Reason):
                    reason = ending
                else:
                    cap = ending
                    reason = None if self.num_done or len(self.rivals) > 1 else Reason.TOO_SOON
            if reason is None:
                judgement = yield from self.judge(
                    self.optimiser.correction, self.rivals, self._reserve
                )
                result = self.result_of(judgement, cap)
            else:
                result = self.unjudged(reason, cap)
            if review:
                self._rest_on(result)
                result = yield from review(result)
        except Exception:
            self._keep_best_so_far()
            raise
        return (yield from self.finish(result))

    def begin(self) -> MsgGenerator[Reason | None]:
        """Read what the run begins with, and check the rig. Returns any reason not to go on."""
        references = self.references
        yield from self._streams.emit_setup(self.setup)
        readings = yield from references.begin(self.rivals[UNCORRECTED])
        self._first_signals[UNCORRECTED] = references.mean_signal(readings)
        yield from self._reader.steering.hold_for(readings)
        if self.setup.history and self.rig.laser and not self.setup.caps.max_signal:
            self._power_share = min(self.rig.laser.home / self._reader.dosimeter.setting, 1)
        yield from self._sensors.begin(readings)
        if not self._sensors.panel_transmission:
            return Reason.PANEL
        if START in self.rivals:
            # What the optimiser makes of a start may have fewer modes.
            first = self.setup.optimiser(1).correction
            readings = yield from references.read("start", [first] * FIRST_READS)
            self._first_signals[START] = references.mean_signal(readings)
            yield from self._reader.steering.hold(readings)
        if not self.setup.history:
            self.optimiser = self.setup.optimiser(references.normaliser.mean_signal(readings))
        return None

    def restart(self, start: Wavefront, initial_signal: float) -> MsgGenerator[None]:
        """Begin the optimiser anew, from a `start` that gives `initial_signal`."""
        self.optimiser = replace(self.setup, start=start).optimiser(initial_signal)
        yield from self._streams.emit_restart(self.num_done, start, initial_signal)

    def improve(self, early_stop: EarlyStop) -> MsgGenerator[str]:
        """Measure modes to the end, or else return the cap or the `Reason` that ended them."""
        ending = yield from self._measure_modes(early_stop)
        self._reader.steering.stop_ahead()
        return ending

    def _measure_modes(self, early_stop: EarlyStop) -> MsgGenerator[str]:
        reader = self._reader
        searching: list[float] | None = [] if self._in_doubt_of_light() else None
        while probe := self.optimiser.ask():
            reads = len(probe.steps) + self.rig.frames_ahead
            if cap := early_stop.reason(probe.iteration, self._dose_after(reads), reader.elapsed):
                return cap
            yield from self._look_ahead(probe, early_stop)
            dose_before = self.dose
            readings = yield from reader.measure(probe.steps, dim=probe.off_target)
            normaliser = self.references.mode_normaliser
            signals = list(map(normaliser.signal, readings))
            drift = reader.dosimeter.photodiode_gain**normaliser.nonlinearity
            excitation = normaliser.mean_excitation(readings) / drift
            if not reader.dosimeter.measures_power:
                excitation = (self.dose - dose_before) / len(readings)
            measurement = self.optimiser.tell(signals, excitation)
            self.num_done += 1
            early_stop.note(probe.iteration, signals)
            self._recent.append(sum(signals) / len(signals))
            totals = self.num_done, self._recent[-1], self.dose, reader.elapsed
            self.rig.record(self._streams.measurement_rows(probe, readings, measurement, *totals))
            if searching is not None:
                searching += signals
                if self._shows_light(Mean.of(searching)):
                    searching = None
                elif len(searching) > _SEARCHING_READS:
                    break
            # The checks below read the brightest frame again and again.
            yield from reader.steering.keep_below_limit(readings)
            yield from self._sensors.watch(readings, probe.steps[int(np.argmax(signals))])
            if not self._sensors.panel_transmission:
                return Reason.PANEL
            # Only a photodiode that works, or none at all, gives the signals their scale.
            may_dim = reader.dosimeter.measures_power or not self.rig.photodiode
            yield from reader.steering.hold(readings, self.optimiser.excitation if may_dim else 1)
        return "" if searching is None else Reason.DARK

    def _dose_after(self, num_reads: int) -> float:
        """That of the run, if it ends with its verdict after so many more reads."""
        kept_back = self.closing_dose + self._reserve
        return self.dose + num_reads * self._reader.dosimeter.latest + kept_back

    def _look_ahead(self, probe: Probe, early_stop: EarlyStop) -> MsgGenerator[None]:
        """Name the frames that are known to come, unless the laser may have to move in between."""
        upcoming = self.optimiser.upcoming()
        if len(upcoming) < 2:
            return
        steering = self._reader.steering
        if steering.may_read_ahead(len(upcoming)):
            steps = [step for each in upcoming for step in each.steps]
            # A panel may play them all at once, so all must fit under the cap.
            if early_stop.allows(self._dose_after(len(steps))):
                self.rig.anticipate(steps)
            return
        # Several modes have joined the correction at once, so the last reads are no guide.
        scout = reference_of(probe.steps[0]).dimmed(_SCOUT)
        (reading,) = yield from self.references.read("scout", [scout], [scout])
        light = self.rig.pmt.main.light(reading) / _SCOUT**self.references.nonlinearity
        yield from steering.expect(_BRIGHTEST_STEP * light)

    def judge(
        self, correction: Wavefront, rivals: Mapping[str, Wavefront], reserve: float = 0
    ) -> MsgGenerator[Judgement]:
        """Hold `correction` against `rivals`, and leave a dose of `reserve` unspent."""
        max_dose = (self.setup.caps.max_dose or math.inf) - reserve
        return self._closing.judge(correction, rivals, max_dose)

    def result_of(self, judgement: Judgement, cap: str) -> Correction:
        """The correction with its outcome, for a run that this `cap` has ended or none."""
        outcome = self._closing.outcome(judgement)
        offsets = self.references.offset_check.offsets
        if outcome.reason == Reason.DARK and not offsets.is_proven:
            outcome = replace(outcome, verdict="no gain", reason=Reason.UNRESPONSIVE.value)
        return self.setup.result(judgement.correction, self._worded(outcome, cap))

    def unjudged(self, reason: Reason, cap: str = "") -> Correction:
        """The result of a run that keeps no correction of its own, without a comparison."""
        first = self._first_signals[UNCORRECTED]
        if reason == Reason.DARK and self._reads_below(first):
            outcome = Outcome("no light", "", reason=Reason.INVERTED.value)
        else:
            outcome = Outcome(reason.verdict, "", reason=reason.value)
        if reason != Reason.DARK:
            outcome = replace(outcome, signal_before=first.value)
        outcome = self._worded(replace(outcome, shown=self.shown), cap)
        return self.setup.result(self.optimiser.correction, outcome)

    def _worded(self, outcome: Outcome, cap: str) -> Outcome:
        offsets = self.references.offset_check.offsets
        order = self.references.nonlinearity
        comparison = self._closing.under_way
        is_confirmed = comparison is not None and comparison.confirms_order
        if (shown := self._within_power(outcome.shown)) != outcome.shown:
            outcome = replace(outcome, shown=shown, verdict="no gain", reason=Reason.PANEL.value)
        outcome = replace(
            outcome,
            power_measured=self._reader.dosimeter.measures_power,
            ended_early=cap,
            stopped="" if cap else str(self.optimiser.stop_reason),
            nonlinearity=offsets.order,
            dose=self.dose,
        )
        circumstances = wording.Circumstances(
            offsets,
            order,
            self.setup.settings.strategy,
            self._first_signals[UNCORRECTED],
            has_photodiode=self.rig.photodiode is not None,
            photodiode_gain=self._sensors.photodiode_gain,
            pmt_compresses=self._sensors.pmt_compresses,
            order_is_wrong=offsets.contradicts(order) and not is_confirmed,
            can_dim=self._reader.steering.can_steer,
            power_share=self._power_share,
            num_rejected=self._reader.num_rejected,
        )
        return replace(outcome, message=wording.message(outcome, circumstances))

    def _within_power(self, shown: str) -> str:
        """The name `shown`, or the beam without its base if the panel passes too much of that."""
        floods = WITHOUT_BASE in self.rivals and self._sensors.base_power > _UNMATCHED
        return WITHOUT_BASE if floods and shown != CORRECTION else shown

    def finish(self, result: Correction) -> MsgGenerator[Correction]:
        """Show what the `result` has kept, and store it."""
        assert result.outcome is not None
        self._rest_on(result)
        yield from move(self.rig.slm, self.rig.resting)
        is_clean = result.outcome.verdict == "corrected" and "\n" not in result.outcome.message
        logger.log(logging.INFO if is_clean else logging.WARNING, "%s", result.outcome.message)
        yield from self.rig.catch_up()
        yield from self._streams.emit_result(result, result.outcome)
        return result

    def _rest_on(self, result: Correction) -> None:
        assert result.outcome is not None
        self.shown = result.outcome.shown
        self.rig.resting = result.instead or result.on(result.base)

    def record_fault(self, fault: Exception) -> MsgGenerator[None]:
        """Store what is on the SLM if that is a correction, or else the optimiser's."""
        if self._streams.awaits_result:
            kept = self.shown == CORRECTION
            correction = self.rig.resting if kept else self.optimiser.correction
            shown = UNKNOWN if self.rig.slm_failed else self.shown
            message = wording.unfinished(shown, describe_fault(fault))
            reason = Reason.FAULT
            outcome = Outcome(reason.verdict, message, shown=shown, reason=reason.value)
            yield from self.rig.catch_up()
            yield from self._streams.emit_result(correction, replace(outcome, dose=self.dose))

    def _keep_best_so_far(self) -> None:
        """After a fault there are no more reads, so those that there are must do."""
        first = self._first_signals
        comparison = self._closing.under_way
        found = self.optimiser.correction
        matched = comparison.wavefronts[CORRECTION] if comparison else None
        if comparison and comparison.num_rounds >= LEAST_ROUNDS:
            self.shown = decide(comparison).shown
        elif self.shown in first:
            if first[UNCORRECTED].value - 2 * first[UNCORRECTED].error > first[self.shown].value:
                self.shown = UNCORRECTED
            if self._steps_beat(first[self.shown]) and self._sensors.excess(found) <= _UNMATCHED:
                self.shown = CORRECTION
        self.shown = self._within_power(self.shown)
        correction = matched or self._sensors.at_safe_power(found)
        self.rig.resting = self.rivals.get(self.shown, correction)

    def _steps_beat(self, began: Mean) -> bool:
        """Whether the latest phase steps, which give less than their reference, prove a gain."""
        recent = list(self._recent)
        if len(recent) < 3:
            return False
        order = self.references.offset_check.offsets.highest_order(self.references.nonlinearity)
        correction = self.optimiser.correction
        unearned = hot_spot_gain(correction, order)
        if not self._reader.dosimeter.measures_power:
            rise = pupil_power_range(correction)[1] * self._reader.dosimeter.panel_rise
            unearned *= max(rise, 1) ** order
        # The more of its own widths the focus has moved, the brighter a place it may have found.
        shift = focus_shift(correction.without(self.setup.base))
        unearned *= max(math.hypot(*shift) / RADIANS_A_CYCLE, 1)
        steps = Mean.of(recent)
        # The last few tell of a sudden collapse.
        least = min(steps.value - 2 * steps.error, sum(recent[-3:]) / 3) / unearned
        return bool(least > _UNCONTROLLED * max(began.value + 2 * began.error, 0))

    def _in_doubt_of_light(self) -> bool:
        """Darkness that no photodiode saw proves nothing: the detector may be a stand-in."""
        offsets = self.references.offset_check.offsets
        first_signals = self._first_signals.values()
        if self.num_done or offsets.responds or any(map(self._shows_light, first_signals)):
            return False
        before = self._first_signals[UNCORRECTED]
        above_dark_level = before.value + offsets.pmt_offset - self.rig.pmt.configured.dark_level
        return offsets.confirmed or not self._shows_light(before._replace(value=above_dark_level))

    def _reads_below(self, signal: Mean) -> bool:
        """Whether the PMT read clearly less than a dark level that could not be checked."""
        unchecked = self.references.offset_check.offsets.darkness == NONE
        return unchecked and self._shows_light(signal._replace(value=-signal.value))

    def _shows_light(self, signal: Mean) -> bool:
        offset_error = self.references.offset_check.offsets.pmt_offset_error
        return signal.value > 3 * math.hypot(signal.error, offset_error)
