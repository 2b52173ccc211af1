"""What a study is: trials to run, figures to compare with the paper's, and a picture."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from cdash_plans.algorithm import Settings, Wavefront

from ..bench import Bench
from ..ideal import IdealMicroscope
from ..optics import PAPER_GRID, Grid

METHOD_NAMES = {"cdash": "C-DASH", "dash": "DASH"}

_TOLERANCE = 0.2


@dataclass(frozen=True)
class Scale:
    """How finely and how long to simulate. The pattern and the period are the sawtooth SLM's."""

    grid: Grid
    pattern_size: int
    grating_period: int
    max_modes: int = 256
    num_iterations: int = 3
    max_seeds: int | None = None


DEFAULT = Scale(Grid(), 200, 5)
FULL = Scale(PAPER_GRID, 400, 10)
QUICK = Scale(Grid(96, 0.7, 2.1), 120, 5, max_modes=60, num_iterations=2, max_seeds=1)


@dataclass(frozen=True)
class Trial:
    """One correction. `engine` runs it as a Bluesky plan, without any shortcut in the optics."""

    variant: str
    method: str
    seed: int
    engine: bool = False


@dataclass(frozen=True)
class Result:
    """A finished trial.

    Attributes
    ----------
    measurements, signals
        The correction's `Bench.score` after some of the mode measurements, from 0 to the last.
    fit_errors
        The relative fit error of each measurement.
    observed
        What the study's `observe` saw.
    """

    correction: Wavefront
    measurements: NDArray[np.int64]
    signals: NDArray[np.float64]
    fit_errors: NDArray[np.float64]
    observed: dict[str, Any]

    @property
    def enhancement(self) -> float:
        return float(self.signals[-1] / self.signals[0])


Results = Callable[[str, str], list[Result]]
"""The results of a variant and a method, by seed."""


@dataclass(frozen=True)
class Row:
    """One figure of ours beside the paper's. Spreads are standard deviations over the seeds.

    `verdict` is "agrees" within 20 % or two of the paper's spreads, and otherwise "misses". It is
    "qualitative" where the paper has no figure, or one from a sample that it does not specify.
    """

    study: str
    quantity: str
    paper: float | None
    paper_spread: float | None
    ours: float
    spread: float | None
    seeds: int
    verdict: str


class Study(ABC):
    """Each of `variants` is corrected by both methods for each of `num_seeds` scatterers."""

    name: str
    title: str
    variants: tuple[str, ...]
    num_seeds = 5
    num_modes = 256
    score_every = 8

    @abstractmethod
    def bench(self, trial: Trial, scale: Scale) -> Bench: ...

    @abstractmethod
    def rows(self, results: Results) -> Iterator[Row]: ...

    @abstractmethod
    def draw(self, figure: Figure, results: Results) -> None: ...

    def seeds_of(self, variant: str, num_seeds: int) -> int:
        """How many seeds `variant` needs, when the study has `num_seeds`."""
        return num_seeds

    def options(self, trial: Trial, scale: Scale) -> dict[str, Any]:
        """The plan's arguments. All others keep the product's defaults."""
        num_modes = min(self.num_modes, scale.max_modes)
        return {"num_modes": num_modes, "num_iterations": scale.num_iterations}

    def settings(self, trial: Trial, scale: Scale, bench: Bench) -> Settings:
        options = self.options(trial, scale)
        return Settings(method=trial.method, pattern_size=bench.system.grid, **options)

    def microscope(self, trial: Trial, scale: Scale) -> Any:
        """Devices `pmt` and `slm` on the same optics as `bench`."""
        return IdealMicroscope(self.bench(trial, scale))

    def observe(self, trial: Trial, bench: Bench, correction: Wavefront) -> dict[str, Any]:
        return {"strehl": bench.strehl(correction), "mask": bench.modulator(correction)}

    def row(
        self,
        quantity: str,
        values: ArrayLike,
        paper: float | None = None,
        paper_spread: float | None = None,
        *,
        qualitative: bool = False,
    ) -> Row:
        values = np.asarray(values, dtype=float)
        ours = float(values.mean())
        spread = float(values.std(ddof=1)) if values.size > 1 else None
        verdict = "qualitative"
        if paper is not None and not qualitative:
            allowed = max(_TOLERANCE * paper, 2 * (paper_spread or 0))
            verdict = "agrees" if abs(ours - paper) <= allowed else "misses"
        return Row(self.name, quantity, paper, paper_spread, ours, spread, values.size, verdict)

    def shortcut_modes(self, trial: Trial, scale: Scale) -> int:
        linear = trial.method == "cdash" and not trial.engine
        return int(self.options(trial, scale)["num_modes"]) if linear else 0


def observed(results: list[Result], name: str) -> NDArray[Any]:
    return np.array([result.observed[name] for result in results])


def enhancements(results: list[Result]) -> NDArray[np.float64]:
    return np.array([result.enhancement for result in results])
