"""Each mode's amplitude, how well it is known, and so which mode to measure next."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .spectrum import Spectrum

# A mode this many variances above its noise speaks for itself, whatever the spectrum expects.
_OUTSTANDING = 4.0
# The best focus keeps sliding, so an iteration costs every mode this share of the mean power.
_DRIFT = 0.1
# Speckle has its power somewhere, even while no single mode shows above the noise.
_SPECKLE_POWER = 3.0
# But noise hides no more than this share of its own variance in a mode.
_HIDDEN = 0.5
# In speckle any field makes as much signal as the uniform beam, so piston should give way early.
_SPECKLE_PISTON = 0.15
# Without a mode of more than this share of the power, what is left is no reference to go by.
_LARGEST_SHARE = 0.52
# Modes of equal promise are taken in their order, and not in the order of their rounding errors.
_TIE = 1e-6


class Age(NamedTuple):
    """Two clocks. In one unit of `growth`, a measurement's error grows as large as its mode."""

    growth: float
    iterations: float


class Estimates:
    """A Kalman filter for each mode's departure from `start`, with the `Spectrum` as its prior.

    Attributes
    ----------
    weights
        The estimates: a mode that is lost in noise stays near its start.
    measured
        Whether each mode has been.
    doubt
        The variance of each weight.
    """

    weights: NDArray[np.complex128]

    def __init__(
        self, frequencies: NDArray[np.int64], start: NDArray[np.complex128], strong_ageing: float
    ) -> None:
        self._strong_ageing = strong_ageing
        self._profile: NDArray[np.float64] | float = 1.0
        self._spectrum = Spectrum(frequencies)
        self._start = start.copy()
        self._start_variance = _power(start)
        self._piston = start[0]
        self._least_power = self._noise = 0.0
        self._means = np.zeros(len(start), dtype=np.complex128)
        self._variances = np.zeros(len(start))
        self._measured_at = np.zeros((2, len(start)))
        self.measured = np.zeros(len(start), dtype=bool)
        self.update(Age(0, 0))

    def expect_speckle(self, belief: float, profile: NDArray[np.float64] | None) -> None:
        """Go by a `belief`, from 0 to 1, that the run began in speckle and not in a focus."""
        self._least_power = belief * _SPECKLE_POWER / len(self._start)
        self._profile = 1.0 if profile is None else profile
        if not self.measured[0]:
            self._start[0] *= _SPECKLE_PISTON**belief

    def restore_piston(self) -> None:
        """Take back `expect_speckle`, and what was measured of piston since."""
        if self._least_power:
            self._least_power = self._means[0] = self._variances[0] = 0.0
            self._start[0], self.measured[0] = self._piston, False

    def widen(self, frequencies: NDArray[np.int64], now: Age) -> None:
        """Take in more modes. `now` counts iterations of the new number."""
        more = 0, len(frequencies) - len(self._start)
        self._spectrum = Spectrum(frequencies)
        for mode in (np.flatnonzero(self.measured[1:]) + 1).tolist():
            self._spectrum.note(mode, abs(self._means[mode]) ** 2, self._variances[mode])
        self._least_power *= len(self._start) / len(frequencies)
        self._measured_at[1] *= len(self._start) / len(frequencies)
        self._measured_at = np.pad(self._measured_at, ((0, 0), more))
        if isinstance(self._profile, np.ndarray):
            self._profile = np.pad(self._profile, more, "edge")
        self._start, self._means = np.pad(self._start, more), np.pad(self._means, more)
        self._start_variance = np.pad(self._start_variance, more)
        self._variances, self.measured = np.pad(self._variances, more), np.pad(self.measured, more)
        weights = np.pad(self.weights, more)
        self.update(now)
        # Only readings change the correction.
        self.weights = weights

    def excess_power(self, modes: slice) -> tuple[float, float]:
        """The mean power beyond the noise of those that are measured, and its standard error."""
        excess = (_power(self._start + self._means) - self._variances)[modes][self.measured[modes]]
        return float(excess.mean()), float(excess.std() / np.sqrt(len(excess)))

    def add(self, mode: int, amplitude: complex, variance: float, now: Age) -> None:
        """Average a measurement with the earlier ones by their precision."""
        gain = self._aged[mode] / (self._aged[mode] + variance) if self.measured[mode] else 1.0
        self._means[mode] += gain * (amplitude - self._start[mode] - self._means[mode])
        self._variances[mode], self._measured_at[:, mode] = gain * variance, now
        self.measured[mode], self._noise = True, variance
        if mode:
            self._spectrum.note(mode, abs(self._means[mode]) ** 2, gain * variance)

    def update(self, now: Age) -> None:
        hidden = min(self._least_power, _HIDDEN * self._noise) * self._profile
        expected = np.maximum(
            self._spectrum.expected_powers() + hidden,
            _power(self._means) - _OUTSTANDING * self._variances,
        )
        prior = expected + self._start_variance
        self.weights = self._start + self._means * (prior / (prior + self._variances))
        powers = _power(self.weights)
        at_stake = self._strong_ageing * powers
        growth = now.growth - self._measured_at[0]
        iterations = now.iterations - self._measured_at[1]
        drift = _DRIFT * (powers.sum() / len(powers))
        self._aged = self._variances + (expected + at_stake) * growth + drift * iterations
        prior += at_stake
        self.doubt = np.where(self.measured, prior * self._aged / (prior + self._aged), prior)

    def shares(self) -> NDArray[np.float64]:
        """Each mode's share of the correction's power."""
        powers = _power(self.weights)
        return powers / (powers.sum() or 1.0)

    def most_doubtful(self, taken: list[int], shares: NDArray[np.float64]) -> int:
        """The mode whose error costs the most signal, of those that are not `taken`."""
        doubt = np.where(shares > _LARGEST_SHARE, -1, self.doubt)
        doubt[taken] = -1
        return int(np.argmax(doubt >= (1 - _TIE) * doubt.max()))


def _power(amplitudes: NDArray[np.complex128]) -> NDArray[np.float64]:
    return amplitudes.real**2 + amplitudes.imag**2
