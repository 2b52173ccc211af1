"""What limited a stored correction, as reason codes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..acquisition.noise import Mean, spikes
from ..acquisition.readings import Normaliser
from ..algorithm import mode_frequencies
from ..algorithm.probes import Stop
from ..correction import Outcome
from ..correction.replay import load_correction, read_setup
from ..correction.replayers import measured_detectors
from ..correction.rivals import CORRECTION
from ..correction.setup import Setup
from ..correction.stages import deepest_fall
from ..storage.record import RunRecord
from .photons import FEW_PHOTONS, FLICKER, Photons, count_photons, flicker_between

Rows = list[dict[str, Any]]

_WORTH_ANOTHER_PASS = 1.15
_FADED = 0.85
_REPEATABLE = 0.8
# Mode measurements after which a run on a sound rig has mostly gained something.
_FAIR_TRY = 40
# A run that ends on this many photons a read got over its dim start.
_BRIGHT = 1000
# Of the correction's power, in the finest fifth of the modes. From here on, more modes gained a
# tenth or more in the simulator.
_RIM_POWER = 0.03
# In cycles: the step from the finest modes to the next, and a margin to the iris's edge.
_RING = 0.75


class Limit(NamedTuple):
    """One thing that held a run back. What ended a run also has a code for its `remedy`."""

    reason: str
    figures: Mapping[str, Any] = {}
    remedy: str = ""


def find_limits(run: Any, *, stream_prefix: str = "") -> list[Limit]:
    """What limited the correction in a stored run."""
    record = RunRecord.of(run)
    history = _History(record, read_setup(record, stream_prefix), stream_prefix)
    if history.verdict == "no light":
        return [Limit("no light")]
    found = [*history.ending(), *history.bad_reads()]
    if history.before and history.rows:
        found += history.progress()
    return found or [Limit("none")]


class _History:
    def __init__(self, record: RunRecord, setup: Setup, prefix: str) -> None:
        self._record = record
        self._setup = setup
        self._prefix = prefix
        self.rows = record.rows(f"{prefix}primary")
        reference = record.rows(f"{prefix}reference")
        self.before = [row for row in reference if row["shown"] == "before"]
        stored = record.rows(f"{prefix}correction") and load_correction(
            record, stream_prefix=prefix
        )
        self._correction = stored or setup.optimiser(1).correction
        self.outcome = (stored and stored.outcome) or Outcome("unfinished", "")
        self.verdict = self.outcome.verdict
        self._pmt, self._monitor = measured_detectors(record, setup, prefix)
        self._tracked = record.start.get("plan_name") == "track_correction"
        follows = setup.start and "neighbour_iterations" in record.start.get("plan_args", {})
        self._iterations = "neighbour_iterations" if follows else "num_iterations"

    def ending(self) -> Iterator[Limit]:
        if self.verdict == "unfinished":
            yield Limit("unfinished", {"count": len(self.rows)})
        elif limit := self._limit_reached():
            if self._auto_fell_to < _FADED or self._sample_is_lost:
                limit = limit._replace(remedy="")  # More of the same is no cure for a fall.
            elif self.outcome.shown != CORRECTION and len(self.rows) > _FAIR_TRY:
                limit = limit._replace(remedy="check")
            yield limit

    def _limit_reached(self) -> Limit | None:
        """What ended the run, and how to get further."""
        settings = self._setup.settings
        if self.outcome.ended_early in ("max_dose", "max_time"):
            remedy = "raise cap" if settings.chooses_modes or self._tracked else "fewer modes"
            return Limit("cap", {"cap": self.outcome.ended_early}, remedy)
        if self.outcome.stopped == Stop.BUDGET:
            return Limit("dose budget", remedy="more dose")
        if settings.chooses_modes and self.outcome.stopped == Stop.ITERATIONS:
            unset: dict[str, Any] = {"num_iterations": None}
            by_budget = replace(settings, **unset) == settings
            remedy = "more dose or iterations" if by_budget else "more iterations"
            return Limit("iterations", {"argument": self._iterations}, remedy)
        return None

    def bad_reads(self) -> Iterator[Limit]:
        rejected = self._record.rows(f"{self._prefix}rejected")
        detectors = [each for each in (self._pmt, self._monitor) if each]
        others = [row for row in rejected if not any(each.saturated(row) for each in detectors)]
        # A single spike may pass the saturation too.
        if len(rejected) - len(others) > 2 and self._setup.caps.max_signal is None:
            yield Limit("saturated")
        if len(others) > max(2, len(self.rows) / 100):
            yield Limit("bad reads", {"count": len(others), "problem": others[-1]["problem"]})

    def progress(self) -> Iterator[Limit]:
        if spoilt := self._lost_to_its_start():
            is_plain = self._setup.settings.strategy == "plain"
            yield Limit("plain spoilt the focus" if is_plain else "nothing better")
        photons = self._photons()
        if self.verdict == "corrected" and self._final_photons().number > _BRIGHT:
            photons = Photons(np.inf, 0.0)
        # Such swings would pass for too few photons.
        if swings := self._swings():
            yield swings
        elif photons.too_few:
            yield Limit("too few photons", photons.figures)
        if spoilt or photons.number < FEW_PHOTONS:
            # Noise would also pass for a changing sample, and for too few modes.
            if not (spoilt or swings or photons.too_few):
                yield Limit("scatter")
            return
        if self._sample_is_lost:
            yield Limit("sample lost")
        elif not self._tracked:
            chooses = self._setup.settings.chooses_modes
            yield from self._progress_of_auto() if chooses else self._progress_by_passes()

    def _swings(self) -> Limit | None:
        shown = "after", "uncorrected", "before"
        lights = (self._lights("reference", each) for each in shown)
        signals = (self._signals("reference", each) for each in shown)
        # The laser's noise is in the one, and the photodiode's in the other.
        if (flicker := min(flicker_between(*lights), flicker_between(*signals))) < FLICKER:
            return None
        reason = "flicker in auto" if self._setup.settings.chooses_modes else "flicker"
        return Limit(reason, {"flicker": flicker})

    def _progress_of_auto(self) -> Iterator[Limit]:
        if self.outcome.stopped == Stop.FADING:
            yield Limit("stopped fading")
        elif self._auto_fell_to < _FADED:
            # A hole that the focus bleaches into a layer hardly shows in the uncorrected signal.
            yield Limit("fell in auto", {"share": self._auto_fell_to})
        else:
            yield from self._finer_modes(self._rim_of_estimates())

    def _rim_of_estimates(self) -> float:
        """The share of the correction in the finest modes that the run was allowed to use."""
        num_modes = self._setup.settings.usable_modes
        powers = np.abs(self._correction.weights[:num_modes]) ** 2
        kept = self.outcome.shown == CORRECTION
        return float(powers[_finest(num_modes)].sum() / powers.sum()) if kept else 0.0

    @cached_property
    def _sample_is_lost(self) -> bool:
        return bool(self._rows("reference", "uncorrected")) and self._uncorrected_signal_fell(0.5)

    @cached_property
    def _auto_fell_to(self) -> float:
        settings = self._setup.settings
        has_one_course = settings.chooses_modes and not self._tracked
        return deepest_fall(self.rows) if has_one_course else 1.0

    def _finer_modes(self, rim: float) -> Iterator[Limit]:
        if rim > _RIM_POWER:
            yield Limit("iris full" if self._fills_iris() else "too few modes", {"rim": rim})

    def _fills_iris(self) -> bool:
        settings = self._setup.settings
        finest = np.hypot(*mode_frequencies(settings.usable_modes, settings.pattern_size).T).max()
        return bool(finest + _RING > (settings.iris_radius or np.inf))

    def _progress_by_passes(self) -> Iterator[Limit]:
        passes = self._passes()
        levels = [
            np.median([row["signal"] for row in rows[len(rows) * 3 // 4 :]]) for rows in passes
        ]
        rising = len(levels) > 1 and levels[-1] > _WORTH_ANOTHER_PASS * levels[-2]
        if has_fallen := levels and levels[-1] < _FADED * max(levels):
            reason = "sample faded" if self._uncorrected_signal_fell() else "focus faded"
            yield Limit(reason, {"share": levels[-1] / max(levels)})
        agreement, rim = _compare(*passes[-2:]) if len(passes) > 1 else (1, 0)
        if agreement < _REPEATABLE and not rising:
            yield Limit("iterations disagree", {"agreement": agreement})
            return
        if has_fallen:
            return
        if self._setup.settings.strategy != "plain":
            rim = self._rim_of_estimates()
        if rising:
            gain = levels[-1] / levels[-2] - 1
            yield Limit("still rising", {"gain": gain, "argument": self._iterations})
        elif len(passes) == 1 and self.verdict != "unfinished":
            yield Limit("one iteration")
        yield from self._finer_modes(rim)

    def _lost_to_its_start(self) -> bool:
        """Whether the correction measured worse than the start, when both were read together."""
        outcome = self.outcome
        if outcome.shown == CORRECTION or self.verdict == "unfinished":
            return False
        doubt = 2 * outcome.enhancement_error / max(outcome.enhancement, 1e-9)
        gain = np.fmin(outcome.enhancement, outcome.gain_over_start)
        return bool(gain * (1 + doubt) < _FADED) and not self._uncorrected_signal_fell(0.5)

    def _uncorrected_signal_fell(self, share: float = _FADED) -> bool:
        """Whether it ended below `share` of its start. True if it was not read again."""
        first, last = (self._signals("reference", shown) for shown in ("before", "uncorrected"))
        if len(last) < 2:
            return True
        began = Mean.of(first)
        ended = Mean.of(last)
        if np.isfinite(self.outcome.signal_before):  # That allows for a drifting offset.
            ended = ended._replace(value=self.outcome.signal_before)
        return ended.value < share * began.value and ended.differs_from(began, 2)

    def _rows(self, stream: str, shown: str) -> Rows:
        rows = [row for row in self._record.rows(self._prefix + stream) if row["shown"] == shown]
        rows = [row for row in rows if np.isfinite(row[self._pmt.field])]
        lights = list(map(self._pmt.light, rows))
        wild = spikes(lights, 4 * abs(float(np.median(lights)))) if rows else np.zeros(0, bool)
        return [row for row, is_wild in zip(rows, wild, strict=True) if not is_wild]

    def _lights(self, stream: str, shown: str) -> list[float]:
        return list(map(self._pmt.light, self._rows(stream, shown)))

    def _signals(self, stream: str, shown: str) -> list[float]:
        order = self._setup.settings.nonlinearity
        normaliser = Normaliser.at_power_of(self.before, self._pmt, self._monitor, order)
        if self._setup.history:
            normaliser = replace(normaliser, level=self._setup.history.monitor_level)
        return list(map(normaliser.signal, self._rows(stream, shown)))

    def _photons(self) -> Photons:
        # A run that was given a start never has to work with the uncorrected signal.
        first = self._rows("reference", "start") or self._rows("reference", "before")
        lights = [list(map(self._pmt.light, first))]
        # The reads at half the power came three in a row, each time.
        half = self._lights("offset_reads", "half")
        dimmed = [half[n : n + 3] for n in range(0, len(half), 3)] if not self._setup.start else []
        if len(first) < 3:
            return Photons(np.inf, 0.0)
        return count_photons(lights, [row[self._pmt.field] for row in first], dimmed)

    def _final_photons(self) -> Photons:
        rows = self._rows("reference", "after")
        lights = list(map(self._pmt.light, rows))
        return count_photons([lights], [row[self._pmt.field] for row in rows])

    def _passes(self) -> list[Rows]:
        """The rows of each iteration that reached nearly all modes."""
        by_iteration: dict[int, Rows] = {}
        for row in self.rows:
            by_iteration.setdefault(row["iteration"], []).append(row)
        settings = self._setup.settings
        # The adaptive strategy counts its iterations in reads, and some measurements take one more.
        share = 1 if settings.strategy == "plain" else settings.num_steps / (settings.num_steps + 1)
        needed = max(share * settings.num_modes - 1, 1)
        return [rows for rows in by_iteration.values() if len(rows) >= needed]


def _finest(num_modes: int) -> slice:
    return slice(round(0.8 * num_modes), None)


def _compare(earlier: Rows, later: Rows) -> tuple[float, float]:
    """The correlation of two iterations' weights, and the share of it in the finest modes.

    Noise differs between the iterations, so it adds nothing to that share.
    """
    old, new = (
        {row["mode"]: complex(row["weight_real"], row["weight_imag"]) for row in rows}
        for rows in (earlier, later)
    )
    first, second = (np.array([each[n] for n in sorted(old.keys() & new)]) for each in (old, new))
    if not (overlap := np.vdot(first, second)):
        return 0.0, 0.0
    rim = _finest(len(first))
    return (
        float(abs(overlap) / np.linalg.norm(first) / np.linalg.norm(second)),
        float((np.vdot(first[rim], second[rim]) / overlap).real),
    )
