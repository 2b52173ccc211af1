"""Readings that a correction can trust, at a pupil power that is held."""

import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from statistics import fmean

from bluesky import Msg
from bluesky.utils import MsgGenerator

from ..clock import timestamp
from .growth import SignalGrowth
from .messages import move, wait
from .offsets import DARKEST
from .readings import LASER_POWER, Reading
from .rig import Rig
from .streams import Stream
from .validation import OVERLOAD, ReadingValidator

# Seconds before each repeat of a bad read. A fault that outlasts them all is lasting.
_RETRY_DELAYS = (0, 0, 0, 0.01, 0.02, 0.05, 0.1, 0.3, 0.5)
# Errors in the pupil power below this are left to the normalisation, to spare the attenuator.
_DEADBAND = 0.02
_LARGEST_RAISE = 1.2
# After a larger move, reads from before and after it would pass for a surge, a dropout or a spike.
_LARGEST_UNSEEN_MOVE = 1 / 0.7
# The share of `max_signal` to which a signal above it is brought.
_HEADROOM = 0.8
# A photodiode that reads more than this times its level has more likely failed than the laser.
_BELIEVED_SURGE = 10


class CorrectionError(RuntimeError):
    """The readings stayed unusable, so the run stopped."""


class _Interrupted(Exception):
    """A pause or a suspension came between the readings of one set."""


