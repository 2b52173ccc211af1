"""The pictures of a correction, which the live plot and the report share, and of tracking."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm import Wavefront, Zernike
from ..algorithm.focus import MOVES
from ..storage.record import RunRecord
from .result import Correction, Outcome
from .stages import ZERNIKE, Stage, mode_rows, stages

_MASK_SIZE = 160
_MOST_ITERATIONS_MARKED = 12
_ZERNIKE_COLOUR = "tab:purple"
PHASE_STYLE: dict[str, Any] = {
    "cmap": "twilight",
    "clim": (-np.pi, np.pi),
    "interpolation": "nearest",
}
AMPLITUDE_STYLE: dict[str, Any] = {"cmap": "gray", "clim": (0, 2.5)}


class CorrectionPanels:
    """Draws the signal, the phase and the amplitude into three axes, and updates them."""

    def __init__(self, signal_axes: Any, phase_axes: Any, amplitude_axes: Any) -> None:
        self._signal_axes = signal_axes
        (self._trace,) = signal_axes.plot([], [], color="tab:orange", linewidth=1)
        self._marks: list[Any] = []
        signal_axes.set(
            title="Signal while modes are tested",
            xlabel="mode measurement",
            ylabel="mean of the phase steps",
        )
        blank = np.zeros((2, 2))
        self._phase = phase_axes.imshow(blank, **PHASE_STYLE)
        self._amplitude = amplitude_axes.imshow(blank, **AMPLITUDE_STYLE)
        for axes, image in ((phase_axes, self._phase), (amplitude_axes, self._amplitude)):
            axes.set(xticks=[], yticks=[])
            axes.figure.colorbar(image, ax=axes, shrink=0.8)

    def show(self, record: RunRecord, correction: Correction, prefix: str = "") -> None:
        rows = mode_rows(record, prefix)
        numbers, iterations, signals = (
            np.array([row[name] for row in rows]) for name in ("measurement", "iteration", "signal")
        )
        self._trace.set_data(numbers, signals)
        while self._marks:
            self._marks.pop().remove()
        if numbers.size:
            is_open_ended = record.start.get("plan_args", {}).get("strategy") == "auto"
            is_known = not (prefix or record.stop or is_open_ended)
            expected = record.start.get("num_points", 0) if is_known else 0
            limits = numbers[0] - 1, max(numbers[-1], numbers[0] - 1 + expected)
            levels = [*signals, *self._mark_outcome(correction.outcome)]
            top = 1.12 * max(levels) if max(levels) > 0 else 1
            self._signal_axes.set(xlim=limits, ylim=(min(*levels, 0), top))
            if found := stages(record, prefix):
                self._mark_stages(found, numbers[-1])
            else:
                self._mark_iterations(numbers, iterations)
            self._name_marks()
        rejected = correction.outcome is not None and correction.outcome.shown != "correction"
        for image, title in ((self._phase, "Phase (rad)"), (self._amplitude, "Amplitude")):
            colour = "tab:red" if rejected else "black"
            image.axes.set_title(f"{title}, not kept" if rejected else title, color=colour)
        field = mask_of(correction)
        self._phase.set_data(np.angle(field))
        self._amplitude.set_data(np.abs(field))

    def _mark_outcome(self, outcome: Outcome | None) -> list[float]:
        """Draw the signals before and after, and return those that were measured."""
        outcome = outcome or Outcome("unfinished", "")
        levels = []
        for name, level, colour in (
            ("before", outcome.signal_before, "tab:blue"),
            ("after", outcome.signal_after, "tab:green"),
        ):
            if math.isfinite(level):
                label = f"{name}: {float(f'{level:.3g}'):g}"
                style = {"color": colour, "linestyle": "--", "linewidth": 1, "label": label}
                self._marks.append(self._signal_axes.axhline(level, **style))
                levels.append(level)
        return levels

    def _mark_stages(self, found: list[Stage], last: int) -> None:
        edges = [*(stage.measurement - 1 for stage in found), last]
        for stage, (left, right) in zip(found, itertools.pairwise(edges), strict=True):
            colour = _ZERNIKE_COLOUR if stage.name == ZERNIKE else "0.85"
            style = {"color": colour, "alpha": 0.3, "linewidth": 0, "label": stage.name}
            self._marks.append(self._signal_axes.axvspan(left, right, **style))

    def _name_marks(self) -> None:
        """Name the levels and the stages in a legend below the axes, where no trace hides it."""
        handles, labels = self._signal_axes.get_legend_handles_labels()
        # Tracking goes through the same stages again and again.
        if named := dict(zip(labels, handles, strict=True)):
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "ncols": 4}
            style = {"fontsize": 8, "frameon": False, "handlelength": 1.5, "columnspacing": 1}
            self._marks.append(self._signal_axes.legend(named.values(), named, **place, **style))

    def _mark_iterations(self, numbers: NDArray[Any], iterations: NDArray[Any]) -> None:
        axes = self._signal_axes
        firsts = np.flatnonzero(np.diff(iterations, prepend=-1))
        for first in firsts[:: math.ceil(len(firsts) / _MOST_ITERATIONS_MARKED) or 1]:
            at, word = numbers[first] - 1, "iteration " if len(firsts) <= 4 else ""
            style = {"transform": axes.get_xaxis_transform(), "va": "top", "fontsize": 8}
            self._marks += [
                axes.axvline(at, color="gray", linewidth=0.5),
                axes.text(at, 0.985, f" {word}{iterations[first] + 1}", color="dimgray", **style),
            ]


def mask_of(correction: Wavefront) -> NDArray[np.complex128]:
    """The correction's field, on a grid that is fine enough to look at."""
    return correction.field(max(_MASK_SIZE, 4 * correction.reach))


def own_coefficients(correction: Wavefront, given: int) -> dict[int, float]:
    """The Zernike coefficients in the correction's base, but for its first `given` factors."""
    own = (factor for factor in correction.base[given:] if isinstance(factor, Zernike))
    return {index: size for index, size in sum(own, Zernike({})).coefficients.items() if size}


def draw_zernike(axes: Any, coefficients: dict[int, float]) -> None:
    """Draw a bar for each mode. Tilt and defocus only move the focus, and are grey."""
    colours = ["0.7" if index in MOVES else _ZERNIKE_COLOUR for index in coefficients]
    axes.bar(list(coefficients), list(coefficients.values()), color=colours)
    axes.axhline(0, color="black", linewidth=0.5)
    rms = math.hypot(*(size for index, size in coefficients.items() if index not in MOVES))
    axes.set(
        title=f"Zernike modes: {rms:.2f} rad rms without tilt and defocus",
        xlabel="Noll index",
        ylabel="rad rms",
        xlim=(1, max([22, *coefficients]) + 1),
    )
    axes.locator_params(axis="x", integer=True)


def draw_tracking(figure: Any, record: RunRecord) -> None:
    axes = figure.subplots()
    seconds, signal, refreshed = (
        record.column("checks", name) for name in ("seconds", "signal", "refreshed")
    )
    axes.plot(seconds, signal, ".-", label="check")
    axes.plot(seconds[refreshed == 1], signal[refreshed == 1], "o", label="after a pass")
    axes.set(xlabel="time (s)", ylabel="signal at the starting power")
    axes.axhline(0, color="black", linewidth=0.5)
    axes.legend()
