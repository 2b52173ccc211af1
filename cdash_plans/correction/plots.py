"""The pictures of a correction, which the live plot and the report share, and of tracking."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..algorithm import Wavefront, Zernike
from ..storage.record import RunRecord
from .result import Correction, Outcome
from .stages import ZERNIKE, Stage, mode_rows, stages

_MASK_SIZE = 160
_MOST_ITERATIONS_MARKED = 12
_ZERNIKE_COLOUR = "tab:purple"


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
        self._phase = phase_axes.imshow(
            blank, cmap="twilight", vmin=-np.pi, vmax=np.pi, interpolation="nearest"
        )
        self._amplitude = amplitude_axes.imshow(blank, cmap="gray", vmin=0, vmax=2.5)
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
            expected = 0 if prefix or record.stop else record.start.get("num_points", 0)
            limits = numbers[0] - 1, max(numbers[-1], numbers[0] - 1 + expected)
            levels = [*signals, *self._mark_outcome(correction.outcome)]
            found = stages(record, prefix)
            top = (1.4 if found else 1.2) * max(levels) if max(levels) > 0 else 1
            self._signal_axes.set(xlim=limits, ylim=(min(*levels, 0), top))
            if found:
                self._mark_stages(found, numbers[-1])
            else:
                self._mark_iterations(numbers, iterations)
        rejected = correction.outcome is not None and correction.outcome.shown != "correction"
        for image, title in ((self._phase, "Phase (rad)"), (self._amplitude, "Amplitude")):
            colour = "tab:red" if rejected else "black"
            image.axes.set_title(f"{title}, not kept" if rejected else title, color=colour)
        field = mask_of(correction)
        self._phase.set_data(np.angle(field))
        self._amplitude.set_data(np.abs(field))

    def _mark_outcome(self, outcome: Outcome | None) -> list[float]:
        """The curve stays below "after", since a phase step gives light to the test mode."""
        axes, levels = self._signal_axes, []
        outcome = outcome or Outcome("unfinished", "")
        for name, level, colour, x, side in (
            ("before", outcome.signal_before, "tab:blue", 0.99, "right"),
            ("after", outcome.signal_after, "tab:green", 0.01, "left"),
        ):
            if math.isfinite(level):
                style = {"transform": axes.get_yaxis_transform(), "ha": side, "va": "bottom"}
                self._marks += [
                    axes.axhline(level, color=colour, linestyle="--", linewidth=1, label=name),
                    axes.text(x, level, f"{name}: {level:.5g}", color=colour, **style),
                ]
                levels.append(level)
        return levels

    def _mark_stages(self, found: list[Stage], last: int) -> None:
        """In a legend, since a stage may be too short to hold its name."""
        axes, edges = self._signal_axes, [*(stage.measurement - 1 for stage in found), last]
        # Tracking goes through the same stages again and again.
        spans: dict[str, Any] = {}
        for stage, (left, right) in zip(found, itertools.pairwise(edges), strict=True):
            colour = _ZERNIKE_COLOUR if stage.name == ZERNIKE else "0.85"
            spans[stage.name] = axes.axvspan(left, right, color=colour, alpha=0.3, linewidth=0)
            self._marks.append(spans[stage.name])
        style = {"fontsize": 8, "framealpha": 1, "handlelength": 1, "columnspacing": 1}
        legend = axes.legend(spans.values(), spans, loc="upper center", ncols=4, **style)
        self._marks.append(legend)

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
    """The field, fine enough to look at."""
    return correction.field(max(_MASK_SIZE, 4 * correction.reach))


def draw_zernike(axes: Any, correction: Wavefront, given: int) -> None:
    """The Zernike coefficients in the correction's base, but for its first `given` factors."""
    own = (factor for factor in correction.base[given:] if isinstance(factor, Zernike))
    coefficients = sum(own, Zernike({})).coefficients
    axes.bar(list(coefficients), list(coefficients.values()), color=_ZERNIKE_COLOUR)
    axes.axhline(0, color="black", linewidth=0.5)
    rms = math.hypot(*coefficients.values())
    title = f"Zernike modes: {rms:.2f} rad rms" if coefficients else "No Zernike modes were kept"
    axes.set(
        title=title, xlabel="Noll index", ylabel="rad rms", xlim=(1, max([45, *coefficients]) + 1)
    )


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
