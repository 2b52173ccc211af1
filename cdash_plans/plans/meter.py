"""Readings that a correction can trust, at a pupil power that is held."""

import math
import time
from collections.abc import Sequence

import numpy as np
from bluesky import Msg
from bluesky.utils import MsgGenerator

from ..outcome import CorrectionError
from ..readings import Reading
from .messages import Stream
from .rig import Rig

# Seconds before each repeat of a bad read. A fault that outlasts them all is lasting.
_RETRY_DELAYS = (0, 0, 0, 0.01, 0.02, 0.05, 0.1, 0.3, 0.5)
# Shaping changes the pupil power by tens of percent. Beyond this factor, the laser did.
_POWER_JUMP = 3
# A read below this share of the last bright one is checked, if the signal is steady.
_DARK = 0.01
# Signal over noise, as from 60 photons a read: there, chance gives no dark reads.
_STEADY = 8
# Errors in the pupil power below this are left to the normalisation, to spare the attenuator.
_DEADBAND = 0.02
_LARGEST_RAISE = 1.2


class _Interrupted(Exception):
    """A pause or a suspension came between the readings of one set."""


class Meter:
    """Measures sets of targets for one correction, and steers the laser between sets.

    Bad reads go to the stream `prefix` + "rejected", or nowhere if `prefix` is None.

    Attributes
    ----------
    lowered
        Whether the pupil power has been lowered on purpose.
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
        self._rig = rig
        self._nonlinearity = nonlinearity
        self._max_signal = max_signal
        columns = rig.columns(problem=str)
        self._rejected = None if prefix is None else Stream(f"{prefix}rejected", columns)
        self._wanted_level = math.nan
        self._expected_level = math.nan
        self._bright_target: object = None
        self._bright_light = 0.0
        self._interruptions = rig.interruptions.count
        self._steady = False
        self.lowered = False
        self.elapsed = 0.0
        self.num_rejected = 0

    def measure(self, targets: Sequence[object]) -> MsgGenerator[list[Reading]]:
        """One good reading for each target, all from one stretch without a pause."""
        rig = self._rig
        while True:
            yield Msg("checkpoint")
            if rig.interruptions.count != self._interruptions:
                self._interruptions = rig.interruptions.count
                yield from self._follow_user()
            began = time.perf_counter()
            readings: list[Reading] = []
            try:
                for target in targets:
                    readings.append((yield from self._read_good(target)))
                if self._bright_target is None and len(set(targets)) == 1:
                    yield from self._check_first_set(targets[0], readings)
            except _Interrupted:
                continue
            self.elapsed += time.perf_counter() - began
            break
        light = [rig.pmt.channel.light(reading) for reading in readings]
        self._bright_light = max(light)
        self._bright_target = targets[light.index(self._bright_light)]
        if rig.photodiode:
            self._expected_level = rig.photodiode.channel.mean_light(readings)
            if math.isnan(self._wanted_level):
                self._wanted_level = self._expected_level
        return readings

    def hold_power(self, readings: Sequence[Reading]) -> MsgGenerator[bool]:
        """Steer the laser by the latest `readings`, and say whether it moved."""
        laser = self._rig.laser
        if not (laser and laser.adjustable):
            return False
        factor = self._wanted_level / self._expected_level if self._rig.photodiode else 1.0
        peak = max(map(self._rig.pmt.channel.light, readings)) * factor**self._nonlinearity
        if self._max_signal is not None and peak > self._max_signal:
            factor *= self._aim_lower(0.8 * self._max_signal / peak)
        if abs(factor - 1) < _DEADBAND:
            return False
        return (yield from self._scale_power(min(factor, _LARGEST_RAISE)))

    def _read(self, target: object) -> MsgGenerator[Reading]:
        reading = yield from self._rig.read(target)
        if self._rig.interruptions.count != self._interruptions:
            raise _Interrupted
        return reading

    def _read_good(self, target: object) -> MsgGenerator[Reading]:
        pmt = self._rig.pmt
        delays = iter(_RETRY_DELAYS)
        while True:
            reading = yield from self._read(target)
            problem = self._problem_with(reading)
            if not problem and self._is_dark(reading):
                if (yield from self._confirms_darkness(target)):
                    return reading
                problem = f"{pmt.device.name} went dark: a laser dropout, or the detector is off"
            if not problem:
                return reading
            yield from self._reject(reading, problem, next(delays, None))
            if self._max_signal is not None and pmt.channel.saturated(reading):
                yield from self._scale_power(self._aim_lower(0.5))

    def _is_dark(self, reading: Reading) -> bool:
        return self._steady and self._rig.pmt.channel.light(reading) < _DARK * self._bright_light

    def _confirms_darkness(self, target: object) -> MsgGenerator[bool]:
        """Two beams can truly cancel. Then `target` is dark again, right after a bright one."""
        if self._is_dark((yield from self._read(self._bright_target))):
            return False
        return self._is_dark((yield from self._read(target)))

    def _check_first_set(self, target: object, readings: list[Reading]) -> MsgGenerator[None]:
        """The first readings have no earlier ones to be held against, so their median serves."""
        rig = self._rig
        light = np.array([rig.pmt.channel.light(reading) for reading in readings])
        self._bright_target, self._bright_light = target, float(np.median(light))
        spread = float(np.quantile(np.abs(light - self._bright_light), 0.7))
        self._steady = len(light) >= 5 and self._bright_light > _STEADY * spread
        if rig.photodiode:
            self._expected_level = float(np.median([*map(rig.photodiode.channel.light, readings)]))
        for index, reading in enumerate(readings):
            if (problem := self._problem_with(reading)) or self._is_dark(reading):
                yield from self._reject(reading, problem or f"{rig.pmt.device.name} went dark", 0)
                readings[index] = yield from self._read_good(target)

    def _problem_with(self, reading: Reading) -> str | None:
        rig = self._rig
        for detector in (rig.pmt, rig.photodiode):
            if detector is None:
                continue
            name, value = detector.device.name, reading[detector.channel.field]
            if not math.isfinite(value):
                return f"{name} read {value}"
            if detector.channel.saturated(reading):
                return (
                    f"{name} is saturated: it read {value:g}, and is linear below "
                    f"{detector.channel.saturation:g}. Lower the power, or set max_signal"
                )
        if rig.photodiode:
            name, level = rig.photodiode.device.name, rig.photodiode.channel.light(reading)
            if level <= 0:
                return f"no light on {name}: a laser dropout, or the beam is blocked"
            if level < self._expected_level / _POWER_JUMP:
                return f"laser dropout: {name} fell from {self._expected_level:.3g} to {level:.3g}"
            if level > self._expected_level * _POWER_JUMP:
                return f"power surge: {name} rose from {self._expected_level:.3g} to {level:.3g}"
        elif rig.laser and rig.laser.home > 0 and not rig.laser.adjustable:
            return f"no light: {rig.laser.device.name} is at zero"
        return None

    def _reject(self, reading: Reading, problem: str, delay: float | None) -> MsgGenerator[None]:
        self.num_rejected += 1
        if self._rejected is not None:
            yield from self._rejected.emit({**reading, "problem": problem})
        if delay is None:
            raise CorrectionError(f"{problem} ({len(_RETRY_DELAYS) + 1} tries in a row)")
        yield Msg("sleep", None, delay)

    def _aim_lower(self, signal_factor: float) -> float:
        factor = float(signal_factor ** (1 / self._nonlinearity))
        self._wanted_level *= factor
        self.lowered = True
        return factor

    def _scale_power(self, factor: float) -> MsgGenerator[bool]:
        laser = self._rig.laser
        assert laser is not None
        old = laser.power
        if self.lowered:
            laser.home = min(laser.home, max(old * factor, laser.low))
        yield from laser.set(old * factor)
        self._expect(laser.power / old)
        return laser.power != old

    def _follow_user(self) -> MsgGenerator[None]:
        """A power that was set during a pause is the one to hold from then on."""
        if (laser := self._rig.laser) and laser.adjustable:
            old = laser.power
            yield from laser.refresh()
            if laser.adjustable and abs(laser.power / old - 1) > _DEADBAND:
                self._wanted_level *= laser.power / old
                self._expect(laser.power / old)
                self.lowered = True
                laser.home = laser.power

    def _expect(self, power_factor: float) -> None:
        self._expected_level *= power_factor
        self._bright_light *= power_factor**self._nonlinearity
