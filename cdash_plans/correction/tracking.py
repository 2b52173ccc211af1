"""The plan that keeps a correction alive while the sample changes.

The queue server reads its signature: no string annotations, and defaults that are literals.
"""

import math
import time
from dataclasses import asdict, dataclass, replace
from typing import Any, get_type_hints

from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.messages import wait
from ..acquisition.rig import Rig, connect_rig
from ..acquisition.runs import record_run
from ..acquisition.streams import Stream
from ..checks import MAX_ITERATIONS, real_number, whole_number
from .columns import CheckRow
from .loop import CorrectionLoop
from .result import Correction, as_wavefront, message_of
from .setup import Setup

_READS_A_CHECK = 10


def track_correction(
    pmt: Readable,
    slm: Movable,
    start: Any,
    *,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    duration: float = 60.0,
    num_checks: int | None = None,
    interval: float = 1.0,
    tolerance: float = 0.1,
    num_modes: int | None = None,
    num_steps: int = 3,
    test_fraction: float = 0.2,
    nonlinearity: float = 2,
    base: Any = None,
    acquisition: str = "auto",
    max_signal: float | None = None,
    max_dose: float | None = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Correction]:
    """Watch the signal, and refresh the correction by a pass of C-DASH whenever it has fallen.

    The latest correction is left on the SLM and returned. The run replays like one of `cdash`.

    Parameters
    ----------
    pmt, slm, photodiode, laser
        As for `cdash`. With a laser, the sample is in the dark between checks.
    start
        The correction to keep, from a plan or load_correction, or its to_dict().
    duration
        Seconds after which to end.
    num_checks
        End sooner, after this many checks of the signal.
    interval
        Seconds between checks while the signal holds.
    tolerance
        The fraction by which the signal may fall. Passes go on while each gains more than this.
    num_modes
        By default as many as `start` has.
    num_steps, test_fraction, nonlinearity, base, acquisition, max_signal, max_dose
        As for `cdash`.
    pmt_field, photodiode_field
        The field to use, of a detector that has several.
    md
        Metadata for the run.
    """
    arguments = dict(locals())
    schedule = _Schedule(
        real_number("duration", duration, above=0),
        None if num_checks is None else whole_number("num_checks", num_checks, 1),
        real_number("interval", interval, at_least=0),
        real_number("tolerance", tolerance, at_least=0, below=1),
    )
    num_modes = as_wavefront("start", start).weights.size if num_modes is None else num_modes
    rig = yield from connect_rig(**arguments)
    setup = Setup.of(rig, {**arguments, "num_modes": num_modes, "num_iterations": MAX_ITERATIONS})
    loop = CorrectionLoop(rig, setup)
    yield from loop.check_slm()
    plan = rig.lit(_Tracker(rig, loop, schedule).track(), loop.record_fault)
    plan_args = setup.plan_args | asdict(schedule)
    return (yield from record_run(rig, plan, "track_correction", plan_args, md, message_of))


@dataclass(frozen=True)
class _Schedule:
    duration: float
    num_checks: int | None
    interval: float
    tolerance: float


class _Tracker:
    """A correction that rests between its iterations. C-DASH forgets each mode's old weight."""

    def __init__(self, rig: Rig, loop: CorrectionLoop, schedule: _Schedule) -> None:
        self._rig, self._loop, self._schedule = rig, loop, schedule
        self._checks = Stream("checks", CheckRow, hinted=["signal"])
        self._excitation = 1.0
        self._began = self._latest = math.nan

    def track(self) -> MsgGenerator[Correction]:
        self._began = time.monotonic()
        yield from self._loop.begin()
        tolerance, num_passes = self._schedule.tolerance, 0
        # The start may have decayed already, so only a pass can tell what there is to hold.
        held, stale = (yield from self._check(False)), True
        while not self._is_over():
            if stale:
                yield from self._refresh()
                num_passes += 1
                before, held = self._latest, (yield from self._check(True))
                stale = held > (1 + tolerance) * before
            else:
                yield from self._rest()
                stale = (yield from self._check(False)) < (1 - tolerance) * held
        # By now the uncorrected signal of the start says nothing about the sample.
        self._loop.reader.lowered = True
        outcome = yield from self._loop.judge([])
        note = f"It was refreshed at {num_passes} of {self._checks.num_rows} checks."
        return (yield from self._loop.finish(replace(outcome, message=f"{outcome.message} {note}")))

    @property
    def _seconds(self) -> float:
        return time.monotonic() - self._began

    def _is_over(self) -> bool:
        schedule, max_dose = self._schedule, self._loop.setup.caps.max_dose or math.inf
        # What is still to come: a mode, a check, and the reads that judge the correction.
        reserve = (self._loop.setup.settings.num_steps + 4 * _READS_A_CHECK) * self._excitation
        return (
            self._seconds >= schedule.duration
            or self._checks.num_rows == schedule.num_checks
            or self._loop.dose + reserve > max_dose
            or self._loop.optimiser.num_done >= self._loop.optimiser.num_measurements
        )

    def _check(self, refreshed: bool) -> MsgGenerator[float]:
        readings = yield from self._loop.measure([self._rig.resting] * _READS_A_CHECK)
        self._latest = self._loop.normaliser.mean_signal(readings)
        values = self._checks.num_rows, int(refreshed), self._seconds, self._loop.dose, self._latest
        yield from self._checks.emit(dict(zip(get_type_hints(CheckRow), values, strict=True)))
        self._excitation = self._loop.normaliser.excitation(readings[-1])
        yield from self._loop.reader.hold_power(readings)
        return self._latest

    def _refresh(self) -> MsgGenerator[None]:
        for _mode in range(self._loop.setup.settings.num_modes):
            if self._is_over() or not (probe := self._loop.optimiser.ask()):
                return
            readings, _ = yield from self._loop.measure_mode(probe)
            yield from self._loop.reader.hold_power(readings)

    def _rest(self) -> MsgGenerator[None]:
        seconds = min(self._schedule.interval, self._schedule.duration - self._seconds)
        laser = self._rig.laser
        if seconds > 0:
            resting = wait(seconds)
            yield from laser.in_the_dark(resting) if laser and laser.adjustable else resting
