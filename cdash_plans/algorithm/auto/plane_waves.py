"""The adaptive strategy as auto's second stage, with a number of modes that grows."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ...checks import MAX_ITERATIONS
from ..adaptive.estimates import Age
from ..adaptive.strategy import AdaptiveStrategy, Choice
from ..adaptive.survey import speckle_profile
from ..base import Base
from ..modes import mode_frequencies
from ..probes import Measurement, Probe
from ..wavefront import Wavefront
from .modal import ModalEstimates
from .pulse import Pulse

if TYPE_CHECKING:
    from ..settings import Settings

# Noise that is taken for a weight can spoil a focus, so there the estimate of it is raised.
_NOISE_TRUST_IN_FOCUS = 1.2
# A weight is an outlier if its change holds this many variances, and this share of the power.
_OUTLIER_VARIANCES, _OUTLIER_SHARE = 9, 0.01


class PlaneWaveStage(AdaptiveStrategy):
    """It has no end and no power schedule of its own.

    Parameters
    ----------
    modal
        The first stage, which has learnt the noise.

    Attributes
    ----------
    first_modes
        Modes to measure before any others.
    outliers
        Modes whose weights have leapt, as when the sample jerks between two phase steps. In bright
        light such a weight would pass for well known, so these modes come next.
    """

    def __init__(
        self,
        settings: "Settings",
        power: float,
        start: Wavefront | None,
        base: Base,
        modal: ModalEstimates,
    ) -> None:
        endless = dataclasses.replace(settings, num_iterations=MAX_ITERATIONS)
        super().__init__(endless, power, start, base)
        # Never a glance, which takes an error of the level for a weight and so adds to it.
        self._tuning = self._tuning._replace(repeat_every=16, glance_level=math.inf)
        self.first_modes: list[int] = []
        self.outliers: list[int] = []
        if power:
            self._signal.adopt_repeats(modal.noise / power**2, modal.num_repeats)

    def begin_in_focus(self, wary: bool) -> None:
        self._survey.skip()
        if wary:
            self._noise_trust = _NOISE_TRUST_IN_FOCUS
        else:
            on_a_spot = self._tuning.dim_test_fractions[1]
            self._tuning = self._tuning._replace(dim_test_fractions=(on_a_spot, on_a_spot))

    def begin_in_speckle(self, width: float) -> None:
        """Expect the modes' power to have fallen to a quarter at `width` cycles."""
        self._survey.skip(in_speckle=True)
        profile = speckle_profile(np.square(self._frequencies).sum(axis=1) / width**2)
        self._estimates.expect_speckle(1, profile)
        if width < self.finest:
            self._noise_trust = self._tuning.narrow_noise_trust

    @property
    def num_modes(self) -> int:
        return self._settings.num_modes

    @property
    def base(self) -> Base:
        return self._base

    @base.setter
    def base(self, base: Base) -> None:
        self._base = base

    @property
    def finest(self) -> float:
        """The highest frequency among the modes, in cycles across the pattern."""
        return math.hypot(*self._frequencies[-1].tolist())

    @property
    def level(self) -> float:
        """The power at the focus, over that with which the stage began."""
        return self._signal.level

    @property
    def smooth_level(self) -> float:
        return self._signal.smooth

    @property
    def noise(self) -> float:
        """The variance of a read at the latest excitation, relative to the power."""
        return self._signal.noise / self._signal.smooth**2

    def has_focus(self, earlier_rise: float) -> bool:
        """Whether one spot has come to dominate. Until then the signal may stay level for long."""
        least = 3 if self._survey.belief_in_speckle else 0
        return self._survey.over and earlier_rise * self._signal.highest > least

    def check_again(self, num_asked: int) -> None:
        """Have the next measurement go on through the `first_modes`."""
        while len(self.first_modes) <= num_asked:
            self.first_modes.append(self.first_modes[-len(set(self.first_modes))])
        self._next = None

    def choose(self) -> Choice:
        self._next = self._next or self._choose()
        return self._next

    def follow(self, choice: Choice) -> Probe:
        if choice.mode in self.outliers:
            self.outliers.remove(choice.mode)
        return super().follow(choice)

    def forget(self, mode: int) -> None:
        """Let its next measurement replace the earlier ones."""
        self._estimates.measured[mode] = False

    def tell(self, signals: Sequence[float], excitation: float) -> Measurement:
        """Stored runs may read the last step first as well. The two then count as one."""
        if (phases := self._asked[0].phases)[0] == phases[-1]:
            signals = [*signals[1:-1], (signals[0] + signals[-1]) / 2]
        return self._tell_steps(signals, excitation)

    def tell_pulsing(
        self, powers: NDArray[np.float64], excitation: float, pulse: Pulse
    ) -> Measurement:
        steady, variance = pulse.remove(powers)
        measurement = self._tell_steps((steady**self._settings.nonlinearity).tolist(), excitation)
        if self._unit:
            # As two reads of one frame would have shown that variance.
            self._signal.note_repeat(math.sqrt(2 * variance) / self._unit, 0)
        return measurement

    def _tell_steps(self, signals: Sequence[float], excitation: float) -> Measurement:
        estimates, mode = self._estimates, self._asked[0].mode
        old, doubt = estimates.weights[mode], estimates.doubt[mode]
        measurement = super().tell(signals, excitation)
        usual = max(_OUTLIER_VARIANCES * doubt, _OUTLIER_SHARE * self.smooth_level)
        if abs(estimates.weights[mode] - old) ** 2 > usual:
            self.outliers.append(mode)
            self._next = None
        return measurement

    def prospect(self) -> tuple[float, float]:
        """The next mode's doubt and its measurement's variance at full power, over the level."""
        choice = self.choose()
        leverage = len(choice.phases) * choice.test_fraction * choice.reference_part
        doubt = float(self._estimates.doubt[choice.mode]) / self.smooth_level
        return doubt, self.noise * self._signal.excitation / leverage

    def finer_modes_pay(self) -> bool:
        """Whether the finest quarter holds more power a mode than the next revisit is after."""
        estimates, mode = self._estimates, self.choose().mode
        finest = slice(self.num_modes * 3 // 4, None)
        if not estimates.measured[mode] or estimates.measured[finest].mean() < 0.5:
            return False
        power, error = estimates.excess_power(finest)
        return bool(power - error > estimates.doubt[mode])

    def widen(self, num_modes: int) -> None:
        self._settings = dataclasses.replace(self._settings, num_modes=num_modes)
        self._frequencies = mode_frequencies(num_modes, self._settings.pattern_size)
        self._estimates.widen(self._frequencies, Age(self._growth(), self._num_done / num_modes))
        self._next = None

    def _choose_mode(self, shares: NDArray[np.float64]) -> int:
        if (done := self._num_done + len(self._asked)) < len(self.first_modes):
            return self.first_modes[done]
        # The rest of the correction must be the stronger, to serve as a reference.
        if outliers := [mode for mode in self.outliers if shares[mode] < 0.5]:
            return outliers[0]
        return super()._choose_mode(shares)

    def _schedule_power(self, choice: Choice) -> None:
        pass
