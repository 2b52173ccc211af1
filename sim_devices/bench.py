"""An optical bench without devices, for studies that need many corrections quickly."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cdash_plans.algorithm import PhaseStep, Wavefront, mode_frequencies
from cdash_plans.algorithm.modes import axis_waves
from cdash_plans.algorithm.wavefront import times_base
from cdash_plans.checks import real_number

from .optics import System
from .optics.system import Field, intensity
from .optics.transmission import TransmissionMatrix

Target = Wavefront | PhaseStep
Modulator = Callable[[Target], Field]


class IdealField:
    """A modulator that shapes amplitude and phase on `grid` x `grid` samples, without loss."""

    def __init__(self, grid: int) -> None:
        self._grid = grid
        self._reference: Wavefront | None = None

    def __call__(self, target: Target) -> Field:
        """`target.field`, in single precision and with one reference for all its steps."""
        reference = target.reference if isinstance(target, PhaseStep) else target
        if reference is not self._reference:
            self._reference = reference
            self._field = reference.sum_of_modes(self._grid).astype("c8")
        if isinstance(target, Wavefront):
            return math.sqrt(target.transmission) * times_base(self._field, target.base)
        reach = max(map(abs, target.frequency))
        down, across = axis_waves(reach, self._grid)[np.add(target.frequency, reach)].astype("c8")
        field: Field = np.outer(target.test_amplitude * down, across)
        field += target.reference_amplitude * self._field
        if target.phase_only:
            field *= 1 / np.maximum(np.abs(field), 1e-30)
        return times_base(field, reference.base)


class Bench:
    """A modulator, optics and dye. Signals are relative to the same dye in a perfect focus.

    Parameters
    ----------
    modulator
        Gives the field on the system's grid. By default it is an ideal complex modulator.
    bead_diameter
        In wavelengths, for a bead on the axis. By default the dye is a layer.
    shortcut_modes
        Send this many modes through the system once, and add up their fields from then on. It
        speeds up C-DASH with an ideal modulator in a static system.
    tolerance
        The share of the speckle's signal that the shortcut may leave out, far from the focus.
    """

    def __init__(
        self,
        system: System,
        *,
        modulator: Modulator | None = None,
        bead_diameter: float | None = None,
        nonlinearity: float = 2,
        shortcut_modes: int = 0,
        tolerance: float = 1e-4,
    ) -> None:
        self.system = system
        self.modulator = modulator or IdealField(system.grid)
        self.nonlinearity = real_number("nonlinearity", nonlinearity, at_least=1)
        uniform = self.modulator(Wavefront.uniform())
        self._uniform_power = float(system.pupil_power(uniform))
        clear = intensity(system.clear_focal_field(uniform))
        radius = math.inf
        if bead_diameter is not None:
            radius = real_number("bead_diameter", bead_diameter, above=0) / 2
        offset = (np.arange(len(clear)) - len(clear) // 2) * system.pixel
        self.dye = (np.hypot(offset[:, None], offset) <= radius).astype(np.float32)
        self._dye_at_rest = self.dye
        self._perfect = self._emission(clear, self.dye)
        self._matrix = None
        if shortcut_modes and modulator is None and system.static:
            frequencies = mode_frequencies(shortcut_modes, system.grid)
            self._matrix = TransmissionMatrix(
                system, frequencies, self.dye, nonlinearity, tolerance
            )

    def move(self, y: float, x: float) -> None:
        """Shift the sample, scatterer and dye alike, to this many wavelengths from its place."""
        self.system.aim(-y, -x)
        pixels = y / self.system.pixel, x / self.system.pixel
        self.dye = ndimage.shift(self._dye_at_rest, pixels, order=1, mode="nearest")
        self._matrix = None

    def read(self, target: Target) -> float:
        """The noise-free signal. Time passes with each phase step, as in the paper."""
        if isinstance(target, PhaseStep):
            self.system.advance()
        if self._matrix is not None and self._matrix.covers(target):
            focus = intensity(self._matrix.field(target))
            return self._emission(focus, self._matrix.dye) / self._perfect
        return self.read_field(self.modulator(target))

    def read_field(self, field: Field) -> float:
        """The noise-free signal of any field on the system's grid."""
        return self._emission(self.system.focus(field), self.dye) / self._perfect

    def power(self, target: Target) -> float:
        """The power that enters the objective, relative to the uncorrected beam's."""
        return float(self.system.pupil_power(self.modulator(target))) / self._uniform_power

    def score(self, correction: Wavefront, snapshots: int = 8) -> float:
        """The signal at the uncorrected beam's power, over `snapshots` of a changing medium."""
        signals = []
        for _ in range(1 if self.system.static else snapshots):
            self.system.advance()
            signals.append(self.read(correction))
        return float(np.mean(signals) / self.power(correction) ** self.nonlinearity)

    def strehl(self, correction: Wavefront) -> float:
        return self.system.strehl(self.modulator(correction))

    def _emission(self, focus: NDArray[Any], dye: NDArray[Any]) -> float:
        return float(np.vdot(focus**self.nonlinearity, dye))
