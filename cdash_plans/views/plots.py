"""The plot of any stored run of this package."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from ..diagnosis import load_checkup
from ..imaging import IMAGE_PLANS, load_image
from ..storage.record import RunRecord
from .calibration_plots import draw_calibration
from .panels import as_text, heading
from .report import report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_VERDICT_COLOURS = {"ok": "tab:green", "problem": "tab:red", "unknown": "tab:gray"}


def plot(run: Any) -> "Figure":
    """A check, a calibration, an image or a tracking run, each its own way; else `report`."""
    from matplotlib.figure import Figure

    record = RunRecord.of(run)
    drawers = {
        "calibrate": draw_calibration,
        "check_microscope": _draw_check,
        "track_correction": _draw_tracking,
        **dict.fromkeys(IMAGE_PLANS, _draw_images),
    }
    if not (draw := drawers.get(record.start.get("plan_name", ""))):
        return report(record)
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    reason = textwrap.fill((record.stop or {}).get("reason") or "", 120)
    figure.suptitle("").set(**as_text(f"{heading(record)}\n{reason}".strip()), fontsize=10)
    if record.rows("primary"):
        draw(figure, record)
    return figure


def _draw_check(figure: "Figure", record: RunRecord) -> None:
    figure.set_figheight(5.2)
    reads, words = figure.subplots(1, 2, width_ratios=[1, 1.5])
    stages = record.column("primary", "stage")
    values = record.column("primary", record.start["plan_args"]["pmt_field"])
    for stage in dict.fromkeys(stages):
        reads.plot(np.flatnonzero(stages == stage), values[stages == stage], ".", ms=3, label=stage)
    reads.set(xlabel="read", ylabel="PMT")
    reads.legend(fontsize=7, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    words.set_axis_off()
    found = load_checkup(record) if record.rows("findings") else {}
    for line, finding in enumerate(found.values()):
        style = {"y": 1.06 - line / 9.8, "fontsize": 8, "va": "top", "in_layout": False}
        colour = _VERDICT_COLOURS[finding.verdict]
        words.text(0, s=finding.topic, color=colour, weight="bold", **style)
        words.text(0.16, s="", **style).set(**as_text(textwrap.fill(finding.message, 80)))


def _draw_tracking(figure: "Figure", record: RunRecord) -> None:
    axes = figure.subplots()
    seconds, signal, refreshed = (
        record.column("checks", name) for name in ("seconds", "signal", "refreshed")
    )
    axes.plot(seconds, signal, ".-", label="check")
    axes.plot(seconds[refreshed == 1], signal[refreshed == 1], "o", label="after a pass")
    axes.set(xlabel="time (s)", ylabel="signal at the starting power")
    axes.axhline(0, color="black", linewidth=0.5)
    axes.legend()


def _draw_images(figure: "Figure", record: RunRecord) -> None:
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
