"""Classic sensorless adaptive optics: a parabola through three reads of each Zernike mode."""

import itertools
from typing import NamedTuple

import numpy as np

from cdash_plans.algorithm.zernike import Zernike

from .auto import AUTO, FIRST_SEED
from .counting import BEAD_DIAMETERS, BUDGET, Counter
from .samples import make_counter

SCHEMES = ("2N+1", "3N")
_TUNING_SEEDS = (1000, 1001, 1002, 1005)


class Classic(NamedTuple):
    """The radial order, the bias in radians rms, and the reads that are averaged for a point."""

    order: int
    bias: float
    averaged: int


def rounds(
    counter: Counter, photons: float, seed: int, scheme: str, settings: Classic
) -> list[tuple[int, float]]:
    """The reads so far and the true signal after each round.

    "2N+1" measures all modes against one unbiased read, and then corrects them together. "3N"
    corrects each mode before it measures the next.
    """
    bench, rng, bias = counter.bench, np.random.default_rng(seed), settings.bias
    last = (settings.order + 1) * (settings.order + 2) // 2
    modes = [Zernike({index: 1}).phase(bench.system.grid) for index in range(4, last + 1)]
    reads = settings.averaged * (3 * len(modes) if scheme == "3N" else 2 * len(modes) + 1)

    def signal(phase: np.ndarray) -> float:
        return bench.read_field(np.cos(phase) + 1j * np.sin(phase))

    def read(phase: np.ndarray) -> float:
        # The peak is nearer a Gaussian than a parabola.
        return np.log(
            rng.poisson(settings.averaged * photons * signal(phase) / counter.start) + 0.5
        )

    phase, progress = np.zeros_like(modes[0]), []
    for done in range(1, BUDGET // reads + 1):
        centre, middle = phase, read(phase)
        for number, mode in enumerate(modes):
            if scheme == "3N" and number:
                centre, middle = phase, read(phase)
            low, high = read(centre - bias * mode), read(centre + bias * mode)
            # Without a peak between the biases, go to the better of them.
            step = (high - low) / max(2 * (2 * middle - low - high), abs(high - low), 1e-9)
            phase = phase + np.float32(bias * step) * mode
        progress.append((done * reads, signal(phase)))
    return progress


def best_settings(counters: list[Counter], photons: float, scheme: str) -> tuple[Classic, int]:
    """Those with the highest end on these samples, and the number of rounds that gives it."""
    ends = {}
    for settings in map(Classic._make, itertools.product((4, 6), (0.35, 0.7, 1.2), (1, 4))):
        if settings.averaged == 1 or photons < 100:
            runs = [rounds(each, photons, n, scheme, settings) for n, each in enumerate(counters)]
            ends |= {(settings, n): end for n, (_, end) in enumerate(np.mean(runs, axis=0), 1)}
    return max(ends, key=ends.__getitem__)


def compare(names: tuple[str, ...], num_seeds: int) -> None:
    print(f"Mean signal over {num_seeds} seeds. Auto has the scheme's reads, and does not dim.")
    print("| Aberration | Sample | Photons | Scheme | Reads | Classic | Auto | Settings |")
    seeds = range(FIRST_SEED, FIRST_SEED + num_seeds)
    for name, sample, photons in itertools.product(names, BEAD_DIAMETERS, (30, 1000)):
        tuning = [make_counter(name, sample, seed) for seed in _TUNING_SEEDS]
        counters = {seed: make_counter(name, sample, seed) for seed in seeds}
        results = {}
        for scheme in SCHEMES:
            settings, count = best_settings(tuning, photons, scheme)
            ends = [rounds(each, photons, n, scheme, settings) for n, each in counters.items()]
            results[scheme] = *np.mean(ends, axis=0)[count - 1], settings
        budget = max(reads for reads, *_ in results.values())
        auto = [
            each.correct(photons, seed, dims=False, dose_budget=budget, **AUTO)
            for seed, each in counters.items()
        ]
        for scheme, (reads, end, settings) in results.items():
            ours = np.mean([np.interp(reads, curve.reads, curve.signal) for curve in auto])
            cells = name, sample, photons, scheme, f"{reads:.0f}", f"{end:.2f}", f"{ours:.2f}"
            print(f"| {' | '.join(map(str, cells))} | {settings} |", flush=True)
