"""The plan that keeps a correction alive while the sample changes.

The queue server reads its signature: no string annotations, and defaults that are literals.
"""

import math
import time
from dataclasses import asdict, dataclass
from typing import Any

from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.messages import wait
from ..acquisition.noise import Mean
from ..acquisition.preview import previewable
from ..acquisition.rig import connect_rig
from ..acquisition.runs import record_run
from ..acquisition.streams import Stream
from ..algorithm import Wavefront, Zernike
from ..checks import real_number, whole_number
from .columns import CheckRow
from .given import Options, as_wavefront
from .loop import CorrectionLoop
from .result import Correction, Reason, message_of
from .rivals import CORRECTION, START, UNCORRECTED
from .setup import Caps
from .stopping import EarlyStop

_READS_A_CHECK = 10


@previewable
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
    strategy: str = "auto",
    base: Any = None,
    acquisition: str = "auto",
    lookahead: int | None = None,
    max_signal: float | None = None,
    max_dose: float | None = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Correction]:
    """Watch the signal, and refresh the correction by a pass of C-DASH whenever it has fallen.

    A refresh is kept only if it measures better. The last that was kept is returned, and the run
    replays like one of `cdash`.

    Parameters
    ----------
    pmt, slm, photodiode, laser
        As for `cdash`. With a laser, the sample is in the dark between checks.
    start
        The correction to keep, from a plan or load_correction, or its to_dict(). One that no run
        has measured gets a first pass, if max_dose leaves room for one.
    duration
        Seconds after which to end.
    num_checks
        End sooner, after this many checks of the signal.
    interval
        Seconds between checks while the signal holds.
    tolerance
        The fraction by which the signal may fall. Passes go on while each gains more than this.
    num_modes
        By default as many as `start` has, or for "auto" as many as pay.
    num_steps, test_fraction, nonlinearity, strategy, base
        As for `cdash`.
    acquisition, lookahead, max_signal, max_dose
        As for `cdash`.
    pmt_field, photodiode_field
        The field to use, of a detector that has several.
    md
        Metadata for the run.
    """
    schedule = _Schedule(
        real_number("duration", duration, above=0),
        None if num_checks is None else whole_number("num_checks", num_checks, 1),
        real_number("interval", interval, at_least=0),
        real_number("tolerance", tolerance, at_least=0, below=1),
    )
    own_modes = max(as_wavefront("start", start).weights.size, 2)
    num_modes = own_modes if num_modes is None and strategy != "auto" else num_modes
    rig = yield from connect_rig(
        pmt, slm, photodiode, laser, pmt_field, photodiode_field, acquisition
    )
    setup = Options(
        strategy=strategy,
        num_modes=num_modes,
        num_iterations=1,
        num_steps=num_steps,
        test_fraction=test_fraction,
        nonlinearity=nonlinearity,
        lookahead=lookahead,
        start=start,
        base=base,
        max_signal=max_signal,
        max_dose=max_dose,
    ).setup(rig)
    loop = CorrectionLoop(rig, setup)
    yield from loop.check_slm()
    plan = rig.lit(_Tracker(loop, schedule).track(), loop.record_fault)
    plan_args = setup.plan_args | asdict(schedule)
    return (yield from record_run(rig, plan, "track_correction", plan_args, md, message_of))


@dataclass(frozen=True)
class _Schedule:
    duration: float
    num_checks: int | None
    interval: float
    tolerance: float


