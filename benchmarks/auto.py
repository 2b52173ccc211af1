"""The auto strategy against the adaptive one, from a perfect focus to fine speckle."""

import itertools
import math
import multiprocessing
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .counting import BEAD_DIAMETERS, INITIAL_READS, Counter, Curve
from .photons import cost_to_reach
from .samples import LIVING, make_counter, zernike_rms

# The strategy's constants were chosen on seeds below 30 and from 1000 up.
FIRST_SEED, NUM_SEEDS = 500, 20
SMOOTH = {"Zernike": 1 / 3, "Zernike and fine": 1 / 2}
MEDIA = ("white", "thin", "thick", "fluctuating")
NAMES = (*SMOOTH, *MEDIA, "speckle", "perfect", *LIVING)
# That of the default SLM: a pattern of 400 pixels, and a grating of 10.
AUTO = {"strategy": "auto", "iris_radius": 20}

_SPECKLE_READS = 6000
# Modes and iterations that fill those reads. All are tried on the first seeds, and 1,000 on all.
_HINDSIGHT, _HINDSIGHT_SEEDS = {500: 4, 667: 3, 1000: 2}, 2

Job = tuple[str, str, int]
# By photons and strategy.
Curves = dict[tuple[int, str], Curve]
# By name, sample, photons and strategy, in the order of the seeds.
Runs = dict[tuple[str, str, int, str], list[Curve]]


def jobs(names: Iterable[str], num_seeds: int) -> list[Job]:
    seeds = range(FIRST_SEED, FIRST_SEED + num_seeds)
    return list(itertools.product(names, BEAD_DIAMETERS, seeds))


def one_seed(job: Job) -> Curves:
    name, sample, seed = job
    with threadpool_limits(1):
        counter = make_counter(name, sample, seed)
        return {
            (photons, strategy): curve
            for photons in ((100, 1000) if name == "speckle" else (10, 30, 1000))
            for strategy, curve in _corrections(name, counter, photons, seed)
        }


def _corrections(
    name: str, counter: Counter, photons: int, seed: int
) -> Iterator[tuple[str, Curve]]:
    if name == "speckle":
        for modes, iterations in _HINDSIGHT.items():
            if modes == max(_HINDSIGHT) or seed < FIRST_SEED + _HINDSIGHT_SEEDS:
                options = {"strategy": "adaptive", "num_modes": modes, "num_iterations": iterations}
                yield f"{modes} modes", counter.correct(photons, seed, dims=False, **options)
        yield "auto", counter.correct(photons, seed, dims=False, dose_budget=_SPECKLE_READS, **AUTO)
        return
    budget = {}
    if name in (*SMOOTH, *MEDIA):
        adaptive = counter.correct(photons, seed, strategy="adaptive")
        yield "adaptive", adaptive
        if name in MEDIA:
            budget = {"dose_budget": adaptive.dose[-1] - INITIAL_READS}
    yield "auto", counter.correct(photons, seed, **budget, **AUTO)


def gather(results: Iterable[tuple[Job, Curves]]) -> Runs:
    runs: Runs = defaultdict(list)
    for (name, sample, _), curves in results:
        for case, curve in curves.items():
            runs[(name, sample, *case)].append(curve)
    return dict(runs)


def _last(curves: list[Curve], what: str = "signal") -> np.ndarray:
    return np.array([getattr(curve, what)[-1] for curve in curves])


def _ends(curves: list[Curve], others: list[Curve], target: float) -> str:
    new, old = _last(curves), _last(others)
    ratio = new.mean() / old.mean()
    error = np.std(new - ratio * old, ddof=1) / math.sqrt(len(old)) / old.mean()
    missed = " MISSED" * bool(ratio < target)
    return f"end {new.mean():.3f} / {old.mean():.3f} = {ratio:.2f} ± {error:.2f}{missed}"


def _doses(auto: list[Curve], adaptive: list[Curve], target: float) -> str:
    mark = 0.75 * _last(adaptive).mean()
    new, old = (cost_to_reach(curves, "dose", mark, for_good=False) for curves in (auto, adaptive))
    if not old:
        return "starts above the mark"
    return f"dose {new:.0f} / {old:.0f} = {new / old:.2f}{' MISSED' * (new > target * old)}"


def _findings(runs: Runs, name: str, *case: str | int) -> Iterator[str]:
    auto = runs[(name, *case, "auto")]
    if name in SMOOTH:
        adaptive = runs[(name, *case, "adaptive")]
        yield _doses(auto, adaptive, SMOOTH[name])
        yield _ends(auto, adaptive, 1)
        rms = np.array([zernike_rms(FIRST_SEED + number) for number in range(len(auto))])
        for low, high in ((0.5, 1.3), (1.3, 2.2), (2.2, 3.0)):
            if len(band := np.flatnonzero((low <= rms) & (rms <= high))) > 1:
                pair = [auto[n] for n in band], [adaptive[n] for n in band]
                doses = _doses(*pair, SMOOTH[name])
                yield f"\n    {low} to {high} rad, {len(band)} seeds: {doses}, {_ends(*pair, 1)}"
    elif name in MEDIA:
        yield _ends(auto, runs[(name, *case, "adaptive")], 0.97)
    elif name == "speckle":
        tried = {modes: runs[(name, *case, f"{modes} modes")] for modes in _HINDSIGHT}
        best = max(tried, key=lambda modes: _last(tried[modes][:_HINDSIGHT_SEEDS]).mean())
        yield f"against {best} modes, {_ends(auto[: len(tried[best])], tried[best], 0.8)}"
    elif name == "perfect":
        reads = _last(auto, "reads")
        unchanged = sum(math.isclose(curve.signal[-1], curve.signal[0]) for curve in auto)
        missed = " MISSED" * bool(reads.mean() > 300 or unchanged < len(auto))
        yield f"most reads {reads.max():.0f}, {unchanged} of {len(auto)} unchanged{missed}"
    elif name != "still":
        yield _ends(auto, runs[("still", *case, "auto")], 0.9)


def report(runs: Runs) -> None:
    print("Means over the seeds. Ratios are auto over adaptive, or over auto in the still sample.")
    print("Doses are those to 75 % of adaptive's end. In brackets is what auto took in all.")
    for (name, sample, photons, strategy), auto in runs.items():
        if strategy == "auto":
            took = f"{_last(auto, 'reads').mean():.0f} reads, dose {_last(auto, 'dose').mean():.0f}"
            findings = "; ".join(_findings(runs, name, sample, photons))
            print(f"{name}, {sample}, {photons} photons ({took}): {findings}")


def main(out: Path, quick: bool) -> None:
    work = jobs(("Zernike", "perfect"), 2) if quick else jobs(NAMES, NUM_SEEDS)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        report(gather(zip(tqdm(work), pool.map(one_seed, work), strict=True)))
