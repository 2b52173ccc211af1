"""Draws the tutorial's two explanatory pictures: `python docs/figures.py`."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, FancyBboxPatch, Polygon

from cdash_plans.algorithm import PhaseStep, Wavefront, step_phases
from sim_devices.bench import Bench
from sim_devices.optics import ScreenSystem, smooth_screen

IMAGES = Path(__file__).parent / "images"
LASER, FLUORESCENCE, DEVICE = "#d9412b", "#2c9a4b", "#dbe8f6"


def optical_path() -> Figure:
    figure = Figure(figsize=(10.5, 4.2))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 21), ylim=(0, 8.4), aspect="equal")
    axes.axis("off")
    _source(axes)
    _relay(axes)
    _microscope(axes)
    return figure


def _source(axes: Axes) -> None:
    _beam(axes, [(1.7, 7.4), (1.7, 3.9)])
    _box(axes, 1.7, 7.6, "laser", colour="0.92")
    _box(axes, 1.7, 6.1, "attenuator,\nshutter", "laser")
    _box(axes, 1.7, 3.8, "SLM", "slm")
    _label(axes, 1.7, 2.5, "The grating's depth\nsets the amplitude.")


def _relay(axes: Axes) -> None:
    outline = [(2.9, 4.15), (4.2, 4.15), (6, 3.8), (7.8, 4.15), (9, 4.15), (9, 3.45), (7.8, 3.45)]
    axes.add_patch(Polygon([*outline, (6, 3.8), (4.2, 3.45), (2.9, 3.45)], color=LASER, alpha=0.6))
    axes.plot([2.9, 4.2, 5.95], [3.8, 4.5, 4.6], "--", color=LASER)
    for x in (4.2, 7.8):
        axes.add_patch(Ellipse((x, 3.8), 0.3, 2, facecolor="#cdeef5", edgecolor="0.3"))
    for y in ((2.7, 3.6), (4, 4.9)):
        axes.plot([6, 6], y, color="black", linewidth=4)
    _label(axes, 6, 5.8, "The iris stops the light that\nthe grating sends aside.")
    for y in ((3, 3.4), (4.2, 4.6)):
        axes.plot([9, 9], y, color="black", linewidth=4)
    _label(axes, 8.3, 2.2, "pupil stop,\nor its image")
    _beam(axes, [(9, 3.8), (17, 3.8)], 11)
    _beam(axes, [(10.6, 3.8), (10.6, 1.4)], 3)
    axes.plot([10.1, 11.1], [4.3, 3.3], color="0.3", linewidth=2)
    _label(axes, 10.6, 4.8, "pick-off")
    _box(axes, 10.6, 1, "photodiode", "photodiode")


def _microscope(axes: Axes) -> None:
    axes.plot([12.3, 12.3], [2.9, 5.9], ":", color="black", linewidth=2)
    _label(axes, 12.3, 6.6, "Block the beam here\nwhile you set up.")
    _box(axes, 14.3, 3.8, "galvos", "scanner")
    axes.add_patch(Polygon([(16.5, 2), (17.5, 2), (17, 0.4)], color=LASER, alpha=0.6))
    _beam(axes, [(17, 3.8), (17, 2.2)], 11)
    arrow = {"arrowstyle": "->", "color": FLUORESCENCE, "linewidth": 2.5}
    axes.annotate("", (17, 6), (17, 0.4), arrowprops=arrow)
    axes.plot([16.4, 17.6], [4.4, 3.2], color="0.3", linewidth=2)
    axes.add_patch(Ellipse((17, 2.1), 2, 0.4, facecolor="#cdeef5", edgecolor="0.3"))
    x = np.linspace(15.8, 18.2, 100)
    axes.fill_between(x, 0.2, 1.3 + 0.1 * np.sin(9 * x), color="#c9a66b", alpha=0.5, linewidth=0)
    _box(axes, 17, 6.6, "PMT", "pmt")
    for y, text in ((5.2, "fluorescence"), (3.8, "dichroic"), (2.1, "objective"), (0.8, "tissue")):
        _label(axes, 19.3, y, text)


def _box(axes: Axes, x: float, y: float, text: str, name: str = "", colour: str = DEVICE) -> None:
    height = 0.4 * (text.count("\n") + 1 + bool(name))
    corner = x - 1.2, y - height / 2
    style = {"facecolor": colour, "edgecolor": "0.3", "zorder": 3}
    axes.add_patch(FancyBboxPatch(corner, 2.4, height, "round,pad=0.12", **style))
    _label(axes, x, y + 0.2 * bool(name), text)
    _label(axes, x, y - height / 2 + 0.18, name, family="monospace", color="#174a8b", size=9.5)


def _label(axes: Axes, x: float, y: float, text: str, **style: object) -> None:
    axes.text(x, y, text, ha="center", va="center", zorder=4, **style)


def _beam(axes: Axes, points: list[tuple[float, float]], width: float = 5) -> None:
    style = {"color": LASER, "alpha": 0.6, "solid_capstyle": "butt"}
    axes.plot(*np.transpose(points), linewidth=width, **style)


def phase_stepping() -> Figure:
    figure = Figure(figsize=(10.5, 2.9), layout="constrained")
    *pictures, curve = figure.subplots(1, 4, width_ratios=(1, 1, 1, 2.2))
    for axes, wave in zip(pictures, ((0, 1), (1, -1), (2, 3)), strict=True):
        field = Wavefront(np.array([wave]), np.ones(1, complex)).field(96)
        axes.imshow(np.angle(field), cmap="twilight", vmin=-np.pi, vmax=np.pi)
        axes.set(title=f"phase of mode {wave}", xticks=[], yticks=[])
    bench = Bench(ScreenSystem(smooth_screen(32, 1.5, 0.15, np.random.default_rng(0))))
    uniform = Wavefront.uniform()

    def signals(phases: np.ndarray) -> np.ndarray:
        steps = (PhaseStep(uniform, (0, 1), 0.2, phase) for phase in phases)
        return np.array([bench.read(step) for step in steps]) / bench.read(uniform)

    phases, steps = np.linspace(0, 2 * np.pi, 200), np.array(step_phases(3))
    curve.plot(phases, signals(phases), color="0.5")
    curve.plot(steps, signals(steps), "o", color=LASER, label="the three reads")
    curve.axvline(phases[signals(phases).argmax()], color=FLUORESCENCE, label="the best phase")
    curve.set(xlabel="phase of the added mode (rad)", ylabel="signal / uncorrected")
    curve.set_title("stepping mode (0, 1)")
    curve.legend(fontsize="small")
    return figure


if __name__ == "__main__":
    for draw in (optical_path, phase_stepping):
        draw().savefig(IMAGES / f"{draw.__name__}.png", dpi=90)
