"""A correction as a state machine: `ask` says what to show, `tell` takes the readings."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from ..checks import real_number
from .base import Base
from .modes import mode_frequencies
from .probes import Measurement, Probe
from .settings import Settings
from .strategies import STRATEGIES
from .wavefront import PhaseStep, Wavefront, as_base, base_to_list


class Optimiser:
    """C-DASH or DASH. Its state depends on nothing but its arguments and what it was told.

    Parameters
    ----------
    initial_signal
        The signal before the first measurement. It gives the first weights the detector's unit.
    start
        A correction to start from, in place of the uniform beam. `initial_signal` is then the
        signal with that correction shown.
    base
        Multiplies every wavefront, the start too. It takes all that `as_base` does.

    Iterations and modes count from 0, and mode 0 is piston.
    """

    def __init__(
        self,
        settings: Settings,
        initial_signal: float,
        start: Wavefront | None = None,
        base: Any = (),
    ) -> None:
        if not (isinstance(settings.strategy, str) and settings.strategy in STRATEGIES):
            raise ValueError(
                f"strategy must be one of {tuple(STRATEGIES)}, not {settings.strategy!r}"
            )
        self.settings = settings
        self.frequencies = mode_frequencies(settings.num_modes, settings.pattern_size)
        self.num_done = 0
        power = max(real_number("initial_signal", initial_signal), 0) ** (1 / settings.nonlinearity)
        start = start and start_on(start, as_base(base))
        base = start.base if start else as_base(base)
        self._strategy = STRATEGIES[settings.strategy](settings, power, start, base)
        self._asked: deque[Probe] = deque()

    @property
    def num_measurements(self) -> int:
        """How many mode measurements a whole run makes, at most."""
        return self._strategy.num_measurements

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

    @property
    def stop_reason(self) -> str:
        """Why the strategy has finished, if that was its own decision."""
        return self._strategy.stop_reason

    def ask(self) -> Probe | None:
        """The next measurement, or None when all are done. Asking again changes nothing."""
        return next(iter(self._asked or self.upcoming()), None)

    def upcoming(self) -> Sequence[Probe]:
        """All measurements that are chosen already, in order: several with `lookahead`."""
        batch = self.settings.lookahead
        while len(self._asked) <= (batch if batch > 1 else 0):
            for _ in range(batch):
                if (probe := self._strategy.ask()) is None:
                    return self._asked
                self._asked.append(probe)
        return self._asked

    def tell(self, signals: Sequence[float], excitation: float = 1.0) -> Measurement:
        """Take the signals of the steps that `ask` named, and update the correction.

        Readings at another `excitation` than the initial signal's must be divided by it.
        """
        # What is chosen ahead must not depend on whether the caller has asked for it yet.
        probe = next(iter(self.upcoming()), None)
        if probe is None:
            raise ValueError("the optimiser has finished and takes no more readings")
        if len(signals) != len(probe.steps):
            raise ValueError(f"expected {len(probe.steps)} readings, not {len(signals)}")
        measurement = self._strategy.tell(signals, real_number("excitation", excitation, above=0))
        self.num_done += 1
        self._asked.popleft()
        return measurement


def start_on(start: Wavefront, base: Base) -> Wavefront:
    """`start` times `base`. A factor that it holds already is not applied twice."""
    if not base:
        return start
    own = list(zip(base_to_list(start.base), start.base, strict=True))
    for plain in base_to_list(base):
        own = [pair for pair in own if pair[0] != plain]
    if [start.on(()).to_dict()] == base_to_list(base[-1:]):
        start = Wavefront.uniform()
    return start.on((*base, *(factor for _, factor in own)))


def optimise(
    signal: Callable[[Wavefront | PhaseStep], float],
    settings: Settings,
    on_measurement: Callable[[Optimiser, Measurement], None] | None = None,
) -> Wavefront:
    """Run a whole correction without Bluesky. `signal` shows its argument and reads the PMT.

    Strategies other than "plain" need every step at the same power, as an SLM shows them.
    """
    optimiser = Optimiser(settings, signal(Wavefront.uniform()))
    while probe := optimiser.ask():
        measurement = optimiser.tell([signal(step) for step in probe.steps])
        if on_measurement is not None:
            on_measurement(optimiser, measurement)
    return optimiser.correction
