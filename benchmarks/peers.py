"""Our strategies and DASH against openwfs's algorithms."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sim_devices.bench import Bench
from sim_devices.optics import Grid

from .counting import BEAD_DIAMETERS, BUDGET, FIRST_SEED, Counter, Curve, make_system, on_axis
from .openwfs_rig import Progress, Rig, dual_reference, follow, genetic, stepwise

MEDIA = ("white", "thin")
PHOTONS = (30, 1000)
OURS = {"C-DASH": {}, "DASH": {"method": "dash"}}
PEERS: dict[str, Callable[..., Progress]] = {
    "StepwiseSequential": stepwise,
    "FourierDualReference": dual_reference,
    "SimpleGenetic": genetic,
}

# Coarse, since phase-only light has to cross the medium for every read.
_GRID = Grid(84, 0.7, 2.2)
_TUNING_SEEDS = (1000, 1001)
_AXIS = np.arange(0.0, BUDGET + 1)
_EARLY = 800
Case = tuple[str, str, int]


def candidates(peer: str, medium: str) -> list[tuple[Any, ...]]:
    if peer == "StepwiseSequential":
        return [(8, 4), (8, 12), (12, 4), (16, 3), (16, 9)]
    if peer == "SimpleGenetic":
        return [(8, 30, 0.04), (12, 30, 0.03), (16, 30, 0.02), (16, 30, 0.04)]
    if medium == "white":
        return [(6, 4), (7.9, 3), (None, 3), (None, 4)]
    return [(4.5, 4), (6.5, 4), (9, 3), (11, 3)]


def confirm_wiring() -> None:
    """Each peer must focus onto a linear point target, which is what it was made for.

    The genetic algorithm is far from done within the budget: it must gain 20-fold.
    """
    bench = Bench(make_system("white", 0), bead_diameter=0.1, nonlinearity=1)
    trials = zip(PEERS, ((16, 3), (None, 3), (16, 30, 0.02)), (0.95, 0.95, 20 / 256), strict=True)
    for peer, settings, least in trials:
        strehl = run_peer(bench, None, 0, peer, settings).signal[-1]
        print(f"Linear point target without noise: {peer} reaches a Strehl ratio of {strehl:.2f}")
        if strehl < least:
            raise RuntimeError(f"{peer} is wired wrongly")


def run_peer(
    bench: Bench, photons: float | None, seed: int, peer: str, settings: tuple[Any, ...]
) -> Curve:
    rig = Rig(bench, photons, seed)
    return follow(rig, PEERS[peer](rig, *settings))


def best_settings(case: Case, peer: str) -> tuple[Any, ...]:
    """Those with the highest final signal in this very case, on seeds of their own."""
    medium, sample, photons = case
    benches = {
        seed: Bench(make_system(medium, seed, _GRID), bead_diameter=BEAD_DIAMETERS[sample])
        for seed in _TUNING_SEEDS
    }

    def final(settings: tuple[Any, ...]) -> float:
        runs = (run_peer(bench, photons, seed, peer, settings) for seed, bench in benches.items())
        return sum(run.signal[-1] for run in runs)

    return max(candidates(peer, medium), key=final)


def measure(case: Case, settings: dict[str, Any], num_seeds: int) -> dict[str, Any]:
    """The mean signal at each number of reads, by algorithm."""
    medium, sample, photons = case
    curves: dict[str, list[Curve]] = {name: [] for name in (*OURS, *PEERS)}
    for seed in range(FIRST_SEED, FIRST_SEED + num_seeds):
        counter = Counter(make_system(medium, seed, _GRID), sample)
        for name, options in OURS.items():
            curves[name].append(counter.correct(photons, seed, dims=False, **options))
        for peer in PEERS:
            curves[peer].append(run_peer(counter.bench, photons, seed, peer, settings[peer]))
    return {name: on_axis(runs, "reads", _AXIS).mean(axis=0) for name, runs in curves.items()}


def draw(means: dict[Case, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(13, 3 * -(-len(means) // 4)), layout="constrained")
    for number, ((medium, sample, photons), signals) in enumerate(means.items(), start=1):
        axes = figure.add_subplot(-(-len(means) // 4), 4, number)
        for name, signal in signals.items():
            axes.plot(_AXIS, signal, "-" if name in OURS else "--", label=name, linewidth=1.2)
        axes.set(title=f"{medium}, {sample}, {photons} photons", ylim=(0, None))
    figure.supxlabel("reads")
    figure.supylabel("signal / perfect focus")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def main(out: Path, quick: bool) -> None:
    cases = list(itertools.product(MEDIA, BEAD_DIAMETERS, PHOTONS))
    cases, num_seeds = (cases[3:4], 2) if quick else (cases, 8)
    means, chosen = {}, {}
    with threadpool_limits(1):
        confirm_wiring()
        for case in tqdm(cases):
            chosen[case] = {peer: best_settings(case, peer) for peer in PEERS}
            means[case] = measure(case, chosen[case], num_seeds)
    print(f"Mean signal over {num_seeds} seeds, after {_EARLY} and after {BUDGET} reads.")
    print(f"| Medium | Sample | Photons | {' | '.join((*OURS, *PEERS))} |")
    print("|---" * 9 + "|")
    for case, signals in means.items():
        cells = [f"{signal[_EARLY]:.2f} / {signal[-1]:.2f}" for signal in signals.values()]
        print(f"| {' | '.join((*map(str, case), *cells))} |")
    for case, settings in chosen.items():
        print("Best settings for", case, settings)
    draw(means).savefig(out / "peers.png", dpi=90)
