"""Corrections with shot noise on the simulated bench, which `photons` and `peers` share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import Optimiser, Probe, Settings, Wavefront
from cdash_plans.algorithm.modes import axis_waves
from sim_devices.bench import Bench, Target
from sim_devices.optics import (
    Grid,
    ScreenSystem,
    System,
    VolumeSystem,
    fluctuating_medium,
    thick_medium,
    thin_medium,
    white_screen,
)

NUM_MODES = 256
# As the plan takes them before its first mode.
INITIAL_READS = 10
BUDGET = INITIAL_READS + 3 * (3 * NUM_MODES - 1)
BEAD_DIAMETERS = {"layer": None, "bead": 3.0}
# The adaptive strategy's constants were chosen on seeds below 10 and from 1000 up.
FIRST_SEED = 200


def make_system(medium: str, seed: int, grid: Grid | None = None) -> System:
    rng = np.random.default_rng(seed)
    if medium == "white":
        return ScreenSystem(white_screen(16, rng), square=True, padding=1)
    if medium == "fluctuating":
        # It lies lower in the cone than the others, so a narrower grid holds it.
        return VolumeSystem(fluctuating_medium(grid or Grid(80), rng))
    return VolumeSystem({"thin": thin_medium, "thick": thick_medium}[medium](grid or Grid(), rng))


@dataclass(frozen=True)
class Curve:
    """The true signal of the correction so far. Dose is in reads at the starting pupil power."""

    reads: NDArray[np.float64]
    dose: NDArray[np.float64]
    signal: NDArray[np.float64]


class Counter:
    """A bench with a counting PMT, and a photodiode and laser that work as in the plan.

    Attributes
    ----------
    optimiser
        That of the latest correction.
    """

    def __init__(self, system: System, sample: str, shortcut: bool = True) -> None:
        self.bench = Bench(
            system,
            bead_diameter=BEAD_DIAMETERS[sample],
            shortcut_modes=NUM_MODES * shortcut,
            tolerance=0.02,
        )
        self.start = self.bench.score(Wavefront.uniform(), 64)

    def correct(self, photons: float, seed: int, dims: bool = True, **options: Any) -> Curve:
        """Run the product's optimiser, with `photons` a read before correction.

        Unless it `dims`, the laser holds the pupil power whatever the optimiser advises.
        """
        bench, rng = self.bench, np.random.default_rng([seed, int(photons)])
        settings = Settings(pattern_size=bench.system.grid, **options)
        initial = rng.poisson(INITIAL_READS * photons * self._initial()) / INITIAL_READS
        self.optimiser = optimiser = Optimiser(settings, initial)
        reads, dose, laser = INITIAL_READS, float(INITIAL_READS), 1.0
        points = [(0, 0.0, self.start)]
        while probe := optimiser.ask():
            powers = laser * self._pupil_powers(probe)
            signals = np.array([self._read(step) for step in probe.steps])
            counts = rng.poisson(photons / self.start * laser**2 * signals)
            optimiser.tell((counts / powers**2).tolist(), float(np.mean(powers**2)))
            reads, dose = reads + len(counts), dose + float(np.sum(powers**2))
            laser *= (optimiser.excitation**0.5 if dims else 1) / powers.mean()
            # Often at first, where a curve is steep.
            if reads >= points[-1][0] * (1.08 if bench.system.static else 1.3):
                points.append((reads, dose, bench.score(optimiser.correction, 4)))
        points.append((reads, dose, bench.score(optimiser.correction, 64)))
        return Curve(*np.array(points).T)

    def _initial(self) -> float:
        """The mean of the initial reads, relative to `start`."""
        return 1.0

    def _read(self, step: Target) -> float:
        if isinstance(step, Wavefront):
            self.bench.system.advance()
        return self.bench.read(step)

    def _pupil_powers(self, probe: Probe) -> NDArray[np.float64]:
        first, pupil = probe.steps[0], self.bench.system.pupil
        # A base here shapes the phase alone.
        if isinstance(first, Wavefront) or first.phase_only or pupil.all():
            return np.ones(len(probe.steps))
        waves = axis_waves(first.reference.reach, len(pupil)).astype(np.complex64)
        field = waves.T @ first.reference.spectrum().astype(np.complex64) @ waves * pupil
        down, across = waves[np.add(first.frequency, first.reference.reach)].conj()
        shared = first.reference_amplitude * complex(down @ field @ across) / pupil.sum()
        beats = [2 * (shared * step.test_amplitude.conjugate()).real for step in probe.steps]
        own = (1 - first.test_fraction) * np.vdot(field, field).real / pupil.sum()
        return own + first.test_fraction + np.array(beats)


def on_axis(curves: list[Curve], cost: str, axis: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each curve's signal at the values `axis` of its "reads" or its "dose"."""
    return np.array([np.interp(axis, getattr(curve, cost), curve.signal) for curve in curves])
