"""Three of the paper's experiments, simulated through the sawtooth SLM and its iris."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from cdash_plans.algorithm import Settings, Wavefront
from devices.hologram import Encoder, Encoding

from ..bench import Bench, Target
from ..defects import PanelDefects, Pupil
from ..microscope import SimulatedMicroscope
from ..optics import ScreenSystem, System, VolumeSystem, letter_r, random_blocks
from ..optics.media import random_medium, thin_medium
from ..optics.system import Field
from ..panel import Panel, relay_for
from ..specimen import WAVELENGTH, Sample
from .drawing import band, picture, signal_curves
from .study import METHOD_NAMES, Results, Row, Scale, Study, Trial, enhancements, observed

_PUPIL_GRID = 64


class SawtoothField:
    """A modulator for a bench: the product's hologram, on a flawless panel behind the iris."""

    def __init__(self, encoding: Encoding, grid: int) -> None:
        self._encoder = Encoder(encoding)
        self._panel = Panel(relay_for(encoding, Pupil(), grid), encoding.levels, PanelDefects())

    def __call__(self, target: Target) -> Field:
        self._panel.write(self._encoder.frame(target))
        return self._panel.field()


class _Laboratory(Study):
    power_fraction: float
    sample = Sample("layer")

    @abstractmethod
    def system(self, trial: Trial, scale: Scale) -> System: ...

    def bench(self, trial: Trial, scale: Scale) -> Bench:
        system = self.system(trial, scale)
        modulator = SawtoothField(Encoding(**self._slm(scale)), system.grid)
        diameter = self.sample.bead_diameter / WAVELENGTH if self.sample.kind == "bead" else None
        return Bench(system, modulator=modulator, bead_diameter=diameter)

    def settings(self, trial: Trial, scale: Scale, bench: Bench) -> Settings:
        options = self.options(trial, scale)
        return Settings(method=trial.method, pattern_size=scale.pattern_size, **options)

    def microscope(self, trial: Trial, scale: Scale) -> SimulatedMicroscope:
        system, slm = self.system(trial, scale), self._slm(scale)
        return SimulatedMicroscope(
            system=system, sample=self.sample, shot_noise=False, drift=0, **slm
        )

    def _slm(self, scale: Scale) -> dict[str, Any]:
        size = scale.pattern_size
        return {
            "shape": (size, size),
            "pattern_size": size,
            "pattern_center": (size // 2, size // 2),
            "grating_period": scale.grating_period,
            "power_fraction": self.power_fraction,
        }


class Absorbing(_Laboratory):
    name = "absorbing"
    title = "Black masks in the pupil, through the sawtooth SLM at a power fraction of 0.5"
    variants = ("random masks", "letter")
    num_seeds = 10
    power_fraction = 0.5

    def system(self, trial: Trial, scale: Scale) -> System:
        return ScreenSystem(np.zeros((_PUPIL_GRID,) * 2), absorber=~self._obstacle(trial))

    def observe(self, trial: Trial, bench: Bench, correction: Wavefront) -> dict[str, Any]:
        seen = super().observe(trial, bench, correction)
        obstacle, pupil, light = self._obstacle(trial), bench.system.pupil, abs(seen["mask"]) ** 2
        seen["open"] = pupil & ~obstacle
        seen["contrast"] = light[pupil & obstacle].mean() / light[seen["open"]].mean()
        return seen

    def rows(self, results: Results) -> Iterator[Row]:
        for method, paper in (("cdash", 3), ("dash", 1)):
            gains = enhancements(results("random masks", method))
            yield self.row(f"enhancement, random masks, {METHOD_NAMES[method]}", gains, paper)
        contrast = observed(results("letter", "cdash"), "contrast")
        yield self.row('intensity on the "R" over that around it', contrast)

    def draw(self, figure: Figure, results: Results) -> None:
        panels = figure.subplot_mosaic("SAB;SCD", width_ratios=(2, 1, 1))
        signal_curves(panels["S"], results, "random masks", from_start=True)
        panels["S"].axhline(4, color="grey", linestyle=":")
        panels["S"].text(0, 4.02, "limit", color="grey")
        for variant, (left, right) in zip(self.variants, (("A", "B"), ("C", "D")), strict=True):
            first = results(variant, "cdash")[0].observed
            picture(panels[left], first["open"], "pupil and obstacle")
            picture(panels[right], np.abs(first["mask"]), "C-DASH amplitude")

    def seeds_of(self, variant: str, num_seeds: int) -> int:
        return 1 if variant == "letter" else num_seeds

    @staticmethod
    def _obstacle(trial: Trial) -> NDArray[np.bool_]:
        if trial.variant == "letter":
            return letter_r(_PUPIL_GRID, 0.65 * _PUPIL_GRID)
        return random_blocks(_PUPIL_GRID, 8, np.random.default_rng(trial.seed))


class Beads(_Laboratory):
    name = "beads"
    title = "A 4 micrometre bead, through the sawtooth SLM at a power fraction of 0.2"
    variants = ("bead behind the thin scatterer",)
    num_seeds = 6
    num_modes = 128
    score_every = 4
    power_fraction = 0.2
    sample = Sample("bead", bead_diameter=4)

    def system(self, trial: Trial, scale: Scale) -> System:
        return VolumeSystem(thin_medium(scale.grid, np.random.default_rng(trial.seed)))

    def rows(self, results: Results) -> Iterator[Row]:
        (variant,) = self.variants
        leads = _ratios(results, variant)[:, _end_of_first_iteration(results, variant)]
        yield self.row("C-DASH over DASH after the first iteration", leads, 1.6, qualitative=True)
        for method, paper in (("cdash", 11), ("dash", 10)):
            gains = enhancements(results(self.variants[0], method))
            yield self.row(f"enhancement, {METHOD_NAMES[method]}", gains, paper, qualitative=True)

    def draw(self, figure: Figure, results: Results) -> None:
        figure.set_figheight(4)
        signals, ratio = figure.subplots(1, 2)
        signal_curves(signals, results, self.variants[0])
        measurements = results(self.variants[0], "cdash")[0].measurements
        band(ratio, measurements, _ratios(results, self.variants[0]), "grey")
        ratio.axhline(1, color="black", linewidth=0.5)
        ratio.set(xlabel="mode measurements", ylabel="C-DASH / DASH")


class Layers(_Laboratory):
    name = "layers"
    title = "A dye layer behind four scatterers, through the sawtooth SLM"
    num_seeds = 3
    num_modes = 128
    score_every = 4
    power_fraction = 0.2
    # The paper gives no structure for its diffuser or its tape. These were chosen by the signal
    # before correction: the first leaves room for a fivefold gain, and the last a thousandth.
    media: ClassVar[dict[str, dict[str, Any]]] = {
        "diffuser": {"index": 1.42, "thickness": 4, "grain": 2.5},
        "one tape": {"index": 1.5, "thickness": 6, "grain": 1},
        "two tapes": {"index": 1.5, "thickness": 12, "grain": 1},
        "three tapes": {"index": 1.5, "thickness": 18, "grain": 1},
    }
    variants = tuple(media)

    def system(self, trial: Trial, scale: Scale) -> System:
        rng = np.random.default_rng(trial.seed)
        return VolumeSystem(random_medium(scale.grid, rng, top=64, **self.media[trial.variant]))

    def rows(self, results: Results) -> Iterator[Row]:
        curves = [_signals(results, variant, "cdash").mean(axis=0) for variant in self.variants]
        yield self.row(
            "decades that the signals span", np.ptp(np.log10(curves)), 3, qualitative=True
        )
        for variant in self.variants:
            yield self.row(f"signal before, {variant}", _signals(results, variant, "cdash")[:, 0])
            for method, name in METHOD_NAMES.items():
                gains = enhancements(results(variant, method))
                yield self.row(f"enhancement, {variant}, {name}", gains)
            ratios = _ratios(results, variant)
            early = ratios[:, : _end_of_first_iteration(results, variant) + 1]
            lead = early[:, early.mean(axis=0).argmax()]
            yield self.row(f"C-DASH over DASH, highest in the first iteration, {variant}", lead)
            yield self.row(f"C-DASH over DASH at the end, {variant}", ratios[:, -1])

    def draw(self, figure: Figure, results: Results) -> None:
        figure.set_figheight(4)
        signals, ratio = figure.subplots(1, 2)
        for variant, colour in zip(self.variants, ("C4", "C0", "C2", "C8"), strict=True):
            measurements = results(variant, "cdash")[0].measurements
            for method, style in zip(METHOD_NAMES, "-:", strict=True):
                mean = _signals(results, variant, method).mean(axis=0)
                signals.semilogy(measurements, mean, style, color=colour)
            band(ratio, measurements, _ratios(results, variant), colour, label=variant)
        signals.set(xlabel="mode measurements", ylabel="signal / perfect focus")
        signals.set_title("C-DASH solid, DASH dotted")
        ratio.axhline(1, color="black", linewidth=0.5)
        ratio.set(xlabel="mode measurements", ylabel="C-DASH / DASH")
        ratio.legend(fontsize="small")


def _signals(results: Results, variant: str, method: str) -> NDArray[np.float64]:
    return np.array([run.signals for run in results(variant, method)])


def _ratios(results: Results, variant: str) -> NDArray[np.float64]:
    """C-DASH's signal over DASH's, by seed and measurement."""
    return _signals(results, variant, "cdash") / _signals(results, variant, "dash")


def _end_of_first_iteration(results: Results, variant: str) -> int:
    run = results(variant, "cdash")[0]
    return int(np.searchsorted(run.measurements, len(run.correction.weights) - 1))
