"""The adaptive strategy against plain C-DASH, by the reads and the dose that they take."""

import itertools
import math
import multiprocessing
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .counting import BEAD_DIAMETERS, BUDGET, FIRST_SEED, Counter, Curve, make_system, on_axis

MEDIA = ("white", "thin", "thick", "fluctuating")
PHOTONS = (3, 10, 30, 1000)
STRATEGIES = {"plain": "--", "adaptive": "-"}
UNDIMMED = "adaptive without a laser"
# In dim light a layer's focus is found late or never, so its mean needs many seeds.
SEEDS = {"white": (160, 20), "thin": (48, 48), "thick": (48, 48), "fluctuating": (20, 20)}

_AXIS = np.arange(0.0, 1.1 * BUDGET)
# By medium, sample, photons and strategy.
Runs = dict[tuple[str, str, int, str], list[Curve]]


def measure(media: tuple[str, ...], most_seeds: int | None) -> Runs:
    jobs = [
        (medium, sample, FIRST_SEED + number)
        for medium in media
        for sample, num_seeds in zip(BEAD_DIAMETERS, SEEDS[medium], strict=True)
        for number in range(most_seeds or num_seeds)
    ]
    runs: Runs = defaultdict(list)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for job, curves in zip(tqdm(jobs), pool.map(_one_seed, jobs), strict=True):
            for case, curve in curves.items():
                runs[(*job[:2], *case)].append(curve)
    return runs


def _one_seed(job: tuple[str, str, int]) -> dict[tuple[int, str], Curve]:
    medium, sample, seed = job
    with threadpool_limits(1):
        counter = Counter(make_system(medium, seed), sample)
        curves = {
            (photons, strategy): counter.correct(photons, seed, strategy=strategy)
            for photons, strategy in itertools.product(PHOTONS, STRATEGIES)
        }
        if medium in ("thin", "thick"):
            curves[10, UNDIMMED] = counter.correct(10, seed, dims=False, strategy="adaptive")
    return curves


def cost_to_reach(curves: list[Curve], cost: str, signal: float, for_good: bool) -> float:
    """Where the mean over the seeds first reaches `signal`, or else never falls below it again."""
    reached = on_axis(curves, cost, _AXIS).mean(axis=0) >= signal
    if for_good:
        reached = np.logical_and.accumulate(reached[::-1])[::-1]
    return float(_AXIS[reached.argmax()]) if reached.any() else math.inf


def table_row(plain: list[Curve], adaptive: list[Curve]) -> str:
    start = np.mean([curve.signal[0] for curve in plain])
    old, new = (np.array([curve.signal[-1] for curve in curves]) for curves in (plain, adaptive))
    ratio = new.mean() / old.mean()
    error = np.std(new - ratio * old, ddof=1) / math.sqrt(len(old)) / old.mean()
    cells = [f"{start:.3f}", f"{old.mean():.3f}", f"{new.mean():.3f}", f"{ratio:.2f} ± {error:.2f}"]
    mark = 0.75 * old.mean()

    def costs(cost: str, for_good: bool = False) -> str:
        before, after = (cost_to_reach(each, cost, mark, for_good) for each in (plain, adaptive))
        return f"{after:.0f} / {before:.0f} = {after / before:.2f}" if mark > start else ""

    first, lasting = costs("dose"), costs("dose", for_good=True)
    cells += [costs("reads"), first if first == lasting else f"{first}; for good {lasting}"]
    spent = [np.mean([curve.dose[-1] for curve in curves]) for curves in (plain, adaptive)]
    return " | ".join([*cells, f"{spent[1] / spent[0]:.2f}"])


def draw(runs: Runs, media: tuple[str, ...]) -> Figure:
    figure = Figure(figsize=(3 * len(media) + 1, 5.5), layout="constrained")
    panels = figure.subplots(2, len(media), sharex=True, squeeze=False)
    cases = itertools.product(BEAD_DIAMETERS, media)
    for axes, (sample, medium) in zip(panels.flat, cases, strict=True):
        for (number, photons), strategy in itertools.product(enumerate(PHOTONS), STRATEGIES):
            mean = on_axis(runs[medium, sample, photons, strategy], "dose", _AXIS).mean(axis=0)
            label = f"{photons} photons, {strategy}"
            axes.plot(_AXIS, mean, STRATEGIES[strategy], color=f"C{number}", label=label, lw=1.2)
        axes.set(title=f"{medium}, {sample}", xlim=(0, BUDGET), ylim=(0, None))
    figure.supxlabel("dose, in reads at the starting power")
    figure.supylabel("signal / perfect focus")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def main(out: Path, quick: bool) -> None:
    media = MEDIA[:2] if quick else MEDIA
    runs = measure(media, 2 if quick else None)
    print("Means over the seeds. Costs are adaptive / plain, to 75 % of plain's end.")
    columns = [
        "Medium",
        "Sample",
        "Photons",
        "Start",
        "Plain",
        "Adaptive",
        "Ratio",
        "Reads",
        "Dose",
        "Total",
    ]
    for strategy in ("adaptive", UNDIMMED):
        print(f"\n{strategy}\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
        for case in itertools.product(media, BEAD_DIAMETERS, PHOTONS):
            if (*case, strategy) in runs:
                row = table_row(runs[(*case, "plain")], runs[(*case, strategy)])
                print(f"| {' | '.join(map(str, case))} | {row} |")
    draw(runs, media).savefig(out / "photons.png", dpi=90)
