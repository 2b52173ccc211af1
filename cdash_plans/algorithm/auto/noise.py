"""The one model of noise that all parts of the auto strategy share."""


class RunningRatio:
    """The ratio of two sums, in which each term fades after about `memory` more."""

    def __init__(self, memory: float, above: float = 0.0, below: float = 0.0) -> None:
        self._kept = 1 - 1 / memory
        self._above = above
        self._below = below

    def add(self, above: float, below: float = 1.0) -> None:
        self._above = self._kept * self._above + above
        self._below = self._kept * self._below + below

    @property
    def value(self) -> float:
        return self._above / self._below if self._below > 0 else 0.0


# Repeated reads that the estimate rests on.
MEMORY = 24
# However bright the light, a real focus departs from our models by this share of its signal.
_MISFIT = 0.02


class Noise:
    """A read's variance is a factor times its signal over its excitation, as for shot noise.

    The factor follows the latest repeated reads, so it holds whatever else makes them scatter.
    """

    def __init__(self) -> None:
        self._factor = RunningRatio(MEMORY)
        self.num_repeats = 0

    def note(self, variance: float, signal: float, excitation: float) -> None:
        """Take the `variance` that reads of one frame with this mean `signal` have shown."""
        self._factor.add(variance * excitation, signal)
        self.num_repeats += 1

    def relative(self, signal: float, excitation: float = 1.0) -> float:
        """The variance of one read over the square of its `signal`."""
        return self._factor.value / (signal * excitation) + _MISFIT**2
