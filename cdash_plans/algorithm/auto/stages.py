"""From the choices and their readings to a correction. Replay runs this, and nothing else."""

import dataclasses
import json
import math
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..adaptive.strategy import Choice
from ..base import Base, base_cycles
from ..phase_stepping import PhaseFit
from ..probes import Measurement, Probe
from ..wavefront import Wavefront
from ..zernike import Zernike
from .focus_check import NUM_CHECKS, FocusCheck
from .modal import ModalEstimates
from .plane_waves import PlaneWaveStage
from .pulse import Pulse
from .recentring import TILTS, ShiftChoice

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


class Handover(NamedTuple):
    """How the plane waves begin. The first `WaveChoice` of a run settles it.

    Attributes
    ----------
    on_zernike
        Whether they lie on the Zernike modes.
    sharp
        Whether those left a sharp focus, so that there is no need to survey the medium.
    wary
        Whether a sharp focus may well be as good as it gets, so that noise could only spoil it.
    speckle_width
        In cycles, if they found speckle, which then needs no survey either. Otherwise 0.
    """

    on_zernike: bool = False
    sharp: bool = False
    wary: bool = True
    speckle_width: float = 0.0


class WaveChoice(NamedTuple):
    """A `Choice` among `num_modes` plane waves.

    Attributes
    ----------
    afresh
        Whether it replaces the mode's earlier measurements.
    pulse
        One to take out of the reads. The choice's phases are in its order.
    """

    num_modes: int
    handover: Handover
    choice: Choice
    afresh: bool = False
    pulse: Pulse | None = None


AnyChoice = ZernikeChoice | WaveChoice | ShiftChoice


def write_choice(choice: AnyChoice) -> str:
    if not isinstance(choice, WaveChoice):
        return json.dumps(choice._asdict())
    parts = choice.handover._asdict() | choice.choice._asdict()
    own = {"num_modes": choice.num_modes, "afresh": choice.afresh, "pulse": choice.pulse}
    return json.dumps(own | parts)


