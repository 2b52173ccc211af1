"""What a living sample does during a run: it pulses, flashes and moves."""

import math
from dataclasses import dataclass

import numpy as np

from cdash_plans.checks import real_number

_MOTION_WINDOW = 3.0
# The brain is pulled back to its place over this many seconds.
_RETURN_TIME = 30.0
# Calm and restless spells last about this many seconds. The speed varies between them by this much
# in its logarithm, which puts the 95th percentile at 3.75 times the median.
_SPELL_TIME, _SPELL_SPREAD = 10.0, 0.71
_RISE_TIME = 0.03


@dataclass(frozen=True, kw_only=True)
class Physiology:
    """The defaults are a still sample.

    Attributes
    ----------
    pulse, pulse_rate
        The heartbeat's swing of the signal about its mean, 0.15 to 0.3 in a mouse, and its hertz.
    calcium, calcium_rate, calcium_decay
        The most by which transients raise the signal (2 is 200 %), how many begin in a second, and
        the seconds in which one decays.
    motion
        The median sideways movement in 3 s, in micrometres: 0.8 for an awake mouse's brain.
    read_time
        The seconds that pass with each read.
    """

    pulse: float = 0.0
    pulse_rate: float = 10.0
    calcium: float = 0.0
    calcium_rate: float = 0.5
    calcium_decay: float = 0.4
    motion: float = 0.0
    read_time: float = 0.004

    def __post_init__(self) -> None:
        real_number("pulse", self.pulse, at_least=0, at_most=1)
        for name in ("calcium", "calcium_rate", "motion"):
            real_number(name, getattr(self, name), at_least=0)
        for name in ("pulse_rate", "calcium_decay", "read_time"):
            real_number(name, getattr(self, name), above=0)


class LivingSample:
    """The course of a `Physiology` in time.

    Attributes
    ----------
    shift
        How far the sample has moved, as (y, x) in micrometres.
    """

    def __init__(self, physiology: Physiology, rng: np.random.Generator) -> None:
        self._physiology, self._rng = physiology, rng
        self._beat = rng.uniform(0, math.tau)
        self._released = self._calcium = 0.0
        self._restlessness = rng.normal()
        self.shift = np.zeros(2)

    @property
    def brightness(self) -> float:
        """The signal now, over that of the sample at rest."""
        return (1 + self._physiology.pulse * math.sin(self._beat)) * (1 + self._calcium)

    def advance(self, reads: float = 1) -> None:
        physiology, rng = self._physiology, self._rng
        seconds = reads * physiology.read_time
        self._beat += math.tau * physiology.pulse_rate * seconds
        if physiology.calcium:
            self._released *= math.exp(-seconds / physiology.calcium_decay)
            if rng.random() < physiology.calcium_rate * min(seconds, physiology.calcium_decay):
                self._released = physiology.calcium
            self._calcium -= math.expm1(-seconds / _RISE_TIME) * (self._released - self._calcium)
        if physiology.motion:
            self._restlessness = wander(self._restlessness, 1, seconds / _SPELL_TIME, rng.normal())
            # The median length of a step of unit variance along both axes is sqrt(2 ln 2).
            step = physiology.motion / math.sqrt(2 * math.log(2))
            step *= math.exp(_SPELL_SPREAD * self._restlessness)
            reach = step * math.sqrt(_RETURN_TIME / _MOTION_WINDOW / 2)
            self.shift = np.array(
                [wander(at, reach, seconds / _RETURN_TIME, rng.normal()) for at in self.shift]
            )


def wander(value: float, rms: float, time: float, kick: float) -> float:
    """One step of a random walk about 0 that forgets in a `time` of 1. `kick` is unit noise."""
    kept = math.exp(-time)
    return kept * value + rms * math.sqrt(1 - kept**2) * kick
