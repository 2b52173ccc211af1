"""The adaptive strategy against plain C-DASH, by the reads and the dose that they take."""

import itertools
import math
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .counting import BEAD_DIAMETERS, BUDGET, FIRST_SEED, Counter, Curve, make_system, on_axis

MEDIA = ("white", "thin", "thick", "fluctuating")
PHOTONS = (3, 10, 30, 1000)
STRATEGIES = {"plain": "--", "adaptive": "-"}

_AXIS = np.arange(0.0, 1.1 * BUDGET)
# By medium, sample, photons and strategy.
Runs = dict[tuple[str, str, int, str], list[Curve]]


def measure(media: tuple[str, ...], num_seeds: int) -> Runs:
    runs: Runs = defaultdict(list)
    seeds = range(FIRST_SEED, FIRST_SEED + num_seeds)
    for medium, sample, seed in tqdm(list(itertools.product(media, BEAD_DIAMETERS, seeds))):
        counter = Counter(make_system(medium, seed), sample)
        for photons, strategy in itertools.product(PHOTONS, STRATEGIES):
            curve = counter.correct(photons, seed, strategy=strategy)
            runs[medium, sample, photons, strategy].append(curve)
    return runs


def cost_to_reach(curves: list[Curve], cost: str, signal: float) -> float:
    """Where the mean over the seeds first reaches `signal`."""
    reached = on_axis(curves, cost, _AXIS).mean(axis=0) >= signal
    return float(_AXIS[reached.argmax()]) if reached.any() else math.inf


def table_row(plain: list[Curve], adaptive: list[Curve]) -> str:
    start = np.mean([curve.signal[0] for curve in plain])
    old, new = (np.array([curve.signal[-1] for curve in curves]) for curves in (plain, adaptive))
    ratio = new.mean() / old.mean()
    error = np.std(new - ratio * old, ddof=1) / math.sqrt(len(old)) / old.mean()
    cells = [f"{start:.3f}", f"{old.mean():.3f}", f"{new.mean():.3f}", f"{ratio:.2f} ± {error:.2f}"]
    target = 0.75 * old.mean()
    for cost in ("reads", "dose"):
        before, after = (cost_to_reach(curves, cost, target) for curves in (plain, adaptive))
        cells.append(f"{after:.0f} / {before:.0f} = {after / before:.2f}" if target > start else "")
    return " | ".join(cells)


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
    media, num_seeds = (MEDIA[:2], 2) if quick else (MEDIA, 20)
    with threadpool_limits(1):
        runs = measure(media, num_seeds)
    print(f"Means over {num_seeds} seeds. Costs are adaptive / plain, to 75 % of plain's end.")
    print("| Medium | Sample | Photons | Start | Plain | Adaptive | Ratio | Reads | Dose |")
    print("|---" * 9 + "|")
    for case in itertools.product(media, BEAD_DIAMETERS, PHOTONS):
        row = table_row(*(runs[(*case, strategy)] for strategy in STRATEGIES))
        print(f"| {' | '.join(map(str, case))} | {row} |")
    draw(runs, media).savefig(out / "photons.png", dpi=90)
