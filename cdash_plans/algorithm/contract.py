"""What the optimiser asks of a strategy."""

from collections.abc import Sequence
from typing import Protocol

from .probes import Measurement, Probe
from .wavefront import Wavefront


class Strategy(Protocol):
    """Chooses measurements and builds the correction. `algorithm.STRATEGIES` names each one.

    Replay repeats a run's calls, so the state may depend on nothing else.
    """

    @property
    def num_measurements(self) -> int:
        """How many measurements a whole run makes, at most."""

    @property
    def correction(self) -> Wavefront:
        """The correction from all that was told so far."""

    @property
    def excitation(self) -> float:
        """The share of the full power, raised to the nonlinearity, that it wants next."""

    @property
    def stop_reason(self) -> str:
        """Why it has finished, if that was its own decision."""

    def ask(self) -> Probe | None:
        """Choose one more measurement. With `lookahead`, earlier ones may not be told yet.

        None changes nothing. It means that the strategy waits for those, or else has finished.
        """

    def tell(self, signals: Sequence[float], excitation: float) -> Measurement:
        """Take a signal for each step of the oldest measurement that is not told yet."""
