"""Which Zernike mode to measure next and with how much light, and what they hand over."""

from collections import deque

import numpy as np

from ..wavefront import Wavefront
from .dose import CLEAR_RISE, ENOUGH_PHOTONS, best_excitation
from .modal import MISFIT, NOLL_INDICES, steepness
from .stages import Handover, Stages, ZernikeChoice

# The signal is steepest at this bias, in units of a mode's width.
_BIAS = 0.6
# This many measurements repeat an unbiased read to learn the noise, then one in as many.
_REPEATS = 6
# What a read costs beside its light, as a dose. There are few of these reads, so it is low.
# They are dimmed as far as this price.
_PRICE = 0.03
# Zernike modes pay while a dose of 1 gains this share of the signal, about what plane waves gain.
_WORTH = 0.003
# Blurs in cycles: of a sharp focus, of one that a base is worth keeping for, and of speckle.
_SHARP, _KEPT, _HOPELESS = 1.5, 12.0, 24.0
# A rise of the power at the focus that is worth keeping.
_LEAST_RISE = 1.2
# Log odds that settle whether there is an aberration, and the reads in which they must.
_CERTAIN, _UNDECIDED_READS = 5.0, 120


class ZernikeSchedule:
    """The choosing in auto's first stage.

    Attributes
    ----------
    over
        Whether these modes have stopped paying.
    """

    def __init__(self, stages: Stages, nonlinearity: float) -> None:
        self._stages, self._modal, self._nonlinearity = stages, stages.modal, nonlinearity
        self._levels: deque[float] = deque(maxlen=2 * len(NOLL_INDICES))
        self.over = not stages.initial_power

    def choose(
        self, iteration: int, number: int, num_reads: int, excitation: float
    ) -> tuple[ZernikeChoice, tuple[Wavefront, ...]] | None:
        """The run's measurement of this `number` and its steps, after `num_reads` so far."""
        stages, modal = self._stages, self._modal
        mode, doubt, variance = self._prospect()
        if number < _REPEATS or self._pays(doubt, variance, num_reads, excitation):
            for share in (1, 0.5, 0.25):
                bias = share * _BIAS * float(modal.widths[mode])
                biases = [bias, -bias]
                if number < _REPEATS or number % _REPEATS == 0:
                    biases = [*[0.0] * (1 if number else 2), *biases, 0.0]
                choice = ZernikeChoice(iteration, NOLL_INDICES[mode], biases)
                steps = stages.biased(choice)
                if all(stages.passes_iris(step.base) for step in steps):
                    return choice, steps
        self.over = True
        # The plane waves go by the level that they begin with, so it must be well known.
        if modal.evidence > 0 and modal.blur < _KEPT and (more := int(10 - modal.level_reads)) > 0:
            choice = ZernikeChoice(iteration, NOLL_INDICES[mode], [0.0] * more)
            return choice, stages.biased(choice)
        return None

    def note_measurement(self) -> None:
        self._levels.append(self._modal.level)

    def wanted_excitation(self) -> float:
        _, doubt, variance = self._prospect()
        # Few photons make a poor read, and no good case for an aberration.
        photons = 10 if self._stages.found_aberration else ENOUGH_PHOTONS
        enough = photons * 4 * self._modal.noise / self._modal.level**2
        return max(best_excitation(doubt, variance, _PRICE), enough, _PRICE)

    def handover(self) -> Handover:
        modal, initial_power = self._modal, self._stages.initial_power
        sharp = modal.blur < _SHARP
        # A base that has gained little only spreads the light that the plane waves must gather.
        gained = modal.level > _LEAST_RISE * initial_power and modal.blur < _KEPT
        wary = modal.level < CLEAR_RISE * initial_power
        on_zernike = bool(modal.evidence > 0 and (sharp or gained))
        return Handover(on_zernike, sharp, wary, self._speckle_width())

    def _prospect(self) -> tuple[int, float, float]:
        """The most doubtful mode, its doubt, and its measurement's variance at full power."""
        doubts = self._modal.doubts()
        for choice in self._stages.asked:
            assert isinstance(choice, ZernikeChoice)
            doubts[NOLL_INDICES.index(choice.zernike)] = 0
        noise = self._modal.noise / self._modal.level**2 + MISFIT**2
        return int(doubts.argmax()), doubts.max(), noise / steepness(np.array([_BIAS, -_BIAS]))

    def _pays(self, doubt: float, variance: float, num_reads: int, excitation: float) -> bool:
        modal, levels = self._modal, self._levels
        if modal.evidence < _CERTAIN:
            if modal.evidence < -_CERTAIN or num_reads > _UNDECIDED_READS:
                return False
            if modal.blur < _SHARP:
                return True
        # A pulse can feign gains without end, so those of the latest measurements must be real.
        if len(levels) == levels.maxlen and levels[-1] <= levels[0]:
            return False
        gain = self._nonlinearity * doubt**2 / (doubt + variance / excitation)
        return modal.blur < _HOPELESS and gain > _WORTH * 2 * (excitation + _PRICE)

    def _speckle_width(self) -> float:
        """The biased reads tell it far better than the adaptive strategy's short survey would."""
        modal = self._modal
        if modal.blur < 2 * _SHARP or modal.evidence < _CERTAIN:
            return 0.0
        # A narrow prior finds a focus sooner, unless the speckle is wider than all the modes.
        return round(modal.blur / 2 if modal.blur < _HOPELESS else modal.blur * 2, 1)
