"""Keeping the focus on a small target that moves, by a tilt of the whole correction."""

import math
from functools import partial

from ..base import Base, base_cycles
from ..focus import MOVES, RADIANS_A_CYCLE
from ..settings import Settings
from ..zernike import Zernike
from .plane_waves import FLATTEST, PlaneWaves
from .trials import Result, Trial

# In trials: the shortest wait between two looks. It doubles while the target stays where it is.
_SOONEST = 8
_LONGEST = 64
# The sides of the focus must differ by this many standard errors.
_CLEARLY = 3


class Follower:
    """Now and then shifts the focus by its own width each way, and tilts it to a brighter side.

    Parameters
    ----------
    given
        The number of factors in the base that are not the strategy's own.
    """

    def __init__(self, settings: Settings, waves: PlaneWaves, given: int) -> None:
        self._waves = waves
        self._given = given
        self._iris = settings.iris_radius or math.inf
        self._wait = self._countdown = _LONGEST
        self._axes: list[int] = []

    def trial(self) -> Trial | None:
        """A look along one axis, if one is due."""
        self._countdown -= 1
        if self._countdown <= 0:
            self._wait = self._countdown = min(2 * self._wait, _LONGEST)
            self._axes = list(MOVES[1:])
        if not self._axes:
            return None
        index = self._axes.pop()
        here = self._waves.correction(FLATTEST)
        back, on = (here.on(self._tilted(index, side)) for side in (-1, 1))
        if max(base_cycles(back.base), base_cycles(on.base)) > self._iris:
            return None
        return Trial(-index, (back, here, on), partial(self._learn, index), (back, on))

    def _learn(self, index: int, result: Result) -> complex:
        back, here, on = result.signals.tolist()
        error = max(back, here, on) * math.sqrt(2 * result.noise)
        if abs(on - back) > _CLEARLY * error and max(back, on) > here - error:
            share = 1 if max(back, on) > here + error else 0.5
            base = self._tilted(index, math.copysign(share, on - back))
            if base_cycles(base) <= self._iris:
                self._waves.base = base
            self._wait = self._countdown = _SOONEST
        return self._own().coefficients.get(index, 0.0)

    def _own(self) -> Zernike:
        own = self._waves.base[self._given :]
        return own[0] if own and isinstance(own[0], Zernike) else Zernike({})

    def _tilted(self, index: int, cycles: float) -> Base:
        tilt = Zernike({index: cycles * RADIANS_A_CYCLE})
        return (*self._waves.base[: self._given], self._own() + tilt)
