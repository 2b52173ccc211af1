"""The picture of a scan image."""

from typing import Any

import numpy as np

from ..storage.record import RunRecord
from .image import load_image


def draw_images(figure: Any, record: RunRecord) -> None:
    image = load_image(record)
    scale, unit = (image.raster.scale, " (µm)") if image.raster.scale else (1, "")
    y, x, half = image.y * scale, image.x * scale, image.raster.pixel_size * scale / 2
    *panels, cut = figure.subplots(1, len(image.layers) + 1)
    last = np.nan_to_num(list(image.layers.values())[-1])
    row = int(last.max(axis=1).argmax())
    for axes, (name, layer) in zip(panels, image.layers.items(), strict=True):
        extent = x[0] - half, x[-1] + half, y[-1] + half, y[0] - half
        figure.colorbar(axes.imshow(layer, cmap="inferno", extent=extent, vmin=0), shrink=0.7)
        axes.axhline(y[row], color="white", linestyle="--", linewidth=0.6)
        axes.set(title=name.capitalize(), xlabel=f"x{unit}", ylabel=f"y{unit}")
        cut.plot(x, layer[row], label=name)
    if record.rows("patches"):
        for rows, columns in image.raster.patches(record.start["plan_args"]["patches"]).values():
            panels[-1].axhline(y[rows.start] - half, color="gray", linewidth=0.4)
            panels[-1].axvline(x[columns.start] - half, color="gray", linewidth=0.4)
        panels[-1].plot(*(record.column("patches", name) * scale for name in "xy"), "c+")
    cut.set(title="Along the dashed line", xlabel=f"x{unit}", ylabel="signal", box_aspect=1)
    cut.legend(fontsize=8)
