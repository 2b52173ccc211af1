"""The paper's first simulation: a 16x16 screen that 256 modes can undo completely."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..bench import Bench
from ..optics import ScreenSystem, white_screen
from .drawing import COLOURS, signal_curves
from .study import METHOD_NAMES, Result, Results, Row, Scale, Study, Trial, observed

_STEPS = {"3 steps": 3, "24 steps": 24}
_FINAL_MEASUREMENTS = 64


def white_system(rng: np.random.Generator, side: int = 16) -> ScreenSystem:
    return ScreenSystem(white_screen(side, rng), square=True, padding=1)


class Convergence(Study):
    name = "convergence"
    title = "Convergence behind a 16x16 screen of random phases"
    variants = tuple(_STEPS)
    num_seeds = 10
    score_every = 1

    def bench(self, trial: Trial, scale: Scale) -> Bench:
        side = int(self.options(trial, scale)["num_modes"] ** 0.5)
        return Bench(white_system(np.random.default_rng(trial.seed), side))

    def options(self, trial: Trial, scale: Scale) -> dict[str, Any]:
        # A square number of modes is a complete basis.
        complete = dataclasses.replace(scale, max_modes=int(scale.max_modes**0.5) ** 2)
        return {**super().options(trial, complete), "num_steps": _STEPS[trial.variant]}

    def rows(self, results: Results) -> Iterator[Row]:
        for method, paper in (("cdash", 280), ("dash", 350)):
            runs, name = results("3 steps", method), METHOD_NAMES[method]
            yield self.row(f"modes to 75 %, {name}", [*map(_three_quarters, runs)], paper)
            yield self.row(f"final Strehl ratio, {name}", observed(runs, "strehl"), 1.0)
        complex_errors, phase_errors = (
            np.mean([run.fit_errors[-_FINAL_MEASUREMENTS:] for run in results("24 steps", m)], 1)
            for m in METHOD_NAMES
        )
        ratios = phase_errors / complex_errors.mean()
        yield self.row("final relative fit error, DASH over C-DASH", ratios, 30)

    def draw(self, figure: Figure, results: Results) -> None:
        figure.set_figheight(4)
        signals, errors = figure.subplots(1, 2)
        signal_curves(signals, results, "3 steps")
        for method, name in METHOD_NAMES.items():
            mean = np.mean([run.fit_errors for run in results("24 steps", method)], axis=0)
            errors.semilogy(mean, color=COLOURS[method], label=name, linewidth=0.8)
        errors.set(xlabel="mode measurements", ylabel="relative fit error", title="24 steps")
        errors.legend()


def _three_quarters(run: Result) -> int:
    gain = run.signals - run.signals[0]
    return int(run.measurements[np.argmax(gain >= 0.75 * gain[-1])])
