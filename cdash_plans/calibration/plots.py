"""The readings of each calibration step, and what was made of them."""

import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..captions import as_text
from ..geometry import pattern_shape
from ..storage.record import RunRecord
from .result import load_calibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Column = Callable[[str], Any]
Settings = Mapping[str, Any]


def draw_calibration(figure: "Figure", record: RunRecord) -> None:
    """Draw one calibration step. One that failed has no result, and shows its readings alone."""
    found = load_calibration(record).settings if record.rows("calibration") else {}
    settings = {key: value for values in found.values() for key, value in values.items()}
    plan_args = record.start["plan_args"]
    (step,) = plan_args["steps"]

    def column(name: str) -> Any:
        return record.column("primary", name)

    if step == "dark":
        _dark(figure, column, [plan_args["pmt_field"], plan_args["photodiode_field"]])
    else:
        _DRAWERS[step](figure, column, settings)


def _dark(figure: "Figure", column: Column, fields: list[str]) -> None:
    for axes, field in zip(figure.subplots(1, 2), fields, strict=True):
        axes.plot(column(field), ".")
        axes.axhline(column(field).mean(), color="black")
        axes.set_xlabel("read")
        axes.set_title("").set(**as_text(field))


def _timing(figure: "Figure", column: Column, settings: Settings) -> None:
    axes = figure.subplots()
    axes.plot(1e3 * column("delay"), column("remaining"), ".", ms=3)
    axes.set(xlabel="time after the write (ms)", ylabel="share of the step still to come")
    if settings:
        axes.axvline(1e3 * settings["settle_time"], color="black", label="settle_time")
        axes.legend()


def _attenuator(figure: "Figure", column: Column, settings: Settings) -> None:
    measured, result = figure.subplots(1, 2)
    measured.plot(column("laser_power"), column("light"), ".")
    measured.set(xlabel="power asked for", ylabel="photodiode, as behind the uniform grating")
    if settings:
        table = json.loads(settings["attenuator_table"])
        result.plot(table["setting"], table["power"])
        if "unit" not in table:
            result.axline((0, 0), slope=1, color="gray", linestyle=":")
    result.set(xlabel="setting", ylabel="true power")


def _phase(figure: "Figure", column: Column, settings: Settings) -> None:
    measured, result = figure.subplots(1, 2)
    grey, reference, transmission = map(column, ("grey", "reference_grey", "transmission"))
    for level in np.unique(reference):
        series = (reference == level) & (column("duty") == 0.5)
        measured.plot(grey[series], transmission[series], ".-", label=f"{level}")
    measured.set(xlabel="grey level", ylabel="transmission of the stripes")
    measured.legend(title="against", fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    if settings:
        table = json.loads(settings["phase_table"])
        result.plot(table["grey"], table["phase"], ".-")
        result.axhline(np.copysign(2 * np.pi, table["phase"][-1]), color="gray", linestyle=":")
    result.set(xlabel="grey level", ylabel="phase (rad)")


def _pupil(figure: "Figure", column: Column, settings: Settings) -> None:
    for axis, axes in enumerate(figure.subplots(1, 2)):
        for side, label in enumerate(("bright behind the edge", "bright before it")):
            series = (column("axis") == axis) & (column("bright_before") == side)
            axes.plot(column("edge")[series], column("transmission")[series], ".", label=label)
        if settings:
            middle = settings["pattern_center"][axis]
            radius = pattern_shape(settings["pattern_size"])[axis] / 2
            axes.axvspan(middle - radius, middle + radius, color="0.9", zorder=0, label="pupil")
        axes.set(xlabel=f"{('row', 'column')[axis]} of the edge", ylabel="transmission")
        axes.legend(fontsize=8)


def _efficiency(figure: "Figure", column: Column, settings: Settings) -> None:
    axes = figure.subplots()
    axes.plot(column("depth"), column("transmission"), ".", label="at four pistons")
    if settings:
        table = json.loads(settings["efficiency_table"])
        axes.plot(table["depth"], table["efficiency"], color="black", label="table")
    axes.set(xlabel="depth of the sawtooth (waves)", ylabel="transmission")
    axes.legend()


_DRAWERS = {
    "timing": _timing,
    "attenuator": _attenuator,
    "phase": _phase,
    "pupil": _pupil,
    "efficiency": _efficiency,
}