class _Tracker:
    """Holds a correction as the rig's `resting`, and tries to better it when it fades."""

    def __init__(self, loop: CorrectionLoop, schedule: _Schedule) -> None:
        self._loop = loop
        self._rig = loop.rig
        self._reader = loop.references.reader
        self._schedule = schedule
        self._checks = Stream("checks", CheckRow, hinted=["signal"])
        self._early_stop = EarlyStop(loop.setup.caps)
        self._began = math.nan
        self._num_kept = 0
        loop.shown = CORRECTION

    def track(self) -> MsgGenerator[Correction]:
        loop = self._loop
        tolerance = self._schedule.tolerance
        self._began = time.monotonic()
        if reason := (yield from loop.begin()):
            loop.shown = START
            return (yield from loop.finish(loop.unjudged(reason)))
        held = latest = yield from self._check()
        stale = yield from self._start_has_faded()
        while not self._is_over():
            if stale:
                gain = yield from self._refresh(latest.value)
                held = latest = yield from self._check(refreshed=True, kept=gain > 1)
                stale = gain > 1 + tolerance
            else:
                yield from self._rest()
                latest = yield from self._check()
                if stale := self._has_fallen(latest, held):
                    # A second, longer look, since a pulse takes the signal down for a moment.
                    latest = yield from self._read(3 * _READS_A_CHECK)
                    stale = self._has_fallen(latest, held)
        cap = "" if self._is_through() else "max_dose"
        correction = self._rig.resting
        rivals = {
            name: each for name, each in loop.rivals.items() if self._num_kept or name != START
        }
        judgement = yield from loop.judge(correction, rivals)
        return (yield from loop.finish(loop.result_of(judgement, cap)))

    def _start_has_faded(self) -> MsgGenerator[bool]:
        """Whether the start has lost some of the enhancement that its own run measured, if any."""
        loop = self._loop
        start = loop.setup.start
        recorded = start.outcome if isinstance(start, Correction) else None
        if recorded is None or recorded.verdict != "corrected" or self._is_over():
            return True
        uncorrected = {UNCORRECTED: loop.rivals[UNCORRECTED]}
        judgement = yield from loop.judge(self._rig.resting, uncorrected, self._reserve)
        now = judgement.comparison.gain(CORRECTION, UNCORRECTED)
        error = math.hypot(now.error, recorded.enhancement_error)
        return not now.value + 2 * error >= (1 - self._schedule.tolerance) * recorded.enhancement

    def _has_fallen(self, signal: Mean, held: Mean) -> bool:
        error = math.hypot(signal.error, held.error)
        return signal.value + 2 * error < (1 - self._schedule.tolerance) * held.value

    def _refresh(self, signal: float) -> MsgGenerator[float]:
        """Make one pass. Returns its gain if it is kept, and otherwise 1."""
        loop = self._loop
        held = self._rig.resting
        yield from loop.restart(held, signal)
        max_dose = loop.setup.caps.max_dose
        caps = Caps(
            max_dose=max_dose and max_dose - self._reserve,
            max_time=self._reader.elapsed + max(self._schedule.duration - self._seconds, 1e-9),
        )
        ending = yield from loop.improve(EarlyStop(caps))
        if isinstance(ending, Reason) or not loop.optimiser.num_done:
            return 1.0
        refreshed = _with_one_zernike(loop.optimiser.correction, len(loop.rivals[START].base))
        judgement = yield from loop.judge(refreshed, {START: held}, self._reserve)
        if judgement.decision.shown != CORRECTION:
            return 1.0
        self._num_kept += 1
        self._rig.resting = judgement.correction
        gain = judgement.comparison.gain(CORRECTION, START).value
        return math.inf if math.isnan(gain) else gain

    @property
    def _seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def _reserve(self) -> float:
        """The dose of a check and of the reads that judge the correction."""
        return self._loop.closing_dose + _READS_A_CHECK * self._reader.dosimeter.latest

    def _is_over(self) -> bool:
        # Room for a second look or a comparison, and for the end.
        needed = self._loop.dose + 2.5 * self._reserve
        return self._is_through() or not self._early_stop.allows(needed)

    def _is_through(self) -> bool:
        schedule = self._schedule
        return self._seconds >= schedule.duration or self._checks.num_rows == schedule.num_checks

    def _read(self, count: int) -> MsgGenerator[Mean]:
        references = self._loop.references
        readings = yield from references.read("check", [self._rig.resting] * count)
        yield from self._reader.steering.hold_for(readings)
        return references.mean_signal(readings)

    def _check(self, refreshed: bool = False, kept: bool = False) -> MsgGenerator[Mean]:
        signal = yield from self._read(_READS_A_CHECK)
        row = CheckRow(
            check=self._checks.num_rows,
            refreshed=int(refreshed),
            kept=int(kept),
            seconds=self._seconds,
            dose=self._loop.dose,
            signal=signal.value,
        )
        yield from self._checks.emit(row)
        return signal

    def _rest(self) -> MsgGenerator[None]:
        seconds = min(self._schedule.interval, self._schedule.duration - self._seconds)
        laser = self._rig.laser
        if seconds > 0:
            resting = wait(seconds)
            yield from laser.in_the_dark(resting) if laser and laser.adjustable else resting


def _with_one_zernike(correction: Wavefront, given: int) -> Wavefront:
    """Add up the factors that refreshes put on the `given` ones, so that the base does not grow."""
    added = [factor for factor in correction.base[given:] if isinstance(factor, Zernike)]
    if len(added) < 2:
        return correction
    return correction.on((*correction.base[:given], sum(added[1:], added[0])))
