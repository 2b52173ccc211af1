"""A correction as a state machine: `ask` says what to show, `tell` takes the readings."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..checks import real_number
from .adaptive import AdaptiveStrategy
from .modes import mode_frequencies
from .plain import PlainStrategy
from .probes import Measurement, Probe
from .settings import Settings
from .wavefront import PhaseStep, Wavefront


class Optimiser:
    """C-DASH or DASH. Its state depends on nothing but its arguments and what it was told.

    Parameters
    ----------
    initial_signal
        The signal before the first measurement. It gives the first weights the detector's unit.
    start
        A correction to start from, in place of the uniform beam. `initial_signal` is then the
        signal with that correction shown.

    Iterations and modes count from 0, and mode 0 is piston.
    """

    def __init__(
        self, settings: Settings, initial_signal: float, start: Wavefront | None = None
    ) -> None:
        self.settings = settings
        self.frequencies = mode_frequencies(settings.num_modes, settings.pattern_size)
        self.num_done = 0
        power = max(real_number("initial_signal", initial_signal), 0) ** (1 / settings.nonlinearity)
        weights = None if start is None else _project(start, self.frequencies)
        strategy = AdaptiveStrategy if settings.strategy == "adaptive" else PlainStrategy
        self._strategy = strategy(settings, self.frequencies, power, weights)
        self._skipped = int(start is None)
        self._probe: Probe | None = None

    @property
    def num_measurements(self) -> int:
        """How many mode measurements a whole run makes, at most."""
        return self.settings.num_modes * self.settings.num_iterations - self._skipped

    @property
    def correction(self) -> Wavefront:
        """The correction from all measurements so far (C)."""
        return self._strategy.correction

    @property
    def excitation(self) -> float:
        """What the next measurement needs of the full power, raised to the nonlinearity.

        It is at most 1, and advice: a caller that cannot dim the light may ignore it.
        """
        return self._strategy.excitation

    def ask(self) -> Probe | None:
        """The next measurement, or None when all are done. Asking changes nothing."""
        if self._probe is None and not self._strategy.finished:
            self._probe = self._strategy.ask()
        return self._probe

    def tell(self, signals: Sequence[float], excitation: float = 1.0) -> Measurement:
        """Take the signals of the steps that `ask` named, and update the correction.

        Readings at another `excitation` than the initial signal's must be divided by it.
        """
        if self._strategy.finished:
            raise ValueError("the optimiser has finished and takes no more readings")
        measurement = self._strategy.tell(signals, real_number("excitation", excitation, above=0))
        self.num_done += 1
        self._probe = None
        return measurement


def _project(wavefront: Wavefront, frequencies: NDArray[np.int64]) -> NDArray[np.complex128]:
    """The unit-power weights of `wavefront` on `frequencies`; other modes are dropped."""
    reach = max(wavefront.reach, int(np.abs(frequencies).max()))
    spectrum = np.pad(wavefront.spectrum(), reach - wavefront.reach)
    return spectrum[tuple(frequencies.T + reach)]


def optimise(
    signal: Callable[[Wavefront | PhaseStep], float],
    settings: Settings,
    on_measurement: Callable[[Optimiser, Measurement], None] | None = None,
) -> Wavefront:
    """Run a whole correction without Bluesky. `signal` shows its argument and reads the PMT."""
    optimiser = Optimiser(settings, signal(Wavefront.uniform()))
    while probe := optimiser.ask():
        measurement = optimiser.tell([signal(step) for step in probe.steps])
        if on_measurement is not None:
            on_measurement(optimiser, measurement)
    return optimiser.correction
