"""Going through a stored run's measurements again, and checking each against its raw reads."""

import dataclasses
import json
import logging
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..acquisition.offsets import Offsets
from ..acquisition.readings import DetectorField, Normaliser
from ..algorithm import Wavefront, Zernike, mode_frequencies
from ..algorithm.auto.stored import StoredWeights
from ..algorithm.base import base_field
from ..algorithm.focus import Objective, Place
from ..algorithm.optimiser import start_on
from ..algorithm.phase_stepping import fit_reads
from ..storage.errors import ReplayError
from ..storage.journal import Document
from ..storage.record import RunRecord
from .setup import Setup

logger = logging.getLogger(__name__)

# These may change from release to release, so their runs are replayed from the stored weights.
STORES_WEIGHTS = ("auto", "adaptive")
# Of the largest weight. Another processor may round differently, but not by this much.
_TOLERANCE = 1e-9
# Bases and flattened sums are drawn in single precision. They are compared on a grid of this side.
_FIELD_TOLERANCE = 1e-3
_FIELD_SIZE = 16
_MOVES = Objective().move(Place(1, 1, 1)).coefficients.keys()


class Told(NamedTuple):
    """The arguments of `Optimiser.tell` for one measurement."""

    signals: list[float]
    excitation: float


def measured_detectors(
    record: RunRecord, setup: Setup, prefix: str = ""
) -> tuple[DetectorField, DetectorField | None]:
    """The PMT and the power's monitor, with the offsets that the run found, if it looked."""
    if not (rows := record.rows(f"{prefix}offsets")):
        return setup.pmt, setup.monitor
    offsets = Offsets(**rows[0])
    return offsets.of_pmt(setup.pmt), offsets.of_monitor(setup.monitor)


def replayer_of(record: RunRecord, setup: Setup, prefix: str) -> "Replayer":
    """The replayer for the run's strategy and format."""
    if setup.settings.strategy not in STORES_WEIGHTS:
        return _ByOptimiser(record, setup, prefix)
    is_old = record.start.get("format_version", 1) < 4
    return (_ByOldWeights if is_old else _ByWeights)(record, setup, prefix)


class Replayer:
    """One correction of a stored run. A subclass says how a measurement changes the correction.

    Attributes
    ----------
    held
        What tracking held at each restart so far.
    is_exact
        Whether the measurements give the correction that the run had, and not just one like it.
    """

    is_exact = True
    _tolerance = _FIELD_TOLERANCE / _FIELD_SIZE

    def __init__(self, record: RunRecord, setup: Setup, prefix: str) -> None:
        self._record = record
        self._prefix = prefix
        self.setup = setup
        self.rows = record.rows(f"{prefix}primary")
        self.restarts = {row["measurement"]: row for row in record.rows(f"{prefix}restarts")}
        self.held: list[Wavefront] = []
        self.initial_signal = 1.0
        nonlinearity = setup.settings.nonlinearity
        pmt, monitor = measured_detectors(record, setup, prefix)
        if history := setup.history:
            self.initial_signal = history.initial_signal
            self.normaliser = Normaliser(pmt, monitor, history.monitor_level, nonlinearity)
        elif self.rows:
            before = self.reference("before")
            self.normaliser = Normaliser.at_power_of(before, pmt, monitor, nonlinearity)
            first = self.reference("start") if setup.start else before
            self.initial_signal = self.normaliser.mean_signal(first)
            if not math.isfinite(self.initial_signal):
                raise ReplayError(f"run {record.uid[:8]}: its first readings are not finite")
        if self.rows and record.start.get("format_version", 1) >= 4:
            self.normaliser = setup.for_modes(self.normaliser, self.reference("before"))
        self._begin(setup, self.initial_signal)

    @property
    def correction(self) -> Wavefront:
        """The correction after the measurements so far."""
        raise NotImplementedError

    def _begin(self, setup: Setup, initial_signal: float) -> None:
        raise NotImplementedError

    def _take(self, row: Document, reads: Sequence[Document], told: Told) -> str:
        """Take in one measurement. Returns what is wrong with it, or nothing."""
        raise NotImplementedError

    def steps(self) -> Iterator[Told]:
        """Take in one measurement after another, and yield the signals of each."""
        reads: dict[int, list[Document]] = {}
        for read in self._record.rows(f"{self._prefix}phase_steps"):
            reads.setdefault(read["measurement"], []).append(read)
        history = self.setup.history
        for number, row in enumerate(self.rows, 1 + (history.num_done if history else 0)):
            if restart := self.restarts.get(number - 1):
                self._restart(restart, number)
            readings = reads.get(number, [])
            if row["measurement"] != number or not readings:
                raise self._error(number, "is incomplete")
            try:
                signals = list(map(self.normaliser.signal, readings))
                told = Told(signals, self.normaliser.mean_excitation(readings))
                problem = self._take(row, readings, told)
            except (ArithmeticError, LookupError, TypeError, ValueError) as error:
                problem = f"has unusable readings ({error})"
            if problem:
                raise self._error(number, problem)
            yield told

    def gives(self, stored: Wavefront) -> bool:
        """Whether the measurements so far give `stored`, or tracking has held it."""
        candidates = self.correction, *self.held, self.setup.first
        return not self.is_exact or any(_same(each, stored, self._tolerance) for each in candidates)

    def reference(self, shown: str) -> list[Document]:
        rows = self._record.rows(f"{self._prefix}reference")
        if matching := [row for row in rows if row["shown"] == shown]:
            return matching
        raise ReplayError(f"run {self._record.uid[:8]} has lost its reads of stage {shown!r}")

    def _restart(self, row: Document, number: int) -> None:
        start = Wavefront.from_dict(json.loads(row["start"]))
        if not self.gives(start):
            raise self._error(number, "begins from a correction that no readings give")
        self.held.append(start)
        self._begin(dataclasses.replace(self.setup, start=start), row["initial_signal"])

    def _error(self, number: int, problem: str) -> ReplayError:
        return ReplayError(
            f"run {self._record.uid[:8]}: the readings do not match the stored weights. "
            f"Measurement {number} {problem}; those before it replay"
        )


