"""From the choices and their readings to a correction. Replay runs this, and nothing else."""

import dataclasses
import json
import math
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..adaptive.strategy import Choice
from ..base import Base, base_cycles
from ..phase_stepping import PhaseFit
from ..probes import Measurement, Probe
from ..wavefront import Wavefront
from ..zernike import Zernike
from .focus_check import FocusCheck
from .modal import ModalEstimates
from .plane_waves import PlaneWaveStage

if TYPE_CHECKING:
    from ..settings import Settings

# What the initial signal is taken to be worth, in reads.
_INITIAL_READS = 8
# Below these log odds against a perfect focus, the correction leaves the beam as it was.
_CREDIBLE = 2.0


class ZernikeChoice(NamedTuple):
    """One read for each of `biases`, in radians rms, of the mode with this Noll index."""

    iteration: int
    zernike: int
    biases: list[float]


class WaveChoice(NamedTuple):
    """A `Choice` among `num_modes` plane waves.

    The first one of a run settles whether they lie `on_zernike`, and whether the focus is `sharp`.
    """

    num_modes: int
    on_zernike: bool
    sharp: bool
    choice: Choice


def write_choice(choice: ZernikeChoice | WaveChoice) -> str:
    plain = choice._asdict()
    return json.dumps(plain | plain.pop("choice")._asdict() if "choice" in plain else plain)


def read_choice(text: str) -> ZernikeChoice | WaveChoice:
    plain = json.loads(text)
    if "zernike" in plain:
        return ZernikeChoice(**plain)
    choice = Choice(**{name: plain.pop(name) for name in Choice._fields})
    return WaveChoice(**plain, choice=choice)


class Stages:
    """Makes whatever measurements it is given. `STRATEGIES` explains the arguments."""

    def __init__(
        self, settings: "Settings", initial_power: float, start: Wavefront | None, base: Base
    ) -> None:
        self._settings, self._start, self._base = settings, start, base
        self._sum = start or Wavefront.uniform(base)
        self.initial_power = initial_power
        self.modal = ModalEstimates(initial_power, _INITIAL_READS)
        self.zernike = Zernike({})
        self.waves: PlaneWaveStage | None = None
        self.check: FocusCheck | None = None
        self.asked: deque[ZernikeChoice | WaveChoice] = deque()
        self._modes_told = 0
        # The Zernike modes may take half the room that the base leaves before the grating's next
        # order, and none that the start's own modes need.
        next_order = 2 * (settings.iris_radius or math.inf)
        finest = float(np.hypot(*self._sum.frequencies.T).max())
        self._most_cycles = min((next_order + base_cycles(base)) / 2, next_order - finest)

    @property
    def evidence(self) -> float:
        """The log odds against a focus that was perfect from the start."""
        if self._start is not None or not self.initial_power:
            return math.inf
        return max(self.modal.evidence, 0) + (self.check.evidence if self.check else 0)

    @property
    def found_aberration(self) -> bool:
        return self.evidence > _CREDIBLE

    @property
    def correction(self) -> Wavefront:
        if not self.found_aberration:
            return self._sum
        if self.waves and (count := self._modes_told):
            # Modes that were added for a measurement that was never made are not part of it.
            whole = self.waves.correction
            return Wavefront(whole.frequencies[:count], whole.weights[:count], base=whole.base)
        return self._sum.on(self.base(on_zernike=True))

    def base(self, on_zernike: bool) -> Base:
        wanted = on_zernike and self.zernike.coefficients
        return (*self._base, self.zernike) if wanted else self._base

    def passes_iris(self, base: Base) -> bool:
        return self._most_cycles == math.inf or base_cycles(base) < self._most_cycles

    def biased(self, choice: ZernikeChoice) -> tuple[Wavefront, ...]:
        base, index = self.base(on_zernike=True), choice.zernike
        centre = self._sum.on(base)
        return tuple(
            centre.on((*base, Zernike({index: bias}))) if bias else centre for bias in choice.biases
        )

    def plane_waves(self, num_modes: int, on_zernike: bool, sharp: bool) -> PlaneWaveStage:
        """Begin the second stage or widen it. No measurement may be waiting for its readings."""
        if self.waves is None:
            lookahead = min(self._settings.lookahead, num_modes // 2)
            settings = dataclasses.replace(self._settings, num_modes=num_modes, lookahead=lookahead)
            power = self.modal.level if on_zernike else self.initial_power
            base = self.base(on_zernike)
            self.waves = PlaneWaveStage(settings, power, self._start, base, self.modal, sharp)
            self.check = FocusCheck(self.modal, power) if power else None
        elif num_modes != self.waves.num_modes:
            self.waves.widen(num_modes)
        return self.waves

    def follow(
        self, choice: ZernikeChoice | WaveChoice, steps: tuple[Wavefront, ...] = ()
    ) -> Probe:
        """Ask for this measurement. A caller that has its `biased` steps may hand them in."""
        self.asked.append(choice)
        text = write_choice(choice)
        if isinstance(choice, ZernikeChoice):
            return Probe(choice.iteration, -choice.zernike, steps or self.biased(choice), text)
        probe = self.plane_waves(*choice[:3]).follow(choice.choice)
        return Probe(probe.iteration, probe.mode, probe.steps, text)

    def tell(self, signals: Sequence[float], excitation: float) -> Measurement:
        if not all(map(math.isfinite, signals)):
            raise ValueError(f"readings must be finite, not {list(signals)}")
        choice = self.asked.popleft()
        powers = np.maximum(signals, 0) ** (1 / self._settings.nonlinearity)
        if isinstance(choice, WaveChoice):
            assert self.waves is not None
            measurement, self._modes_told = self.waves.tell(signals, excitation), choice.num_modes
            if self.check:
                self.check.note(choice.choice, measurement.fit.weight, powers, excitation)
            return measurement

        index, coefficients = choice.zernike, self.zernike.coefficients
        old = coefficients.get(index, 0.0)
        if (new := self.modal.add(index, old, choice.biases, powers, excitation)) != old:
            zernike = Zernike({**coefficients, index: new})
            if self.passes_iris((*self._base, zernike)):
                self.zernike = zernike
        weight = complex(self.zernike.coefficients.get(index, 0.0))
        return Measurement(choice.iteration, -index, PhaseFit.of(float(powers.mean()), 0j), weight)