def read_choice(text: str) -> AnyChoice:
    plain = json.loads(text)
    if "zernike" in plain:
        return ZernikeChoice(**plain)
    pulse = Pulse(*stored) if (stored := plain.pop("pulse", None)) else None
    if "axis" in plain:
        return ShiftChoice(**plain, pulse=pulse)
    choice = Choice(**{name: plain.pop(name) for name in Choice._fields})
    num_modes, afresh = plain.pop("num_modes"), plain.pop("afresh", False)
    return WaveChoice(num_modes, Handover(**plain), choice, afresh, pulse)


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
        self.tilt = Zernike({})
        self.handover = Handover()
        self.waves: PlaneWaveStage | None = None
        self.check: FocusCheck | None = None
        self.asked: deque[AnyChoice] = deque()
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
        # Every further look gives chance another try.
        is_prolonged = self.check and self.check.num_done > NUM_CHECKS
        return self.evidence > _CREDIBLE * (2 if is_prolonged else 1)

    @property
    def correction(self) -> Wavefront:
        if not self.found_aberration:
            return self._sum
        if self.waves and (count := self._modes_told):
            # Modes that were added for a measurement that was never made are not part of it.
            whole = self.waves.correction
            return Wavefront(whole.frequencies[:count], whole.weights[:count], base=whole.base)
        return self._sum.on(self.base(on_zernike=True))

    @property
    def rise(self) -> float:
        """The power with which the plane waves began, over the initial one."""
        gained = self.handover.on_zernike and self.initial_power
        return self.modal.level / self.initial_power if gained else 1.0

    def base(self, on_zernike: bool) -> Base:
        own = self.zernike if on_zernike else Zernike({})
        own = own + self.tilt if self.tilt.coefficients else own
        return (*self._base, own) if own.coefficients else self._base

    def room_to_shift(self, base: Base) -> float:
        """The cycles between the finest plane wave on `base` and the grating's next order."""
        assert self.waves is not None
        return 2 * (self._settings.iris_radius or math.inf) - self.waves.finest - base_cycles(base)

    def passes_iris(self, base: Base) -> bool:
        return self._most_cycles == math.inf or base_cycles(base) < self._most_cycles

    def biased(self, choice: ZernikeChoice) -> tuple[Wavefront, ...]:
        base, index = self.base(on_zernike=True), choice.zernike
        centre = self._sum.on(base)
        return tuple(
            centre.on((*base, Zernike({index: bias}))) if bias else centre for bias in choice.biases
        )

    def plane_waves(self, num_modes: int, handover: Handover) -> PlaneWaveStage:
        """Begin the second stage or widen it. No measurement may be waiting for its readings."""
        if self.waves is None:
            lookahead = min(self._settings.lookahead, num_modes // 2)
            settings = dataclasses.replace(self._settings, num_modes=num_modes, lookahead=lookahead)
            power = self.modal.level if handover.on_zernike else self.initial_power
            base, self.handover = self.base(handover.on_zernike), handover
            self.waves = PlaneWaveStage(settings, power, self._start, base, self.modal)
            if handover.sharp:
                self.waves.begin_in_focus(handover.wary)
            elif handover.speckle_width:
                self.waves.begin_in_speckle(handover.speckle_width)
            self.check = FocusCheck(self.modal, power) if power else None
        elif num_modes != self.waves.num_modes:
            self.waves.widen(num_modes)
        return self.waves

    def follow(self, choice: AnyChoice, steps: tuple[Wavefront, ...] = ()) -> Probe:
        """Ask for this measurement. A caller that has its `biased` steps may hand them in."""
        self.asked.append(choice)
        text = write_choice(choice)
        if isinstance(choice, ZernikeChoice):
            return Probe(choice.iteration, -choice.zernike, steps or self.biased(choice), text)
        if isinstance(choice, ShiftChoice):
            back, _, on = steps = choice.steps(self.correction)
            if choice.pulse:
                steps = tuple(steps[frame] for frame in choice.pulse.order)
            return Probe(choice.iteration, -TILTS[choice.axis], steps, text, off_target=(back, on))
        probe = self.plane_waves(choice.num_modes, choice.handover).follow(choice.choice)
        return Probe(probe.iteration, probe.mode, probe.steps, text)

    def tell(self, signals: Sequence[float], excitation: float) -> Measurement:
        if not all(map(math.isfinite, signals)):
            raise ValueError(f"readings must be finite, not {list(signals)}")
        choice = self.asked.popleft()
        powers = np.maximum(signals, 0) ** (1 / self._settings.nonlinearity)
        if isinstance(choice, WaveChoice):
            assert self.waves is not None
            if choice.afresh:
                self.waves.forget(choice.choice.mode)
            if choice.pulse:
                measurement = self.waves.tell_pulsing(powers, excitation, choice.pulse)
            else:
                measurement = self.waves.tell(signals, excitation)
            self._modes_told = choice.num_modes
            if self.check and (self.check.num_done < NUM_CHECKS or not self.found_aberration):
                self.check.note(choice.choice, measurement.fit.weight, powers, excitation)
            return measurement
        if isinstance(choice, ShiftChoice):
            index, weight = TILTS[choice.axis], self._recentre(choice, powers)
        else:
            index, weight = choice.zernike, self._correct_zernike(choice, powers, excitation)
        fit = PhaseFit.of(float(powers.mean()), 0j)
        return Measurement(choice.iteration, -index, fit, complex(weight))

    def _recentre(self, choice: ShiftChoice, powers: NDArray[np.float64]) -> float:
        assert self.waves is not None
        index, old = TILTS[choice.axis], self.tilt
        if choice.pulse:
            powers, _ = choice.pulse.remove(powers)
        if change := choice.tilt(powers, self.waves.noise):
            self.tilt += Zernike({index: change})
            if self.room_to_shift(base := self.base(self.handover.on_zernike)) > 0:
                self.waves.base = base
            else:
                self.tilt = old
        return self.tilt.coefficients.get(index, 0.0)

    def _correct_zernike(
        self, choice: ZernikeChoice, powers: NDArray[np.float64], excitation: float
    ) -> float:
        index, coefficients = choice.zernike, self.zernike.coefficients
        old = coefficients.get(index, 0.0)
        if (new := self.modal.add(index, old, choice.biases, powers, excitation)) != old:
            zernike = Zernike({**coefficients, index: new})
            if self.passes_iris((*self._base, zernike)):
                self.zernike = zernike
        return self.zernike.coefficients.get(index, 0.0)
