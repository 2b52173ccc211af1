"""Which readings are wrong, and which are only suspicious."""

import math
from collections import deque
from collections.abc import Sequence
from statistics import median

import numpy as np

from .noise import Mean, are_counts
from .readings import Row, setting_of
from .rig import Rig

# Shaping changes the pupil power by tens of percent. Beyond this factor, suspect the laser.
_POWER_JUMP = 3
# Of the last bright read.
_DARK = 0.01
# Signal over noise, as from 60 photons a read: there, chance gives no dark reads.
_STEADY = 8
# Instruments report an overload as 9.9e37 or the like.
OVERLOAD = 1e30
# A read this many times the brightest of late, and this far above the noise, is read again.
_SPIKE = 2.5
_SPIKE_NOISE = 6
_MEMORY = 0.95
# The usual pupil power is the median of this many reads, so that no single frame can set it.
_LEVEL_READS = 7


class ReadingValidator:
    """Holds readings against that of `known_target`, a recent frame that gave light.

    What it remembers is scaled to a laser setting of 1, so that it holds when the laser moves.
    """

    def __init__(self, rig: Rig, nonlinearity: float) -> None:
        self._rig = rig
        self._nonlinearity = nonlinearity
        self.known_target: object = None
        self._light = self._brightest = math.nan
        self._levels: deque[float] = deque(maxlen=_LEVEL_READS)
        self._noise = 0.0
        self._steady = False

    def fault(self, reading: Row) -> str | None:
        """Why `reading` cannot be used, if it cannot."""
        rig = self._rig
        for detector in filter(None, (rig.pmt, rig.photodiode)):
            name = detector.device.name
            value = reading[detector.main.field]
            if not abs(value) < OVERLOAD:
                return f"{name} read {value}"
            if detector.main.saturated(reading):
                return (
                    f"{name} is saturated: it read {value:g}, and is linear below "
                    f"{detector.main.saturation:g}. Lower the power, or set max_signal"
                )
        if rig.photodiode and rig.photodiode.main.light(reading) <= 0:
            name = rig.photodiode.device.name
            return f"no light on {name}: a laser dropout, a blocked beam or a miscalibrated SLM"
        if not rig.photodiode and rig.laser and rig.laser.home > 0 and not rig.laser.adjustable:
            return f"no light: {rig.laser.device.name} is at zero"
        return None

    def surprise(self, reading: Row, ease: float = 1, dim: bool = False) -> str | None:
        """What is wrong with the light of `reading`, unless its own frame is the cause.

        With `ease` above 1, less counts as a surprise: noise moves a reading across any threshold.
        A frame that is known to be `dim` may leave both detectors nearly dark.
        """
        pmt = self._rig.pmt
        photodiode = self._rig.photodiode
        if photodiode and self._levels:
            name = photodiode.device.name
            jump = _POWER_JUMP ** (1 / ease)
            usual = median(self._levels) * setting_of(reading)
            level = photodiode.main.light(reading)
            if level < usual / jump and not dim:
                fall = f"{name} fell from {usual:.3g} to {level:.3g}"
                return f"{fall}: a laser dropout, or a miscalibrated SLM"
            if level > usual * jump:
                rise = f"{name} rose from {usual:.3g} to {level:.3g}"
                return f"power surge: {rise}, by the laser or by a miscalibrated SLM"
        light = self._light * self._excitation(reading)
        steady = (
            self._steady and not dim and light > _STEADY * max(self._rig.dark_noise, self._noise)
        )
        dark = ease * _DARK * light + (self._noise if ease > 1 else 0)
        if steady and abs(pmt.main.light(reading)) < dark:
            causes = "a laser dropout, the detector is off, or the target has left the focus"
            return f"{pmt.device.name} went dark: {causes}"
        return None

    def stands_out(self, reading: Row, against: Row | None = None) -> bool:
        """Whether the PMT read far more than of late, or than `against`, in either direction."""
        light = self._rig.pmt.main.light
        usual = abs(light(against)) if against else self._brightest * self._excitation(reading)
        return abs(light(reading)) > _SPIKE * usual + _SPIKE_NOISE * self._noise

    def learn(self, target: object, readings: Sequence[Row]) -> None:
        """Begin with the median of the first `readings`, which have no earlier ones to go by."""
        typical = {key: float(np.median([each[key] for each in readings])) for key in readings[0]}
        self.remember([(target, typical)])
        pmt = self._rig.pmt.main
        lights = np.array(list(map(pmt.light, readings)))
        spread = float(np.quantile(np.abs(lights - pmt.light(typical)), 0.7))
        self._steady = len(readings) >= 5 and pmt.light(typical) > _STEADY * spread
        counts = are_counts([reading[pmt.field] for reading in readings])
        self._noise = max(Mean.without_spikes(lights).noise, float(counts))

    def remember(self, reads: Sequence[tuple[object, Row]]) -> None:
        """Take the targets and the readings of a good set."""
        if not reads:
            return
        pmt = self._rig.pmt.main
        self.known_target, brightest = max(reads, key=lambda read: pmt.light(read[1]))
        self._light = pmt.light(brightest) / self._excitation(brightest)
        self._brightest *= _MEMORY
        self.allow(brightest)
        if photodiode := self._rig.photodiode:
            self._levels.extend(photodiode.main.light(each) / setting_of(each) for _, each in reads)

    def allow(self, reading: Row) -> None:
        """Take it that the PMT truly reads this much."""
        light = abs(self._rig.pmt.main.light(reading)) / self._excitation(reading)
        if not light <= self._brightest:
            self._brightest = light

    def _excitation(self, reading: Row) -> float:
        return float(setting_of(reading) ** self._nonlinearity)
