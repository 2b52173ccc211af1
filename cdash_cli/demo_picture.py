"""The demo's picture: the image before and after, and the correction that lies between."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cdash_plans import ScanImage, load_correction
from cdash_plans.correction.plots import CorrectionPanels
from cdash_plans.storage.record import RunRecord


def draw_demo(image: ScanImage, star: tuple[float, float], run: Any, caption: str) -> Figure:
    figure = Figure(figsize=(11, 9.2), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=(1.75, 1))
    upper = figure.add_subfigure(grid[0])
    lower = figure.add_subfigure(grid[1])
    half = image.raster.pixel_size / 2
    extent = image.x[0] - half, image.x[-1] + half, image.y[-1] + half, image.y[0] - half
    top = max(np.percentile(layer, 99.9) for layer in image.layers.values())
    panels = upper.subplots(1, 2, sharey=True)
    for axes, (name, layer) in zip(panels, image.layers.items(), strict=True):
        shown = axes.imshow(layer, cmap="inferno", extent=extent, vmin=0, vmax=top)
        axes.set(title=name.capitalize(), xlabel="x (µm)")
    panels[0].set_ylabel("y (µm)")
    panels[0].plot(*star[::-1], "o", markersize=14, markerfacecolor="none", color="cyan")
    panels[0].annotate("guide star", star[::-1], (10, 8), textcoords="offset points", color="cyan")
    upper.colorbar(shown, ax=panels, shrink=0.75, label="counts, at equal power")
    record = RunRecord.of(run)
    masks = CorrectionPanels(*lower.subplots(1, 3, width_ratios=(1.4, 1, 1)))
    masks.show(record, load_correction(record), "")
    figure.suptitle(textwrap.fill(caption, 130), fontsize=10)
    return figure
