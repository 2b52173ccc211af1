"""Readings that a correction can trust, at a pupil power that is held."""

import math
import time
from collections.abc import Sequence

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
# Even a mode that is all of the correction leaves more of the signal than this when taken out.
_BLACKOUT = 1e-4
# Errors in the pupil power below this are left to the normalisation, to spare the attenuator.
_DEADBAND = 0.02
_LARGEST_RAISE = 1.2


class Meter:
    """Measures sets of targets for one correction, and steers the laser between sets.

    Bad reads go to the stream `prefix` + "rejected", or nowhere if `prefix` is None.

    Attributes
    ----------
    steady
        Whether the PMT's light is well above its noise, so that sudden darkness is a fault.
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
        self._expected_light = 0.0
        self._interruptions = rig.interruptions.count
        self.steady = False
        self.lowered = False
        self.elapsed = 0.0
        self.num_rejected = 0

    def measure(self, targets: Sequence[object]) -> MsgGenerator[list[Reading]]:
        """One good reading for each target, all from one stretch without a pause."""
        rig = self._rig
        blackouts = iter(_RETRY_DELAYS)
        while True:
            yield Msg("checkpoint")
            if rig.interruptions.count != self._interruptions:
                self._interruptions = rig.interruptions.count
                yield from self._follow_user()
            began = time.perf_counter()
            readings = yield from self._read_all(targets)
            if readings is None:
                continue
            self.elapsed += time.perf_counter() - began
            light = [rig.pmt.channel.light(reading) for reading in readings]
            if not (self.steady and max(light) < _BLACKOUT * self._expected_light):
                break
            problem = f"{rig.pmt.device.name} went dark: a laser dropout, or the detector is off"
            yield from self._reject(readings, problem, next(blackouts, None))
        self._expected_light = sum(light) / len(light)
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

    def _read_all(self, targets: Sequence[object]) -> MsgGenerator[list[Reading] | None]:
        """None if a pause came between the readings."""
        rig = self._rig
        readings: list[Reading] = []
        for target in targets:
            delays = iter(_RETRY_DELAYS)
            while True:
                reading = yield from rig.read(target)
                if rig.interruptions.count != self._interruptions:
                    return None
                if not (problem := self._problem_with(reading)):
                    break
                yield from self._reject([reading], problem, next(delays, None))
                if self._max_signal is not None and rig.pmt.channel.saturated(reading):
                    yield from self._scale_power(self._aim_lower(0.5))
            readings.append(reading)
        return readings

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

    def _reject(
        self, readings: Sequence[Reading], problem: str, delay: float | None
    ) -> MsgGenerator[None]:
        self.num_rejected += len(readings)
        if self._rejected is not None:
            for reading in readings:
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
        self._expected_light *= power_factor**self._nonlinearity
