"""A microscope with an ideal complex modulator, as in the paper's simulations."""

from collections.abc import Callable

import numpy as np
from ophyd import Component, Signal

from cdash_plans.algorithm import PhaseStep, Wavefront
from cdash_plans.checks import real_number
from devices import SoftPMT
from devices.base import SoftDevice
from devices.driver import CallStatus

from .bench import Bench, Target


class IdealModulator(SoftDevice):
    """Takes an SLM's place in the plans, and hands each wavefront to `show` as it is."""

    frame_count = Component(Signal, value=0, kind="hinted")
    pattern_size = Component(Signal, value=0, kind="config")

    def __init__(
        self, show: Callable[[Target], object], pattern_size: int, *, name: str = "slm"
    ) -> None:
        super().__init__(name=name, timeout=60.0)
        self.pattern_size.put(pattern_size)
        self._show = show

    def check_value(self, value: Target) -> None:
        if not isinstance(value, Wavefront | PhaseStep):
            raise TypeError(f"{self.name} shows only wavefronts, not {type(value).__name__}")

    def set(self, value: Target) -> CallStatus:
        self.check_value(value)

        def show() -> None:
            self._show(value)
            self.frame_count.put(self.frame_count.get() + 1)

        return self._call(show)


class IdealMicroscope:
    """The devices `slm` and `pmt` on a bench, free of noise. A perfect focus gives `photons`."""

    def __init__(self, bench: Bench, photons: float = 1e5) -> None:
        self.bench = bench
        self._photons = real_number("photons", photons, above=0)
        self._show(Wavefront.uniform())
        self.slm = IdealModulator(self._show, bench.system.grid)
        self.pmt = SoftPMT(lambda: self._counts)

    def _show(self, target: Target) -> None:
        self._counts = self._photons * self.bench.read(target)
        if isinstance(target, PhaseStep) and not target.phase_only:
            # An SLM gives every step the same power, also where the reference holds the test mode.
            shared = target.reference.weights_on(np.array([target.frequency]))[0]
            overlap = target.reference_amplitude * (shared.conjugate() * target.test_amplitude).real
            self._counts /= (1 + 2 * overlap) ** self.bench.nonlinearity
