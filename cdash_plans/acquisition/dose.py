"""The dose that a correction gives the sample, in reads of the uncorrected beam."""

import math
from collections.abc import Sequence

from ..algorithm import PhaseStep, Wavefront
from ..algorithm.aperture import most_step_power, pupil_power_range
from .readings import LASER_POWER, Reading
from .rig import Rig
from .validation import OVERLOAD

# A photodiode that reads more than this times its level has more likely failed than the laser.
_BELIEVED_SURGE = 10
# A reference's share of the light changes slowly, and takes longer to work out than a hologram.
_REFERENCE_EVERY = 24
# The fringes of a test mode with up to this many cycles move light into and out of the pupil.
_COARSE_CYCLES = 2


class Dosimeter:
    """Counts each read by the larger of the power that is measured and the one that is computed.

    Attributes
    ----------
    dose
        The sum over all reads of the pupil power, raised to the nonlinearity.
    setting, level
        The laser's setting and the photodiode's light at a pupil power of 1. They may be NaN.
    measures_power
        Whether there is a photodiode that has shown that it works.
    photodiode_gain
        What the photodiode reads of the uncorrected beam now, over what it should, if that is less.
    panel_rise
        What a miscalibrated panel adds to the power of any frame but the uniform one.
    latest
        The dose of the latest read.
    """

    def __init__(self, rig: Rig, nonlinearity: float) -> None:
        self._rig = rig
        self._nonlinearity = nonlinearity
        self._frames_lost = rig.frames_lost
        self._reference_power = 1.0
        self._num_steps = 0
        self._known: dict[Wavefront, float] = {}
        self.dose = 0.0
        self.measures_power = rig.photodiode is not None
        self.setting = rig.laser.home if rig.laser and rig.laser.adjustable else math.nan
        self.level = math.nan
        self.photodiode_gain = self.panel_rise = self.latest = 1.0

    def count(self, targets: Sequence[object], readings: Sequence[Reading]) -> None:
        """Add these reads, and any frames that were sent in vain since the last."""
        for target, reading in zip(targets, readings, strict=False):
            power = max(self._measured(reading), self._computed(target, reading))
            self.latest = power**self._nonlinearity
            self.dose += self.latest
        self.dose += (self._rig.frames_lost - self._frames_lost) * self.latest
        self._frames_lost = self._rig.frames_lost

    def _measured(self, reading: Reading) -> float:
        photodiode = self._rig.photodiode
        if photodiode is None or not self.measures_power or math.isnan(self.level):
            return 0.0
        light = photodiode.main.light(reading)
        power = light / self.level / self.photodiode_gain if 0 < light < OVERLOAD else 0.0
        return min(power, _BELIEVED_SURGE)

    def _computed(self, target: object, reading: Reading) -> float:
        laser = 1.0 if math.isnan(self.setting) else reading[LASER_POWER] / self.setting
        if isinstance(target, PhaseStep):
            if not self.measures_power and math.hypot(*target.frequency) <= _COARSE_CYCLES:
                return float(laser * most_step_power(target) * self.panel_rise)
            if self._num_steps % _REFERENCE_EVERY == 0:
                self._reference_power = self._frame_power(target.reference)
            self._num_steps += 1
            test = target.test_fraction
            return float(laser * ((1 - test) * self._reference_power + test) * self.panel_rise)
        if not isinstance(target, Wavefront):
            return float(laser)
        if target not in self._known:
            if len(self._known) > _REFERENCE_EVERY:
                self._known.clear()
            self._known[target] = self._frame_power(target)
        is_uniform = not (target.reach or target.base) and target.weights[0] == 1
        return float(laser * self._known[target] * (1 if is_uniform else self.panel_rise))

    def _frame_power(self, wavefront: Wavefront) -> float:
        """The least that it can be where a photodiode tells the rest, and otherwise the most."""
        return pupil_power_range(wavefront)[0 if self.measures_power else 1]
