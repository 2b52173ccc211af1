"""The simulated bench as openwfs's SLM and detector, and that package's algorithms on it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from openwfs.algorithms import FourierDualReference, SimpleGenetic, StepwiseSequential

from cdash_plans.algorithm import Wavefront
from cdash_plans.algorithm.modes import axis_wave
from sim_devices.bench import Bench

from .counting import BUDGET, Curve

Phases = NDArray[np.floating[Any]]
# The reads so far, and the best correction known by then.
Progress = Iterator[tuple[int, Phases]]


class Rig:
    """Both the phase-only SLM and the feedback, which is linear in the excitation's intensity.

    Attributes
    ----------
    base
        Phases that are added to every pattern.
    log
        The pattern and the feedback of each read.
    """

    data_shape = ()

    def __init__(self, bench: Bench, photons: float | None, seed: int) -> None:
        self.bench, self.grid, self.rng = bench, bench.system.grid, np.random.default_rng(seed)
        self.start = bench.score(Wavefront.uniform())
        self.base: Phases | float = 0.0
        self.log: list[tuple[Phases, float]] = []
        self._photons = photons

    def set_phases(self, values: Phases) -> None:
        self._phases = np.array(values + self.base, dtype=np.float32)

    def signal(self, phases: Phases) -> float:
        segment = np.arange(self.grid) * len(phases) // self.grid
        field = (np.cos(phases) + 1j * np.sin(phases)).astype(np.complex64)
        return self.bench.read_field(field.take(segment, 0).take(segment, 1))

    def trigger(self, out: NDArray[Any]) -> None:
        out[...] = self.read()

    def wait(self) -> None:
        """Reads take no time."""

    def read(self) -> float:
        counts = self.signal(self._phases) / self.start
        if self._photons is not None:
            counts = self.rng.poisson(self._photons * counts)
        self.log.append((self._phases, counts ** (1 / self.bench.nonlinearity)))
        return self.log[-1][1]


def stepwise(rig: Rig, segments: int, steps: int) -> Progress:
    """As many passes as fit, each on top of the last one's correction."""
    algorithm = StepwiseSequential(rig, rig, phase_steps=steps, n_x=segments)
    for _ in range(BUDGET // (segments**2 * steps)):
        rig.base = rig.base - np.angle(algorithm.execute().t)
        yield len(rig.log), rig.base


def dual_reference(rig: Rig, radius: float | None, steps: int) -> Progress:
    """A `radius` of None takes a complete basis, of which the stock disc lacks the corners."""
    side = rig.grid
    algorithm = FourierDualReference(
        feedback=rig, slm=rig, slm_shape=(side, side), phase_steps=steps, k_radius=radius or 1
    )
    if radius is None:
        waves = np.angle(axis_wave(np.arange(side), side))
        patterns = (waves[:, None, :, None] + waves[None, ::2, None, :]).reshape(-1, side, side)
        algorithm.phase_patterns = patterns, patterns
    reads = len(algorithm.phase_patterns[0]) * steps
    algorithm.iterations = BUDGET // reads
    algorithm.execute(capture_intermediate_results=True)
    # The read that shows each intermediate result is not charged.
    for done, (phases, _) in enumerate(rig.log[reads :: reads + 1], start=1):
        yield done * reads, phases


def genetic(rig: Rig, segments: int, population: int, mutation: float) -> Progress:
    SimpleGenetic(
        rig,
        rig,
        shape=(segments, segments),
        population_size=population,
        elite_size=max(population // 6, 2),
        generations=BUDGET // population - 1,
        mutation_probability=mutation,
        generator=rig.rng,
    ).execute()
    for end in range(population, len(rig.log) + 1, population):
        yield end, max(rig.log[end - population : end], key=lambda read: read[1])[0]


def follow(rig: Rig, progress: Progress) -> Curve:
    """A staircase, since these algorithms have a new correction only now and then."""
    points = [(0.0, rig.start)]
    for reads, phases in progress:
        points += [(reads - 0.5, points[-1][1]), (reads, rig.signal(phases))]
    reads, signal = np.array(points).T
    return Curve(reads, reads, signal)