class _ByOptimiser(Replayer):
    """Tells the stored readings to the run's own strategy again."""

    _tolerance = _TOLERANCE

    @property
    def correction(self) -> Wavefront:
        return self._optimiser.correction

    def _begin(self, setup: Setup, initial_signal: float) -> None:
        resumes = setup.history is not None
        self._optimiser = setup.resumed_optimiser() if resumes else setup.optimiser(initial_signal)

    def _take(self, row: Document, reads: Sequence[Document], told: Told) -> str:
        probe = self._optimiser.ask()
        if not probe or len(reads) != len(probe.steps):
            return "is incomplete"
        weight = self._optimiser.tell(*told).weight
        stored = _weight(row)
        if abs(weight - stored) <= _TOLERANCE * np.abs(self.correction.weights).max():
            return ""
        return f"replays to {weight:.9g}, but stored {stored:.9g}"


class _ByWeights(Replayer):
    """Checks each stored fit against its reads, and takes the stored weight."""

    @property
    def correction(self) -> Wavefront:
        return self._weights.correction

    def _begin(self, setup: Setup, initial_signal: float) -> None:
        self._weights = StoredWeights(setup.settings, setup.first)

    def _take(self, row: Document, reads: Sequence[Document], told: Told) -> str:
        self._weights.note(row["mode"], _weight(row), row["exponent"])
        return self._check_fit(row, reads, told)

    def _check_fit(self, row: Document, reads: Sequence[Document], told: Told) -> str:
        phases = [read["test_phase"] for read in reads]
        fit = fit_reads(phases, told.signals, self.setup.settings.nonlinearity)
        figures = [(fit.mean_power, row["mean_power"]), (fit.v_minus**2, row["v_minus"] ** 2)]
        figures.append((sum(told.signals) / len(told.signals), row["signal"]))
        for found, stored in figures:
            if not math.isclose(found, stored, rel_tol=1e-6, abs_tol=1e-6 * fit.mean_power):
                return f"fits to {found:.9g}, but stored {stored:.9g}"
        return ""


class _ByOldWeights(_ByWeights):
    """For formats 1 to 3, which store each mode's weight only as it was just after its reads."""

    is_exact = False

    @property
    def correction(self) -> Wavefront:
        found = self._coefficients | self._tilts
        own = Zernike({index: size for index, size in found.items() if size})
        base = (*self._first.base, own) if own.coefficients else self._first.base
        if not self._measured:
            return self._first.on(base)
        count = max(max(self._measured) + 1, self._first.weights.size)
        frequencies = mode_frequencies(count, self.setup.settings.pattern_size)
        weights = self._unit * self._first.weights_on(frequencies)
        weights[list(self._measured)] = list(self._measured.values())
        return Wavefront(frequencies, weights, base=base)

    def _begin(self, setup: Setup, initial_signal: float) -> None:
        start = setup.start
        self._first = start_on(start, setup.base) if start else Wavefront.uniform(setup.base)
        self._unit = max(initial_signal, 0) ** (1 / setup.settings.nonlinearity)
        self._measured: dict[int, complex] = {}
        self._coefficients: dict[int, float] = {}
        self._tilts: dict[int, float] = {}

    def steps(self) -> Iterator[Told]:
        logger.warning(
            "Run %s has an earlier version of the %s strategy. Its fits are checked against the "
            "raw reads, and its weights are taken from what it stored.",
            self._record.uid[:8],
            self.setup.settings.strategy,
        )
        return super().steps()

    def _take(self, row: Document, reads: Sequence[Document], told: Told) -> str:
        choice = json.loads(row.get("choice") or "{}")
        if row["mode"] < 0:
            terms = self._tilts if "axis" in choice else self._coefficients
            terms[-row["mode"]] = row["weight_real"]
        else:
            if choice.get("on_zernike") and not self._measured:
                self._unit = row["mean_power"] / (choice["reference_part"] + choice["test_part"])
            elif not choice.get("on_zernike"):
                self._coefficients = {}
            self._measured[row["mode"]] = _weight(row)
        # A fit of two reads, or one with a pulse taken out, went by more than its own reads.
        if len(reads) < self.setup.settings.num_steps or choice.get("pulse"):
            mean = sum(told.signals) / len(told.signals)
            return "" if math.isclose(mean, row["signal"], rel_tol=1e-6) else "has other reads"
        return self._check_fit(row, reads, told)


def _weight(row: Document) -> complex:
    return complex(row["weight_real"], row["weight_imag"])


def _same(replayed: Wavefront, stored: Wavefront, tolerance: float) -> bool:
    """Whether both have one shape, but for a last Zernike factor that only moves the focus."""
    reach = max(replayed.reach, stored.reach)
    ours, theirs = (np.pad(each.spectrum(), reach - each.reach) for each in (replayed, stored))
    if not np.allclose(ours, theirs, rtol=0, atol=tolerance):
        return False
    field = base_field(replayed.base, _FIELD_SIZE)
    bases = [stored.base]
    last = stored.base[-1] if len(stored.base) > len(replayed.base) else None
    if isinstance(last, Zernike) and last.coefficients.keys() <= _MOVES:
        bases.append(stored.base[:-1])
    return any(
        np.allclose(field, base_field(base, _FIELD_SIZE), rtol=0, atol=_FIELD_TOLERANCE)
        for base in bases
    )
