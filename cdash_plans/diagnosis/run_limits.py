"""What limited a stored correction."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..acquisition.readings import Normaliser
from ..correction.replay import read_setup
from ..correction.setup import Setup
from ..storage.record import RunRecord
from .photons import FEW_PHOTONS, photons_a_read, too_few

Rows = list[dict[str, Any]]

_WORTH_ANOTHER_PASS = 1.15
_FADED = 0.85
_REPEATABLE = 0.8
# Of the correction's power, in the finest fifth of the modes. From here on, more modes gained a
# tenth or more in the simulator.
_RIM_POWER = 0.03


def limits(run: Any, *, stream_prefix: str = "") -> list[str]:
    """Plain sentences on what limited a stored correction, each with what to do about it."""
    record = RunRecord.of(run)
    history = _History(record, read_setup(record, stream_prefix), stream_prefix)
    if history.verdict == "no light":
        return ["There was no light to correct. check_microscope tells where it is lost."]
    sentences = [*history.ending(), *history.bad_reads()]
    if history.before and history.rows:
        sentences += [*history.power(), *history.progress()]
    return sentences or ["Nothing held this run back: the signal levelled off."]


class _History:
    def __init__(self, record: RunRecord, setup: Setup, prefix: str) -> None:
        self._record, self._setup, self._prefix = record, setup, prefix
        self.rows = record.rows(f"{prefix}primary")
        self.before, self.after = (
            [row for row in record.rows(f"{prefix}reference") if row["shown"] == shown]
            for shown in ("before", "after")
        )
        (result,) = record.rows(f"{prefix}correction") or [{"verdict": "unfinished", "message": ""}]
        self.verdict, self._message = result["verdict"], result["message"]
        self._tracked = record.start.get("plan_name") == "track_correction"

    def ending(self) -> Iterator[str]:
        if self.verdict == "unfinished":
            yield f"The run got only as far as mode measurement {len(self.rows)}."
        for cap in ("max_dose", "max_time"):
            if cap in self._message:
                yield f"{cap} ended the run. Fewer modes would get further within it."

    def bad_reads(self) -> Iterator[str]:
        problems = [row["problem"] for row in self._record.rows(f"{self._prefix}rejected")]
        saturated = sum("saturated" in problem for problem in problems)
        if saturated and self._setup.caps.max_signal is None:
            yield "A detector saturated. Set max_signal, so that the laser is lowered in time."
        if len(problems) - saturated > max(2, len(self.rows) / 100):
            yield f"{len(problems) - saturated} reads were bad. The last one: {problems[-1]}."

    def power(self) -> Iterator[str]:
        monitor = self._setup.monitor
        if monitor and self.after and self._setup.caps.max_signal is None:
            change = monitor.mean_light(self.after) / monitor.mean_light(self.before)
            if not 2 / 3 < change < 1.5:
                yield (
                    f"The pupil power ended at {change:.2g} times its start. Calibrate the SLM, "
                    "and give the run a laser with room to make up for it."
                )

    def progress(self) -> Iterator[str]:
        if (photons := self._photons()) < FEW_PHOTONS:
            # Noise would also pass for a changing sample, and for too few modes.
            yield too_few(photons)
            return
        passes = self._passes()
        levels = [
            np.median([row["signal"] for row in rows[len(rows) * 3 // 4 :]]) for rows in passes
        ]
        rising = len(levels) > 1 and levels[-1] > _WORTH_ANOTHER_PASS * levels[-2]
        if levels and levels[-1] < _FADED * max(levels):
            yield (
                f"The signal fell to {levels[-1] / max(levels):.0%} of its best: the sample "
                "bleached or moved. Set max_signal and min_gain."
            )
        agreement, rim = _compare(*passes[-2:]) if len(passes) > 1 else (1, 0)
        if agreement < _REPEATABLE and not rising:
            yield (
                f"The last two iterations disagree (correlation {agreement:.2f}): the sample "
                "changes faster than it is measured, or the SLM is read before it has settled. "
                "check_microscope tells which."
            )
            return
        if rising and not self._tracked:
            gain = levels[-1] / levels[-2] - 1
            yield f"The last iteration still gained {gain:.0%}. Raise num_iterations."
        elif len(passes) == 1 and self.verdict != "unfinished":
            yield "One iteration cannot show whether the signal has levelled off."
        if rim > _RIM_POWER:
            yield (
                f"The finest fifth of the modes holds {rim:.0%} of the correction, so finer ones "
                "would add to it. Raise num_modes."
            )

    def _photons(self) -> float:
        setup = self._setup
        normaliser = Normaliser.at_power_of(
            self.before, setup.pmt, setup.monitor, setup.settings.nonlinearity
        )
        # A run that was given a start never has to work with the uncorrected signal.
        references = self._record.rows(f"{self._prefix}reference")
        first = [row for row in references if row["shown"] == "start"] or self.before
        if len(first) < 2:
            return np.inf
        signals = [normaliser.signal(row) * normaliser.excitation(first[0]) for row in first]
        return photons_a_read(signals, [row[setup.pmt.field] for row in first])

    def _passes(self) -> list[Rows]:
        """The rows of each iteration that reached nearly all modes."""
        by_iteration: dict[int, Rows] = {}
        for row in self.rows:
            by_iteration.setdefault(row["iteration"], []).append(row)
        needed = max(self._setup.settings.num_modes - 1, 1)
        return [rows for rows in by_iteration.values() if len(rows) >= needed]


def _compare(earlier: Rows, later: Rows) -> tuple[float, float]:
    """The correlation of two iterations' weights, and the share of it in the finest modes.

    Noise differs between the iterations, so it adds nothing to that share.
    """
    old, new = (
        {row["mode"]: complex(row["weight_real"], row["weight_imag"]) for row in rows}
        for rows in (earlier, later)
    )
    first, second = np.array([(old[mode], new[mode]) for mode in sorted(old.keys() & new)]).T
    if not (overlap := np.vdot(first, second)):
        return 0.0, 0.0
    rim = slice(round(0.8 * len(first)), None)
    return (
        float(abs(overlap) / np.linalg.norm(first) / np.linalg.norm(second)),
        float((np.vdot(first[rim], second[rim]) / overlap).real),
    )
