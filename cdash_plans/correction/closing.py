"""The reads with which a correction ends: at the uncorrected beam's power, against its rivals."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from bluesky.utils import MsgGenerator

from ..acquisition.offsets import HALF
from ..algorithm import Wavefront
from ..algorithm.aperture import open_share, pupil_power_range
from ..algorithm.focus import Objective, Place, focus_shift
from ..geometry import iris_radius
from .columns import CLOSING_READS
from .comparison import LEAST_ROUNDS, READS_A_TURN, Comparison
from .references import References
from .result import Outcome, Reason
from .rivals import CORRECTION, HALF_POWER, MOVES, START, UNCORRECTED, controls, places_of
from .sensors import Sensors
from .verdict import Decision, best_move, decide, is_settled

_MOST_ROUNDS = 24
_ROUNDS_A_LOOK = 2
# The reads that set the correction's power and check the two detectors, on a sound rig.
_PREPARING_READS = 18
_STEERING_READS = 2


class Judgement(NamedTuple):
    """A correction at the power at which it was read, and what the reads say of it."""

    correction: Wavefront
    comparison: Comparison
    decision: Decision
    place: Place


def least_reads(num_rivals: int) -> int:
    """The reads that a verdict takes at least. They count towards `max_dose`."""
    return _PREPARING_READS + LEAST_ROUNDS * READS_A_TURN * (num_rivals + 4)


class Closing:
    """Judges corrections for one run.

    Attributes
    ----------
    under_way
        The latest comparison, with the correction that it is about, even if it did not finish.
    """

    def __init__(self, references: References, sensors: Sensors, uncorrected: Wavefront) -> None:
        self._references = references
        self._sensors = sensors
        self._uncorrected = uncorrected
        configuration = references.rig.slm_configuration
        self._objective = Objective.of(configuration)
        self._iris_radius = iris_radius(configuration)
        self.under_way: Comparison | None = None

    def judge(
        self, correction: Wavefront, rivals: Mapping[str, Wavefront], max_dose: float
    ) -> MsgGenerator[Judgement]:
        """Read all in turns until the verdict is clear, or the run's dose would pass `max_dose`."""
        references = self._references
        places = places_of(correction, self._uncorrected, self._objective)
        correction, pupil_power = yield from self._prepare(correction)
        others = controls(correction, self._uncorrected, places, self._objective, self._iris_radius)
        # What has been taken off the correction beyond its shape is the panel's error.
        allowance = min(pupil_power_range(correction)[1], 1)
        others |= {name: others[name].dimmed(allowance) for name in MOVES if name in others}
        offset = yield from references.offset_check.read_again()
        wavefronts = {**rivals, CORRECTION: correction, **others}
        if self._sensors.frames_set_the_power:
            wavefronts[HALF_POWER] = correction.dimmed(HALF)
        dosimeter = references.reader.dosimeter
        order = references.offset_check.offsets.highest_order(references.nonlinearity)
        comparison = Comparison(
            wavefronts, references.normaliser, offset, pupil_power, dosimeter.measures_power, order
        )
        self.under_way = comparison
        max_dose -= references.offset_check.dose_again
        dose_before = dosimeter.dose
        while comparison.num_rounds < _MOST_ROUNDS:
            names = comparison.next_round()
            labels = [CLOSING_READS.get(name, name) for name in names]
            targets = [wavefronts[name] for name in names]
            # Whatever is not the correction may be all but dark beside it.
            dim = [each for each in wavefronts.values() if each is not correction]
            comparison.add_round(names, (yield from references.read(labels, targets, dim)))
            rounds = comparison.num_rounds
            is_spent = dosimeter.dose + (dosimeter.dose - dose_before) / rounds > max_dose
            has_enough = rounds >= LEAST_ROUNDS and rounds % _ROUNDS_A_LOOK == 0
            if (is_spent and rounds > 1) or (has_enough and is_settled(comparison)):
                break
        comparison.add_offset((yield from references.offset_check.read_again()))
        decision = decide(comparison)
        place = focus_shift(correction.without(self._uncorrected.base))
        if decision.reason == Reason.MOVED:  # That gain is reported at the place that gave it.
            place = places.get(best_move(comparison) or "", place)
        return Judgement(correction, comparison, decision, place)

    def outcome(self, judgement: Judgement) -> Outcome:
        """The figures of a `judgement`. Its message is still to be written."""
        comparison = judgement.comparison
        enhancement, error = comparison.figure(UNCORRECTED)
        has_start = START in comparison.wavefronts
        z, y, x = self._objective.distance(judgement.place)
        outcome = Outcome(
            judgement.decision.reason.verdict,
            "",
            signal_before=comparison.signal(UNCORRECTED).value,
            signal_after=comparison.signal(CORRECTION).value,
            enhancement=enhancement,
            enhancement_error=error,
            shown=judgement.decision.shown,
            gain_over_start=comparison.figure(START)[0] if has_start else math.nan,
            gain_over_moved=comparison.figure(best_move(comparison) or UNCORRECTED)[0],
            reason=judgement.decision.reason.value,
            open_share=open_share(judgement.correction),
            pupil_power=comparison.pupil_power,
        )
        return replace(outcome, shift_z=z, shift_y=y, shift_x=x, shift_unit=self._objective.unit)

    def _prepare(self, correction: Wavefront) -> MsgGenerator[tuple[Wavefront, float]]:
        """Let the frame hold the pupil power, and bring the laser back as far as is allowed."""
        references = self._references
        yield from self._sensors.check_photodiode()
        correction, pupil_power = yield from self._sensors.matched(correction)
        readings = yield from references.read("steering", [correction] * _STEERING_READS)
        yield from references.reader.steering.hold_for(readings)
        yield from self._sensors.check_pmt(correction)
        return correction, pupil_power
