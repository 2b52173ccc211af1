"""How much light the next measurement is worth.

This is advice: the weights depend on the light that was used, not on what was asked for. So replay
does not depend on this module.
"""

import math

# What a read costs in itself, in the dose of one at full power, if that counts 10 photons or fewer.
_READ_PRICE = 0.4
# The variance of such a read. Brighter light was chosen to save reads, so they are dearer there.
_DIM_NOISE = 1 / 40
# Steps times test fraction, as a rule.
_LEVERAGE = 0.9
_LEAST = 0.2
# Below this level, every photon is needed to find a focus.
_DIM_FROM_LEVEL = 2.0
# The share of the reads by which the full power is back, since the end should not suffer.
_POLISH_FROM = 0.7
_MEMORY = 0.25
# An attenuator may be slow, so it is not moved for less than this factor.
_SMALLEST_MOVE = 1.25


class PowerSchedule:
    """`excitation` is the share of the full power, raised to the nonlinearity, to ask for."""

    def __init__(self, order: float) -> None:
        self._order = order
        self.excitation = self._wanted = 1.0

    def reconsider(self, doubt: float, level: float, noise: float, progress: float) -> None:
        """Go by the next mode's `doubt`, and the `noise` of a read at full power.

        At excitation e, a measurement of variance v / e gains doubt^2 / (doubt + v / e) and costs
        e + price. The ratio of the two is best at the root below.
        """
        variance = max(noise, _DIM_NOISE) / (_LEVERAGE * level)
        best = math.sqrt(_READ_PRICE * variance / doubt) if doubt > 0 else 1.0
        finding = min(_DIM_FROM_LEVEL / level, 1) ** (2 * self._order)
        floors = _LEAST, finding, (progress / _POLISH_FROM) ** 2
        self._wanted += _MEMORY * (min(max(best, *floors), 1) - self._wanted)
        if self._wanted > 0.95:
            self.excitation = 1.0
        elif not 1 / _SMALLEST_MOVE < self._wanted / self.excitation < _SMALLEST_MOVE:
            self.excitation = self._wanted
