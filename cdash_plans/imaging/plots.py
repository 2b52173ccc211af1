"""The picture of a scan image."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..storage.record import RunRecord
from .image import ImageStack, image_rows, load_image
from .mosaic import cut_into_patches


def draw_images(figure: Any, record: RunRecord) -> None:
    if not image_rows(record):
        return
    image = load_image(record)
    if isinstance(image, ImageStack):
        _draw_stack(figure, record, image)
        return
    scale, unit = (image.raster.scale, " (µm)") if image.raster.scale else (1, "")
    y, x, half = image.y * scale, image.x * scale, image.raster.pixel_size * scale / 2
    *panels, cut = figure.subplots(1, len(image.layers) + 1)
    last = np.nan_to_num(list(image.layers.values())[-1])
    row = int(last.max(axis=1).argmax())
    style = _one_scale(image.layers)
    for axes, (name, layer) in zip(panels, image.layers.items(), strict=True):
        extent = x[0] - half, x[-1] + half, y[-1] + half, y[0] - half
        picture = axes.imshow(layer, extent=extent, **style)
        axes.axhline(y[row], color="white", linestyle="--", linewidth=0.6)
        axes.set(title=name.capitalize(), xlabel=f"x{unit}", ylabel=f"y{unit}")
        cut.plot(x, layer[row], label=name)
    figure.colorbar(picture, ax=panels[-1], shrink=0.7)
    if record.rows("patches"):
        counts = record.start["plan_args"]["patches"]
        for rows, columns in cut_into_patches(image.raster.shape, counts).values():
            panels[-1].axhline(y[rows.start] - half, color="gray", linewidth=0.4)
            panels[-1].axvline(x[columns.start] - half, color="gray", linewidth=0.4)
        for patch in record.rows("patches"):
            if patch["stream_prefix"]:
                _mark(panels[-1], patch["x"] * scale, patch["y"] * scale, patch)
    cut.set(title="Along the dashed line", xlabel=f"x{unit}", ylabel="signal", box_aspect=1)
    cut.legend(fontsize=8)


def _one_scale(layers: Mapping[str, Any]) -> dict[str, Any]:
    """The colours of all `layers`. On scales of their own, all would look equally bright."""
    brightest = max(float(np.nan_to_num(layer).max()) for layer in layers.values())
    return {"cmap": "inferno", "vmin": 0, "vmax": brightest if brightest > 0 else 1}


def _mark(axes: Any, x: float, y: float, row: Mapping[str, Any]) -> None:
    """The place of a correction, with its gain, or else its verdict."""
    kept = row["shown"] == "correction"
    words = f"{row['enhancement']:.1f}-fold" if kept else row["verdict"]
    axes.plot(x, y, "c+" if kept else "cx")
    offset = {"xytext": (0, 7), "textcoords": "offset points", "ha": "center"}
    backing = {"facecolor": "black", "alpha": 0.6, "linewidth": 0, "pad": 1}
    axes.annotate(words, (x, y), color="cyan", fontsize=7, bbox=backing, parse_math=False, **offset)


def _draw_stack(figure: Any, record: RunRecord, stack: ImageStack) -> None:
    """Each layer from the side, and its brightest pixel against the depth."""
    scale, unit = (stack.raster.scale, " (µm)") if stack.raster.scale else (1, "")
    z_scale, z_unit = (stack.focus_scale, " (µm)") if stack.focus_scale else (1, "")
    x, z, half = stack.x * scale, stack.z * z_scale, stack.raster.pixel_size * scale / 2
    half_step = (z[1] - z[0]) / 2 if len(z) > 1 else 0.5
    extent = x[0] - half, x[-1] + half, z[-1] + half_step, z[0] - half_step
    *panels, profile = figure.subplots(1, len(stack.layers) + 1, sharey=True)
    colours = _one_scale(stack.layers)
    for axes, (name, layer) in zip(panels, stack.layers.items(), strict=True):
        side = np.fmax.reduce(layer, axis=1)
        picture = axes.imshow(side, extent=extent, aspect="auto", **colours)
        axes.set(title=f"{name.capitalize()}, brightest along y", xlabel=f"x{unit}")
        profile.plot(np.fmax.reduce(side, axis=1), z, ".-", label=name)
    figure.colorbar(picture, ax=panels[-1], shrink=0.7)
    for row in record.rows("depths"):
        depth, kept = row["z"] * z_scale, row["shown"] == "correction"
        words = f"{row['enhancement']:.1f}-fold " if kept else f"{row['verdict']}, not kept "
        style = {"transform": profile.get_yaxis_transform(), "ha": "right", "va": "bottom"}
        profile.axhline(depth, color="gray", linestyle="--", linewidth=0.6)
        profile.text(1, depth, words, fontsize=8, color="dimgray", **style)
        panels[-1].plot(row["x"] * scale, depth, "c+" if kept else "cx")
    panels[0].set_ylabel(f"z{z_unit}")
    profile.set(title="Brightest pixel", xlabel="signal")
    profile.set_xlim(0, 1.5 * profile.get_xlim()[1])
    profile.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15))
