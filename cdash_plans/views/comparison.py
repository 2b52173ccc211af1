"""Corrections side by side, in one table and one picture."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..algorithm import Wavefront
from ..captions import as_text
from ..correction import Correction, Outcome
from ..correction.plots import AMPLITUDE_STYLE, PHASE_STYLE, mask_of
from ..correction.prefixes import stream_prefixes
from ..correction.replay import first_signal, load_correction, read_setup
from ..correction.result import UNKNOWN
from ..correction.stages import mode_rows
from ..storage.record import RunRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The columns that runs often share, and what follows each one's value in a sentence.
_SETTINGS = {"sample": "", "method": "", "strategy": "", "modes": " modes"}
_MASKS_A_ROW = 6
_SMOOTHED_OVER = 15
_VERDICT_COLOURS = {"corrected": "black", "no gain": "tab:orange"}


@dataclass(frozen=True)
class _Entry:
    record: RunRecord
    prefix: str
    correction: Correction

    @property
    def outcome(self) -> Outcome:
        return self.correction.outcome or Outcome("unfinished", "", shown=UNKNOWN)

    @property
    def name(self) -> str:
        start = self.record.start
        return f"{start.get('scan_id', self.record.uid[:8])} {self.prefix.rstrip('_')}".strip()

    @property
    def signal_before(self) -> float:
        """An unfinished run has only its first reads to go by."""
        if self.outcome.verdict == "unfinished":
            return first_signal(self.record, self.prefix)
        return self.outcome.signal_before

    def column(self, name: str) -> np.ndarray:
        return np.array([row[name] for row in mode_rows(self.record, self.prefix)])

    def row(self, first: Wavefront) -> dict[str, Any]:
        settings = read_setup(self.record, self.prefix).settings
        outcome = self.outcome
        last = (self.record.rows(f"{self.prefix}primary") or [{}])[-1]
        sample = str(self.record.start.get("sample", ""))
        modes = settings.num_modes
        if settings.chooses_modes:
            modes = len(set(self.column("mode")))
        return {
            "run": self.name,
            "uid": self.record.uid[:8],
            "sample": sample.encode(errors="backslashreplace").decode(),
            "method": settings.method,
            "strategy": settings.strategy,
            "modes": modes,
            "reads": len(self.record.rows(f"{self.prefix}phase_steps")),
            "dose": outcome.dose if outcome.dose >= 0 else last.get("dose", math.nan),
            "seconds": last.get("elapsed", math.nan),
            "verdict": outcome.verdict,
            "shown": outcome.shown,
            "before": outcome.signal_before,
            "after": outcome.signal_after,
            "enhancement": outcome.enhancement,
            "error": outcome.enhancement_error,
            "open": outcome.open_share,
            "overlap": _overlap(first, self.correction),
        }


class Comparison:
    """What `compare` gives. Print it for the table, and call `plot` for the picture.

    Attributes
    ----------
    table
        One row a correction. `reads` and `seconds` go up to the last mode measurement, and so does
        `dose` if the run's outcome has none.
        `modes` is the run's `num_modes` or, for auto, the number of modes that it measured.
        `shown` is what it left on the SLM, and `open` the share of the aperture that carries
        light. `overlap` is the modulus of its field's inner product with the first's, up to 1.
    """

    def __init__(self, entries: list[_Entry]) -> None:
        import pandas

        self._entries = entries
        rows = [entry.row(entries[0].correction) for entry in entries]
        self.table: pandas.DataFrame = pandas.DataFrame(rows)

    def __repr__(self) -> str:
        table = self.table
        alike = [name for name in _SETTINGS if name not in self._differences]
        columns = [[name, *map(_cell, table[name])] for name in table if name not in alike]
        widths = [max(map(len, column)) for column in columns]
        lines = ("  ".join(map(str.ljust, line, widths)) for line in zip(*columns, strict=True))
        shared = self._settings(0, alike)
        return "\n".join(map(str.rstrip, lines)) + (f"\nAll: {shared}" if shared else "")

    def _repr_html_(self) -> str:
        return str(self.table.to_html(index=False, float_format=_cell, na_rep=""))

    def plot(self) -> "Figure":
        """The signal against the dose, the enhancements, and each phase and amplitude."""
        from matplotlib.figure import Figure
        from scipy.ndimage import uniform_filter1d

        count = len(self._entries)
        num_rows = math.ceil(count / _MASKS_A_ROW)
        num_columns = min(count, _MASKS_A_ROW)
        heights = [max(3.6, 0.22 * count), 4.2 * num_rows]
        figure = Figure(figsize=(12, sum(heights)), layout="constrained")
        grid = figure.add_gridspec(2, height_ratios=heights)
        upper = figure.add_subfigure(grid[0])
        lower = figure.add_subfigure(grid[1])
        curves, bars = upper.subplots(1, 2, width_ratios=[1.5, 1])
        masks = lower.subplots(2 * num_rows, num_columns, squeeze=False)
        phases = masks[::2].ravel()
        amplitudes = masks[1::2].ravel()
        for number, entry in enumerate(self._entries):
            outcome = entry.outcome
            colour = f"C{number}"
            if (before := entry.signal_before) > 0:
                relative = entry.column("signal") / before
                if self.table["strategy"][number] != "plain":
                    # These vary what they test, and the scatter would hide the other curves.
                    relative = uniform_filter1d(relative, _SMOOTHED_OVER, mode="nearest")
                curves.plot(entry.column("dose"), relative, color=colour, linewidth=1)
            bars.barh(number, outcome.enhancement, xerr=outcome.enhancement_error, color=colour)
            field = mask_of(entry.correction)
            phase = phases[number].imshow(np.angle(field), **PHASE_STYLE)
            amplitude = amplitudes[number].imshow(np.abs(field), **AMPLITUDE_STYLE)
            phases[number].title.set(**as_text(entry.name[:30]), color=colour)
            amplitudes[number].set_xlabel(
                f"{outcome.verdict}\nleft on the SLM: {outcome.shown}",
                fontsize=8,
                color=_VERDICT_COLOURS.get(outcome.verdict, "tab:red"),
            )
        for axes in masks.flat:
            axes.set(xticks=[], yticks=[], frame_on=bool(axes.images))
        for row in range(num_rows):
            lower.colorbar(phase, ax=masks[2 * row], shrink=0.9, label="phase (rad)")
            lower.colorbar(amplitude, ax=masks[2 * row + 1], shrink=0.9, label="amplitude")
        curves.set(
            title="Signal during the run",
            xlabel="dose (reads at the starting power)",
            ylabel="mean of the phase steps / signal before",
        )
        curves.set_ylim(bottom=0)
        bars.axvline(1, color="black", linewidth=0.5)
        bars.set(title="Enhancement", xlabel="signal after / before", ylim=(count - 0.5, -0.5))
        bars.set_xlim(left=0)
        parts = (
            (self._settings(n, ["run"]), self._settings(n, self._differences)) for n in range(count)
        )
        names = (": ".join(filter(None, each)) for each in parts)
        labels = as_text("\n".join(names))
        bars.set_yticks(range(count), labels.pop("text").split("\n"), **labels)
        return figure

    @property
    def _differences(self) -> list[str]:
        return [name for name in _SETTINGS if self.table[name].nunique() > 1]

    def _settings(self, row: int, names: list[str]) -> str:
        words = (_cell(self.table[name][row]) + _SETTINGS.get(name, "") for name in names)
        return ", ".join(filter(None, words))


def compare(*runs: Any) -> Comparison:
    """Every correction of `runs`, which come from a catalog or a store, or are their documents."""
    if len(runs) == 1 and isinstance(runs[0], list | tuple) and not _are_documents(runs[0]):
        runs = tuple(runs[0])
    if not runs:
        raise ValueError("compare needs at least one run")
    entries = []
    for record in map(RunRecord.of, runs):
        # Without any, the empty prefix gives the error that says so.
        for prefix in stream_prefixes(record) or [""]:
            entries.append(_Entry(record, prefix, load_correction(record, stream_prefix=prefix)))
    return Comparison(entries)


def _are_documents(items: Any) -> bool:
    return bool(items) and isinstance(items[0], tuple | list) and isinstance(items[0][0], str)


def _overlap(first: Wavefront, second: Wavefront) -> float:
    size = max(len(mask_of(first)), len(mask_of(second)))
    a = first.field(size)
    b = second.field(size)
    return float(abs(np.vdot(a, b)) / (np.linalg.norm(a) * np.linalg.norm(b)))


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))
    return text if len(text) <= 24 else f"{text[:21]}..."