class CheckedReader:
    """Measures sets of targets for one correction, and steers the laser between sets.

    Bad reads go to the stream `prefix` + "rejected", and those that only test a suspicious one to
    `prefix` + "controls". Neither is stored if `prefix` is None.

    Attributes
    ----------
    excitation
        The share of the full power, raised to the nonlinearity, that the laser is steered to.
    dose
        The sum over all reads of the monitor's light, raised to the nonlinearity.
    shaping
        A factor on the dose of the reads to come, for light that the monitor cannot see.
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
        if max_signal is not None and not (rig.laser and rig.laser.adjustable):
            raise ValueError("max_signal needs a laser that has been set to a power above zero")
        self._rig, self._nonlinearity, self._max_signal = rig, nonlinearity, max_signal
        columns = rig.columns(problem=str)
        self._rejected = None if prefix is None else Stream(f"{prefix}rejected", columns)
        self._controls = None if prefix is None else Stream(f"{prefix}controls", rig.columns())
        self._wanted_level = self._expected_level = math.nan
        self._validator = ReadingValidator(rig)
        self._growth = None if max_signal is None else SignalGrowth(max_signal)
        # Counts down the reads that were under way as the laser last moved.
        self._num_stale = -1
        self._power_before, self._moved_at = math.nan, -math.inf
        # The setting that gives the wanted level with the uncorrected beam.
        self._full_power = math.nan
        self._truly_dim: deque[object] = deque(maxlen=2)
        self._interruptions = rig.interruptions.count
        self._frames_lost = rig.frames_lost
        self.excitation = self.shaping = 1.0
        self.dose = self.elapsed = 0.0
        self.num_rejected = 0

    def measure(
        self, targets: Sequence[object], dim: Sequence[object] = ()
    ) -> MsgGenerator[list[Reading]]:
        """One good reading for each target, all from one stretch without a pause.

        Up to two of them may be known to be `dim`, and are then not read again for that.
        """
        self._truly_dim.extend(dim)
        rig, is_repeated = self._rig, all(target is targets[0] for target in targets)
        if rig.laser and math.isnan(self._full_power):
            self._full_power = rig.laser.home
        while True:
            yield Msg("checkpoint")
            yield from self._follow_user()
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
            break
        reading, target = max(
            zip(readings, targets, strict=True), key=lambda pair: rig.pmt.main.light(pair[0])
        )
        self._validator.remember(target, reading)
        if rig.photodiode:
            self._expected_level = rig.photodiode.main.mean_light(readings)
        elif rig.laser:
            self._expected_level = rig.laser.power
        if math.isnan(self._wanted_level):
            self._wanted_level = self._expected_level
        if self._growth and self._excitation_now > 0:
            self._growth.note(rig.pmt.main.light(reading), self._excitation_now)
        self._count_lost_frames()
        if is_repeated:
            self._keep_home_below_max_signal(readings)
        return readings

    def _keep_home_below_max_signal(self, readings: Sequence[Reading]) -> None:
        """A wavefront that is read repeatedly may stay on the SLM when the laser goes home."""
        laser, order = self._rig.laser, self._nonlinearity
        if self._max_signal is None or not (laser and laser.adjustable):
            return
        at_home = fmean(
            self._rig.pmt.main.light(reading) * (laser.home / reading[LASER_POWER]) ** order
            for reading in readings
        )
        if at_home > self._max_signal:
            laser.lower_home(laser.home * (_HEADROOM * self._max_signal / at_home) ** (1 / order))

    @property
    def undimmed_dose(self) -> float:
        """That of one read once the laser is steered back to the full power, or 0 without one."""
        if not (self._rig.laser and self._rig.laser.adjustable):
            return 0.0
        return float(self.shaping * self._wanted_level**self._nonlinearity)

    @property
    def _excitation_now(self) -> float:
        return float(max(self._expected_level, 0) ** self._nonlinearity)

    def may_read_ahead(self, num_sets: int) -> bool:
        """Whether `max_signal` would hold for that many sets, without steering in between."""
        return not self._growth or self._growth.allows(num_sets, self._excitation_now)

    def stop_ahead(self) -> None:
        """Give up the frames that are read ahead."""
        self._rig.stop_ahead()
        self._count_lost_frames()
        self._num_stale = -1

    def _count_lost_frames(self) -> None:
        """They count as a dose at the latest power, as soon as there is one."""
        level = self._expected_level if self._rig.monitor else 1.0
        if (lost := self._rig.frames_lost - self._frames_lost) and not math.isnan(level):
            self.dose += lost * self.shaping * level**self._nonlinearity
            self._frames_lost += lost

    def count_dose(self, readings: Sequence[Reading]) -> None:
        monitor, most = self._rig.monitor, _BELIEVED_SURGE * self._expected_level
        for reading in readings:
            light = monitor.light(reading) if monitor else 1.0
            if 0 < light < OVERLOAD:
                self.dose += self.shaping * (most if light > most else light) ** self._nonlinearity

    def hold_power(
        self, readings: Sequence[Reading], excitation: float = 1.0
    ) -> MsgGenerator[bool]:
        """Steer the laser to `excitation` by the latest `readings`, and say whether it moved."""
        laser = self._rig.laser
        if not (laser and laser.adjustable):
            return False
        if (yield from self._follow_user()):
            return True  # The readings are out of date.
        if self._num_stale >= 0:
            return False
        planned_raise = max(excitation / self.excitation, 1) ** (1 / self._nonlinearity)
        self.excitation = excitation
        factor = self._wanted_level * self._dimming / self._expected_level
        peak = max(map(self._rig.pmt.main.light, readings)) * factor**self._nonlinearity
        if self._max_signal is not None and peak > self._max_signal:
            factor *= self._aim_lower(_HEADROOM * self._max_signal / peak)
        if abs(factor - 1) < _DEADBAND:
            return False
        return (yield from self._scale_power(min(factor, _LARGEST_RAISE * planned_raise)))

    @property
    def _dimming(self) -> float:
        return float(self.excitation ** (1 / self._nonlinearity))

    def _read(self, targets: Sequence[object]) -> MsgGenerator[Sequence[Reading]]:
        """Readings for the first of `targets`, and maybe for more."""
        readings = yield from self._rig.read_some(targets)
        if self._num_stale >= 0:
            for reading in readings:
                if reading.timestamps[self._rig.pmt.main.field] < self._moved_at:
                    reading[LASER_POWER] = self._power_before
        self.count_dose(readings)
        self._num_stale -= len(readings)
        if self._rig.interruptions.count != self._interruptions:
            raise _Interrupted
        return readings

    def _make_good(self, target: object, reading: Reading) -> MsgGenerator[Reading]:
        """`reading` if it is good, and otherwise a repeat that is."""
        validator, delays = self._validator, iter(_RETRY_DELAYS)
        while True:
            confirmed = None
            if not (problem := validator.fault(reading)):
                problem = validator.surprise(reading, dim=target in self._truly_dim)
                if problem and (confirmed := (yield from self._confirm(target))):
                    self._truly_dim.append(target)
                    reading, problem = confirmed, None
            if problem:
                yield from self._reject(reading, problem, next(delays, None))
                if self._max_signal is not None and self._rig.pmt.main.saturated(reading):
                    yield from self._scale_power(self._aim_lower(0.5))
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
        """A signal can truly leap. Then it is as high twice more. Otherwise this is the repeat.

        A frame that is known to give `surprises` gives them in the repeats too.
        """
        validator = self._validator
        for _ in range(2):
            (again,) = yield from self._read([target])
            if validator.fault(again) or (not surprises and validator.surprise(again)):
                return again
            if validator.stands_out(reading, against=again):
                name, value = self._rig.pmt.device.name, reading[self._rig.pmt.main.field]
                problem = f"{name} read {value:g} once: a spike"
                yield from self._reject(reading, problem, next(delays, None))
                return again
            yield from self._note_control(again)
        validator.allow(reading)
        return None

    def _confirm(self, target: object) -> MsgGenerator[Reading | None]:
        """Two beams can truly cancel. Then the surprise comes again, right after a known frame."""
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
        rig, waiting = self._rig, wait(delay)
        if delay and rig.pmt.main.saturated(reading):
            self.stop_ahead()
            if rig.laser and rig.laser.adjustable:
                waiting = rig.laser.in_the_dark(waiting)
            else:
                yield from move(rig.slm, rig.resting.dimmed(DARKEST))
        yield from waiting

    def _aim_lower(self, signal_factor: float) -> float:
        factor = float(signal_factor ** (1 / self._nonlinearity))
        self._wanted_level *= factor
        self._full_power *= factor
        assert self._rig.laser is not None
        self._rig.laser.lower_home(self._full_power)
        return factor

    def _scale_power(self, factor: float) -> MsgGenerator[bool]:
        laser = self._rig.laser
        assert laser is not None
        old = laser.power
        if not self._rig.photodiode or max(factor, 1 / factor) > _LARGEST_UNSEEN_MOVE:
            # Only a photodiode tells at which power the frames under way are read.
            self.stop_ahead()
        yield from laser.set(old * factor)
        if laser.power != old and (ahead := self._rig.frames_ahead):
            self._num_stale, self._power_before, self._moved_at = ahead + 2, old, timestamp()
        self._expect(laser.power / old)
        return laser.power != old

    def _follow_user(self) -> MsgGenerator[bool]:
        """Whether a power was set during a pause. It is the full power from then on."""
        laser, interruptions, was_set = self._rig.laser, self._rig.interruptions, False
        while interruptions.count != self._interruptions:
            self._interruptions = interruptions.count
            self.stop_ahead()
            if laser and (factor := (yield from laser.follow_user())) != 1:
                if not laser.adjustable:
                    return True
                self._wanted_level *= self._dimming * factor
                self._expect(factor)
                self._full_power, self.excitation, was_set = laser.power, 1.0, True
        return was_set

    def _expect(self, power_factor: float) -> None:
        self._expected_level *= power_factor
        self._validator.expect(power_factor, power_factor**self._nonlinearity)
