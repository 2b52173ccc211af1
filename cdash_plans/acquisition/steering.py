"""Lowering the laser: to hold the pupil power, to spare the sample, and to keep the PMT linear."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import fmean, median

from bluesky.utils import MsgGenerator

from ..clock import timestamp
from .dose import Dosimeter
from .growth import SignalGrowth
from .readings import LASER_POWER, Reading
from .rig import Rig

# Errors in the pupil power below this are left to the normalisation, to spare the attenuator.
_DEADBAND = 0.05
# The frames' transmission is the median of this many reads, unless the latest are this much higher.
_REMEMBERED_READS = 15
_SUDDEN_RISE = 1.25
# After a larger move, reads from before and after it would pass for a surge, a dropout or a spike.
_LARGEST_UNSEEN_MOVE = 1 / 0.7
# The share of `max_signal` to which a signal above it is brought.
_HEADROOM = 0.8


class Steering:
    """Sets the laser between sets of reads, and never above the user's setting.

    Attributes
    ----------
    share
        The pupil power that the run aims at while it does not dim, over that with which it began.
    linear_below
        The most light that the PMT is to get.
    """

    def __init__(
        self, rig: Rig, dosimeter: Dosimeter, nonlinearity: float, max_signal: float | None
    ) -> None:
        if max_signal is not None and not (rig.laser and rig.laser.adjustable):
            raise ValueError("max_signal needs a laser that has been set to a power above zero")
        self._rig = rig
        self._dosimeter = dosimeter
        self._nonlinearity = nonlinearity
        self._max_signal = max_signal or math.inf
        self._growth = None if max_signal is None else SignalGrowth(max_signal)
        self._transmissions: deque[float] = deque(maxlen=_REMEMBERED_READS)
        self._interruptions = rig.interruptions.count
        # The reads that were under way as the laser last moved: how many, at what power, and when.
        self._num_stale = 0
        self._power_before = math.nan
        self._moved_at = -math.inf
        self.share = 1.0
        self.linear_below = math.inf

    @property
    def can_steer(self) -> bool:
        return bool(self._rig.laser and self._rig.laser.adjustable)

    @property
    def was_interrupted(self) -> bool:
        """Whether there has been a pause since the last `follow_user`."""
        return self._rig.interruptions.count != self._interruptions

    @property
    def is_settling(self) -> bool:
        """Whether reads from before the laser's last move may still come."""
        return self._num_stale > 0

    def date(self, readings: Sequence[Reading]) -> None:
        """Give each reading that was taken before the laser's last move the power that it had."""
        for reading in readings if self.is_settling else ():
            if reading.timestamps[self._rig.pmt.main.field] < self._moved_at:
                reading[LASER_POWER] = self._power_before
        self._num_stale = max(self._num_stale - len(readings), 0)

    def stop_ahead(self) -> None:
        """Give up the frames that are read ahead."""
        self._rig.stop_ahead()
        self._dosimeter.count((), ())
        self._num_stale = 0

    def may_read_ahead(self, num_sets: int) -> bool:
        """Whether `max_signal` would hold for that many sets, without steering in between."""
        laser = self._rig.laser
        if self._growth is None or laser is None:
            return True
        return self._growth.allows(num_sets, laser.power**self._nonlinearity)

    def hold(self, readings: Sequence[Reading], excitation: float = 1.0) -> MsgGenerator[None]:
        """Steer to this share of the full excitation, by `readings` of frames like the next."""
        laser = self._rig.laser
        if laser is None or (yield from self.follow_user()) or not self.can_steer:
            return
        readings = [reading for reading in readings if reading[LASER_POWER] > 0]
        if not readings:
            return
        latest = list(map(self._transmission, readings))
        self._transmissions.extend(latest)
        transmission = max(median(self._transmissions), median(latest) / _SUDDEN_RISE)
        full = min(self._dosimeter.setting * self.share / transmission, laser.home)
        power = full * excitation ** (1 / self._nonlinearity)
        peak = max(map(self._brightness, readings))
        if self._growth:
            self._growth.note(peak)
        factor = self._room_for(peak, power)
        if factor < 1:
            self.share = full * factor * transmission / self._dosimeter.setting
        if factor < 1 or (abs(power / laser.power - 1) > _DEADBAND and not self.is_settling):
            yield from self._move(power * factor)

    def hold_for(self, readings: Sequence[Reading]) -> MsgGenerator[None]:
        """Steer to the full excitation by `readings` alone, which are all of one frame.

        That frame may stay on the SLM, so `max_signal` lowers the laser's final setting too.
        """
        self._transmissions.clear()
        yield from self.hold(readings)
        laser = self._rig.laser
        if laser and self.can_steer and self._growth:
            at_home = fmean(map(self._brightness, readings)) * laser.home**self._nonlinearity
            if at_home > self._max_signal:
                factor = (_HEADROOM * self._max_signal / at_home) ** (1 / self._nonlinearity)
                laser.lower_home(laser.home * factor)

    def expect(self, light: float) -> MsgGenerator[None]:
        """Lower the laser if reads that give this `light` at its present power are too bright."""
        laser = self._rig.laser
        if laser and self.can_steer:
            factor = self._room_for(light / laser.power**self._nonlinearity, laser.power)
            if factor < 1:
                yield from self.lower(factor**self._nonlinearity)

    def keep_below_limit(self, readings: Sequence[Reading]) -> MsgGenerator[None]:
        """Lower the laser if the frames of `readings` are too bright at its present power."""
        laser = self._rig.laser
        if laser and self.can_steer and not self.was_interrupted:
            lit = [reading for reading in readings if reading[LASER_POWER] > 0]
            peak = max(map(self._brightness, lit), default=0.0)
            yield from self.expect(peak * laser.power**self._nonlinearity)

    def lower(self, signal_factor: float) -> MsgGenerator[None]:
        """Aim at a power that gives this share of the signal, from now on."""
        assert self._rig.laser is not None
        factor = signal_factor ** (1 / self._nonlinearity)
        self.share = min(self.share, self._rig.laser.home / self._dosimeter.setting) * factor
        yield from self._move(self._rig.laser.power * factor)

    def follow_user(self) -> MsgGenerator[bool]:
        """Whether a power was set during a pause. It is the full power from then on."""
        laser = self._rig.laser
        was_set = False
        while self.was_interrupted:
            self._interruptions = self._rig.interruptions.count
            self.stop_ahead()
            if laser and (yield from laser.follow_user()) != 1:
                self.share = laser.power / self._dosimeter.setting
                was_set = True
        return was_set

    def _room_for(self, brightness: float, power: float) -> float:
        """The factor on `power` that keeps reads of this `brightness` within what is allowed."""
        most = min(self._max_signal, self.linear_below)
        light = brightness * power**self._nonlinearity
        return float((_HEADROOM * most / light) ** (1 / self._nonlinearity)) if light > most else 1

    def _brightness(self, reading: Reading) -> float:
        """The PMT's light at a laser setting of 1."""
        return float(self._rig.pmt.main.light(reading) / reading[LASER_POWER] ** self._nonlinearity)

    def _transmission(self, reading: Reading) -> float:
        """The pupil power over that of the uncorrected beam at the same laser setting."""
        dosimeter = self._dosimeter
        if self._rig.photodiode is None or not dosimeter.measures_power:
            return dosimeter.panel_rise
        power = self._rig.photodiode.main.light(reading) / dosimeter.level
        return float(power / dosimeter.photodiode_gain * dosimeter.setting / reading[LASER_POWER])

    def _move(self, power: float) -> MsgGenerator[None]:
        laser = self._rig.laser
        assert laser is not None
        old = laser.power
        if not self._rig.photodiode or max(power / old, old / power) > _LARGEST_UNSEEN_MOVE:
            # Only a photodiode tells at which power the frames under way are read.
            self.stop_ahead()
        yield from laser.set(power)
        if laser.power != old and self._rig.frames_ahead:
            self._num_stale = self._rig.frames_ahead + 3
            self._power_before = old
            self._moved_at = timestamp()
