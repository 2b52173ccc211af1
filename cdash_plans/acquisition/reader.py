"""Readings that a correction can trust: one that is bad or paused is taken again."""

import time
from collections import deque
from collections.abc import Iterator, Sequence

from bluesky import Msg
from bluesky.utils import MsgGenerator

from .dose import Dosimeter
from .messages import move, wait
from .offsets import DARKEST
from .readings import Reading
from .rig import Rig
from .steering import Steering
from .streams import Stream
from .validation import ReadingValidator

# Seconds before each repeat of a bad read. A fault that outlasts them all is lasting.
_RETRY_DELAYS = (0, 0, 0, 0.01, 0.02, 0.05, 0.1, 0.3, 0.5)


class CorrectionError(RuntimeError):
    """The readings stayed unusable, so the run stopped."""


class _Interrupted(Exception):
    """A pause or a suspension came between the readings of one set."""


class CheckedReader:
    """Measures sets of targets for one correction.

    Bad reads go to the stream `prefix` + "rejected", and those that only test a suspicious one to
    `prefix` + "controls". Neither is stored if `prefix` is None.

    Attributes
    ----------
    dosimeter, steering
        The one counts every read, and the other moves the laser between sets.
    elapsed
        Seconds spent measuring, pauses left out.
    """

    def __init__(
        self,
        rig: Rig,
        nonlinearity: float,
        max_signal: float | None = None,
        prefix: str | None = "",
    ) -> None:
        self._rig = rig
        self._lowers_on_saturation = max_signal is not None
        columns = rig.columns(problem=str)
        self._rejected = None if prefix is None else Stream(f"{prefix}rejected", columns)
        self._controls = None if prefix is None else Stream(f"{prefix}controls", rig.columns())
        self._validator = ReadingValidator(rig, nonlinearity)
        self._truly_dim: deque[object] = deque(maxlen=2)
        self._known_dim: Sequence[object] = ()
        self.dosimeter = Dosimeter(rig, nonlinearity)
        self.steering = Steering(rig, self.dosimeter, nonlinearity, max_signal)
        self.elapsed = 0.0
        self.num_rejected = 0

    def measure(
        self, targets: Sequence[object], dim: Sequence[object] = ()
    ) -> MsgGenerator[list[Reading]]:
        """One good reading for each target, all taken without a pause in between.

        Those that are known to be `dim` are not read again for that.
        """
        self._known_dim = dim
        is_repeated = all(target is targets[0] for target in targets)
        while True:
            yield Msg("checkpoint")
            yield from self.steering.follow_user()
            began = time.perf_counter()
            readings: list[Reading] = []
            try:
                while rest := targets[len(readings) :]:
                    for target, first_try in zip(rest, (yield from self._read(rest)), strict=False):
                        readings.append((yield from self._make_good(target, first_try)))
                if self._validator.known_target is None and is_repeated:
                    yield from self._check_first_set(targets[0], readings)
            except _Interrupted:
                continue
            self.elapsed += time.perf_counter() - began
            # A frame that is a surprise itself could confirm no other.
            unusual = (*dim, *self._truly_dim)
            lit = [pair for pair in zip(targets, readings, strict=True) if pair[0] not in unusual]
            self._validator.remember(lit)
            return readings

    def _read(self, targets: Sequence[object]) -> MsgGenerator[Sequence[Reading]]:
        """Readings for the first of `targets`, and maybe for more."""
        readings = yield from self._rig.read_some(targets)
        self.steering.date(readings)
        self.dosimeter.count(targets, readings)
        if self.steering.was_interrupted:
            raise _Interrupted
        return readings

    def _make_good(self, target: object, reading: Reading) -> MsgGenerator[Reading]:
        """`reading` if it is good, and otherwise a repeat that is."""
        validator = self._validator
        delays = iter(_RETRY_DELAYS)
        while True:
            confirmed = None
            if not (problem := validator.fault(reading)):
                problem = validator.surprise(
                    reading, dim=target in (*self._known_dim, *self._truly_dim)
                )
                if problem and (confirmed := (yield from self._confirm(target))):
                    self._truly_dim.append(target)
                    reading = confirmed
                    problem = None
            if problem:
                yield from self._reject(reading, problem, next(delays, None))
                if self._lowers_on_saturation and self._rig.pmt.main.saturated(reading):
                    yield from self.steering.lower(0.5)
                (reading,) = yield from self._read([target])
            elif validator.stands_out(reading) and (
                other := (yield from self._refute_leap(target, reading, bool(confirmed), delays))
            ):
                reading = other
            else:
                return reading

    def _refute_leap(
        self, target: object, reading: Reading, surprises: bool, delays: Iterator[float]
    ) -> MsgGenerator[Reading | None]:
        """Read a frame that stood out twice more. Returns a repeat that refutes it, if any does.

        A frame that is known to give `surprises` gives them in the repeats too.
        """
        validator = self._validator
        for _ in range(2):
            (again,) = yield from self._read([target])
            if validator.fault(again) or (not surprises and validator.surprise(again)):
                return again
            if validator.stands_out(reading, against=again):
                pmt = self._rig.pmt
                problem = f"{pmt.device.name} read {reading[pmt.main.field]:g} once: a spike"
                yield from self._reject(reading, problem, next(delays, None))
                return again
            yield from self._note_control(again)
        validator.allow(reading)
        return None

    def _confirm(self, target: object) -> MsgGenerator[Reading | None]:
        """Read a known frame and then `target` again. Returns that, if its surprise is real."""
        validator = self._validator
        (control,) = yield from self._read([validator.known_target])
        yield from self._note_control(control)
        if validator.fault(control) or validator.surprise(control):
            return None
        (again,) = yield from self._read([target])
        is_repeated = not validator.fault(again) and validator.surprise(again, ease=3)
        return again if is_repeated else None

    def _note_control(self, reading: Reading) -> MsgGenerator[None]:
        if self._controls is not None:
            yield from self._controls.emit(reading)

    def _check_first_set(self, target: object, readings: list[Reading]) -> MsgGenerator[None]:
        self._validator.learn(target, readings)
        for index, reading in enumerate(readings):
            if problem := self._validator.surprise(reading):
                yield from self._reject(reading, problem, 0)
                (again,) = yield from self._read([target])
                readings[index] = yield from self._make_good(target, again)
            elif self._validator.stands_out(reading):
                readings[index] = yield from self._make_good(target, reading)

    def _reject(self, reading: Reading, problem: str, delay: float | None) -> MsgGenerator[None]:
        self.num_rejected += 1
        if self._rejected is not None:
            yield from self._rejected.emit(reading | {"problem": problem})
        if delay is None:
            raise CorrectionError(f"{problem} ({len(_RETRY_DELAYS) + 1} tries in a row)")
        rig = self._rig
        waiting = wait(delay)
        if delay and rig.pmt.main.saturated(reading):
            self.steering.stop_ahead()
            if rig.laser and rig.laser.adjustable:
                waiting = rig.laser.in_the_dark(waiting)
            else:
                yield from move(rig.slm, rig.resting.dimmed(DARKEST))
        yield from waiting
