"""The paper's 3D simulations: thin, thick and fluctuating scatterers."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import zoom

from cdash_plans.algorithm import Wavefront

from ..bench import Bench
from ..optics import VolumeSystem, fluctuating_medium, thick_medium, thin_medium
from .drawing import phase_picture, picture, section_picture, signal_curves
from .study import METHOD_NAMES, Results, Row, Scale, Study, Trial, enhancements, observed

_CONJUGATES = ("sample-conjugate", "pupil-conjugate")


class _Volume(Study):
    make_medium: Any
    conjugate_height: float

    def bench(self, trial: Trial, scale: Scale) -> Bench:
        medium = self.make_medium(scale.grid, np.random.default_rng(trial.seed))
        height = self.conjugate_height if trial.variant.startswith("sample") else None
        return Bench(VolumeSystem(medium, height), shortcut_modes=self.shortcut_modes(trial, scale))

    def observe(self, trial: Trial, bench: Bench, correction: Wavefront) -> dict[str, Any]:
        system = bench.system
        assert isinstance(system, VolumeSystem)
        seen = super().observe(trial, bench, correction)
        seen["start_strehl"] = bench.strehl(Wavefront.uniform())
        seen["events"] = system.scattering_events()
        if trial.seed == 0:
            x = (np.arange(len(bench.dye)) - len(bench.dye) // 2) * system.pixel
            seen["before"] = x, *system.axial_section(system.uniform())
            seen["after"] = x, *system.axial_section(seen["mask"] / bench.power(correction) ** 0.5)
        return seen


class _Static(_Volume):
    variants = _CONJUGATES
    paper_events: tuple[float, float]
    paper_strehl: tuple[float, float]
    # The enhancement, the Strehl ratio and that ratio's spread.
    paper: ClassVar[dict[tuple[str, str], tuple[float, float, float]]]

    def rows(self, results: Results) -> Iterator[Row]:
        runs = results("pupil-conjugate", "cdash")
        yield self.row("scattering events", observed(runs, "events"), *self.paper_events)
        yield self.row("Strehl ratio before", observed(runs, "start_strehl"), *self.paper_strehl)
        for (variant, method), (enhancement, *strehl) in self.paper.items():
            runs, case = results(variant, method), f"{variant} {METHOD_NAMES[method]}"
            yield self.row(f"enhancement, {case}", enhancements(runs), enhancement)
            yield self.row(f"Strehl ratio, {case}", observed(runs, "strehl"), *strehl)

    def draw(self, figure: Figure, results: Results) -> None:
        panels = figure.subplots(2, 4, width_ratios=(1.2, 1.6, 1, 1))
        for row, variant, when in zip(panels, self.variants, ("before", "after"), strict=True):
            first = results(variant, "cdash")[0].observed
            section_picture(row[0], first[when], f"amplitude {when} C-DASH")
            signal_curves(row[1], results, variant)
            picture(row[2], np.abs(first["mask"]), "C-DASH amplitude")
            phase_picture(row[3], first["mask"], "C-DASH phase")


class Thin(_Static):
    name = "thin"
    title = "A thin scatterer, 60 to 64 wavelengths above the focus"
    make_medium = staticmethod(thin_medium)
    conjugate_height = 64
    num_seeds = 10
    paper_events, paper_strehl = (3.8, 1.0), (0.06, 0.02)
    paper: ClassVar = {
        ("sample-conjugate", "cdash"): (26, 0.66, 0.03),
        ("sample-conjugate", "dash"): (25, 0.65, 0.04),
        ("pupil-conjugate", "cdash"): (25, 0.64, 0.02),
        ("pupil-conjugate", "dash"): (17, 0.54, 0.03),
    }


class Thick(_Static):
    name = "thick"
    title = "A scatterer of 64 wavelengths, down to the focus"
    make_medium = staticmethod(thick_medium)
    conjugate_height = 32
    paper_events, paper_strehl = (3.3, 0.5), (0.08, 0.01)
    paper: ClassVar = {
        ("sample-conjugate", "cdash"): (24, 0.80, 0.01),
        ("sample-conjugate", "dash"): (14, 0.62, 0.06),
        ("pupil-conjugate", "cdash"): (23, 0.75, 0.01),
        ("pupil-conjugate", "dash"): (15, 0.62, 0.04),
    }


class Fluctuating(_Volume):
    name = "fluctuating"
    title = 'An "R" whose refractive index changes from read to read'
    make_medium = staticmethod(fluctuating_medium)
    conjugate_height = 32
    num_seeds = 3
    score_every = 16
    # The enhancement and its spread, for C-DASH and for DASH.
    paper: ClassVar = {
        "sample-conjugate, 3 steps": ((3.4, 0.4), (0.7, 0.1)),
        "sample-conjugate, 12 steps": ((4.5, 0.5), (1.3, 0.2)),
        "pupil-conjugate, 3 steps": ((2.0, 0.3), (0.9, 0.1)),
        "pupil-conjugate, 12 steps": ((2.9, 0.3), (1.2, 0.2)),
    }
    variants = tuple(paper)

    def options(self, trial: Trial, scale: Scale) -> dict[str, Any]:
        return {**super().options(trial, scale), "num_steps": int(trial.variant.split()[1])}

    def observe(self, trial: Trial, bench: Bench, correction: Wavefront) -> dict[str, Any]:
        seen = super().observe(trial, bench, correction)
        system: Any = bench.system
        grid = system.medium.grid
        side = round(system.cone_diameter(self.conjugate_height) / grid.pitch)
        letter = system.medium.region[grid.middle(side)]
        letter = zoom(letter, system.grid / side, order=0)
        # The pupil sees the cone upside down.
        seen["upright"] = np.s_[:] if trial.variant.startswith("sample") else np.s_[::-1, ::-1]
        light = np.abs(seen["mask"][seen["upright"]]) ** 2
        seen["letter"] = light[letter].mean() / light[system.pupil & ~letter].mean()
        # Algorithm 1 holds the power of the square mask, so dark corners brighten the round pupil.
        seen["mask_power_gain"] = (bench.power(correction) / light.mean()) ** bench.nonlinearity
        seen["limit"] = (1 - letter[system.pupil].mean()) ** -bench.nonlinearity
        return seen

    def rows(self, results: Results) -> Iterator[Row]:
        for variant, figures in self.paper.items():
            for (method, name), paper in zip(METHOD_NAMES.items(), figures, strict=True):
                runs, case = results(variant, method), f"{variant}, {name}"
                gains = enhancements(runs)
                yield self.row(f"enhancement, {case}", gains, *paper)
                # Elsewhere the whole mask enters, or is evenly bright, and the two are the same.
                if variant.startswith("pupil") and method == "cdash":
                    gains = gains * observed(runs, "mask_power_gain")
                    yield self.row(f"enhancement at equal mask power, {case}", gains, *paper)
        for conjugate in _CONJUGATES:
            limits = observed(results(f"{conjugate}, 12 steps", "cdash"), "limit")
            yield self.row(f'enhancement if no light met the "R", {conjugate}', limits[:1])
        letter = observed(results("sample-conjugate, 12 steps", "cdash"), "letter")
        yield self.row('mask intensity in the "R" over that around it', letter)

    def draw(self, figure: Figure, results: Results) -> None:
        panels = figure.subplots(2, 3, width_ratios=(1.6, 1, 1.2))
        for row, conjugate in zip(panels, _CONJUGATES, strict=True):
            for steps, style in (("3 steps", ":"), ("12 steps", "-")):
                variant = f"{conjugate}, {steps}"
                signal_curves(row[0], results, variant, linestyle=style, suffix=f", {steps}")
            row[0].set_title(conjugate)
            first = results(variant, "cdash")[0].observed
            picture(row[1], np.abs(first["mask"][first["upright"]]), "C-DASH amplitude")
            section_picture(row[2], first["after"], "amplitude after C-DASH")
