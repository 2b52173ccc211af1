"""Corrections from stored runs: as they were stored, or again from the raw readings."""

import dataclasses
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..acquisition.offsets import Offsets
from ..acquisition.readings import LASER_POWER, DetectorField, Normaliser
from ..algorithm import Wavefront
from ..algorithm.base import base_field
from ..checks import whole_number
from ..storage.errors import ReplayError
from ..storage.journal import Document
from ..storage.record import RunRecord
from .comparison import START
from .prefixes import stream_prefixes
from .result import Correction, Outcome
from .setup import History, Setup, Told

# Of the largest weight. Another processor may round differently, but not by this much.
_TOLERANCE = 1e-9
# Bases are drawn in single precision, and compared on a grid of this side.
_BASE_TOLERANCE, _BASE_SIZE = 1e-3, 16


def replay(run: Any, measurement: int | None = None, *, stream_prefix: str = "") -> Correction:
    """Recompute a run's correction from its raw readings.

    Parameters
    ----------
    run
        A run from a catalog or a store, or its documents.
    measurement
        Stop after this many of the run's mode measurements; 0 gives where it started.
    stream_prefix
        As given to `correct_wavefront`.

    Raises
    ------
    ReplayError
        If the readings do not give the weights that the run stored.
    """
    record = RunRecord.of(run)
    replayer = _Replayer(record, stream_prefix)
    total = len(replayer.rows)
    count = total if measurement is None else whole_number("measurement", measurement, 0, total)
    for _ in zip(range(count), replayer.steps(), strict=False):
        pass
    correction, setup = replayer.optimiser.correction, replayer.setup
    stored = _stored_result(record, setup, stream_prefix)
    if count < total:
        return setup.result(correction)
    if stored is None:
        # Tracking that crashed has not shown its last refresh to be any good.
        return setup.result(replayer.held[-1] if replayer.restarts else correction)
    if not total:  # Before the first readings, the weights have no unit yet.
        if record.rows(f"{stream_prefix}phase_steps"):
            raise ReplayError(f"run {record.uid[:8]} has lost the rows of its mode measurements")
        return stored
    for candidate in (correction, *reversed(replayer.held)):
        if _same(candidate, stored):
            return setup.result(candidate, stored.outcome)
    raise ReplayError(f"run {record.uid[:8]}: the readings do not give the final weights")


def load_correction(run: Any, *, stream_prefix: str = "") -> Correction:
    """The correction that a run ended with. For one that crashed, the last that it had."""
    record = RunRecord.of(run)
    stored = _stored_result(record, read_setup(record, stream_prefix), stream_prefix)
    return stored or replay(record, stream_prefix=stream_prefix)


def recover(run: Any) -> tuple[RunRecord, Setup, History | None]:
    """What `resume_correction` needs of an unfinished run."""
    record = RunRecord.of(run)
    if record.start.get("plan_name") == "track_correction":
        raise ValueError(
            f"run {record.uid[:8]} was tracking, which has no end to reach. Pass "
            "start=load_correction(run) to track_correction"
        )
    if (prefixes := stream_prefixes(record)) and "" not in prefixes:
        raise ValueError(
            f"run {record.uid[:8]} holds corrections as parts of a larger plan, and cannot be "
            f"resumed. Use load_correction(run, stream_prefix={prefixes[-1]!r}) as a new start"
        )
    replayer = _Replayer(record, "")
    setup = replayer.setup
    stored = _stored_result(record, setup, "")
    if stored and stored.outcome and stored.outcome.verdict != "unfinished":
        raise ValueError(
            f"run {record.uid[:8]} has finished. To go on from its correction, pass "
            "start=load_correction(run) to cdash"
        )
    if record.stop is None:
        raise ValueError(f"run {record.uid[:8]} is still going on")
    if not replayer.rows:
        return record, setup, setup.history
    told = [*(setup.history.measurements() if setup.history else ()), *replayer.steps()]
    history = History(
        replayer.normaliser.level,
        replayer.initial_signal,
        [each.signals for each in told],
        replayer.rows[-1]["dose"],
        replayer.rows[-1]["elapsed"],
        [each.excitation for each in told],
        [each.choice for each in told if each.choice],
    )
    return record, setup, history


def read_setup(record: RunRecord, prefix: str = "") -> Setup:
    if rows := record.rows(f"{prefix}setup"):
        return Setup.from_json(rows[0]["setup"])
    prefixes = [name.removesuffix("setup") for name in record.descriptors if name.endswith("setup")]
    raise ReplayError(
        f"run {record.uid[:8]} ({record.start.get('plan_name', 'no plan name')}) holds no "
        + (f"correction with this stream_prefix; it has {prefixes}" if prefixes else "correction")
    )


def measured_detectors(
    record: RunRecord, setup: Setup, prefix: str = ""
) -> tuple[DetectorField, DetectorField | None]:
    """The PMT and the power's monitor, with the offsets that the run found, if it looked."""
    if not (rows := record.rows(f"{prefix}offsets")):
        return setup.pmt, setup.monitor
    offsets = Offsets(**rows[0])
    return offsets.of_pmt(setup.pmt), offsets.of_monitor(setup.monitor)


def first_signal(record: RunRecord, prefix: str = "") -> float:
    """The uncorrected signal as the run began, in the unit of its modes. NaN if it has none."""
    replayer = _Replayer(record, prefix)
    if not replayer.rows:
        return math.nan
    return replayer.normaliser.mean_signal(replayer.reference("before"))


class _Replayer:
    def __init__(self, record: RunRecord, prefix: str) -> None:
        self._record, self._prefix = record, prefix
        self.setup = setup = read_setup(record, prefix)
        self.rows = record.rows(f"{prefix}primary")
        nonlinearity = setup.settings.nonlinearity
        self.initial_signal = 1.0
        pmt, monitor = measured_detectors(record, setup, prefix)
        if history := setup.history:
            level, self.initial_signal = history.monitor_level, history.initial_signal
            self.normaliser = Normaliser(pmt, monitor, level, nonlinearity)
        elif self.rows:
            before = self.reference("before")
            self.normaliser = Normaliser.at_power_of(before, pmt, monitor, nonlinearity)
            first = self.reference("start") if setup.start else before
            self.initial_signal = self.normaliser.mean_signal(first)
            if not math.isfinite(self.initial_signal):
                raise ReplayError(f"run {record.uid[:8]}: its first readings are not finite")
        self.optimiser = setup.optimiser(self.initial_signal)
        for choice, signals, excitation in history.measurements() if history else ():
            self.optimiser.ask(choice)
            self.optimiser.tell(signals, excitation)
        self.restarts = {row["measurement"]: row for row in record.rows(f"{prefix}restarts")}
        # What tracking held at each restart.
        self.held: list[Wavefront] = []

    def steps(self) -> Iterator[Told]:
        """Tell the optimiser one measurement after another, and yield what it was told."""
        reads: dict[int, list[Document]] = {}
        for read in self._record.rows(f"{self._prefix}phase_steps"):
            reads.setdefault(read["measurement"], []).append(read)
        for number, row in enumerate(self.rows, self.optimiser.num_done + 1):
            if restart := self.restarts.get(number - 1):
                self._restart(restart, number)
            readings = reads.get(number, [])
            try:
                probe = self.optimiser.ask(row.get("choice", ""))
            except (LookupError, TypeError, ValueError) as error:
                raise self._error(number, f"has an unusable choice ({error})") from None
            if not probe or row["measurement"] != number or len(readings) != len(probe.steps):
                raise self._error(number, "is incomplete")
            try:
                signals = [self.normaliser.signal(reading) for reading in readings]
                excitation = self.normaliser.mean_excitation(readings)
                weight = self.optimiser.tell(signals, excitation).weight
            except (ArithmeticError, LookupError, TypeError, ValueError) as error:
                raise self._error(number, f"has unusable readings ({error})") from None
            stored = complex(row["weight_real"], row["weight_imag"])
            if not _agree(weight, stored, self.optimiser.correction.weights):
                raise self._error(number, f"replays to {weight:.9g}, but stored {stored:.9g}")
            yield Told(probe.choice, signals, excitation)

    def _restart(self, row: Document, number: int) -> None:
        """Its start must be what was held before, or what the readings since then give."""
        start = Wavefront.from_dict(json.loads(row["start"]))
        held = self.held[-1] if self.held else self.setup.rivals[START]
        for known in (held, self.optimiser.correction):
            if _same(known, start):
                self.held.append(start)
                setup = dataclasses.replace(self.setup, start=start)
                self.optimiser = setup.optimiser(row["initial_signal"])
                return
        raise self._error(number, "begins from a correction that no readings give")

    def reference(self, shown: str) -> list[Document]:
        rows = self._record.rows(f"{self._prefix}reference")
        if matching := [row for row in rows if row["shown"] == shown]:
            return matching
        raise ReplayError(f"run {self._record.uid[:8]} has lost its reads of stage {shown!r}")

    def _error(self, number: int, problem: str) -> ReplayError:
        return ReplayError(
            f"run {self._record.uid[:8]}: the readings do not match the stored weights. "
            f"Measurement {number} {problem}; those before it replay"
        )


def _same(replayed: Wavefront, stored: Wavefront) -> bool:
    weights = replayed.weights
    if weights.shape != stored.weights.shape or not _agree(weights, stored.weights, weights):
        return False
    fields = (base_field(each.base, _BASE_SIZE) for each in (replayed, stored))
    return np.allclose(next(fields), next(fields), rtol=0, atol=_BASE_TOLERANCE)


def _agree(replayed: Any, stored: Any, scale: Any) -> bool:
    return bool(np.all(np.abs(replayed - stored) <= _TOLERANCE * np.abs(scale).max()))


def _stored_result(record: RunRecord, setup: Setup, prefix: str) -> Correction | None:
    if not (rows := record.rows(f"{prefix}correction")):
        return None
    row = rows[0]
    try:
        # Formats 1 and 2 have only the modes of the settings.
        like = row.get("final_modes") or json.dumps(setup.optimiser(1).correction.to_dict())
        plain = json.loads(like)
        for part in ("real", "imag"):
            # A short array is stored with zeros behind it.
            plain[f"weights_{part}"] = row[f"final_{part}"][: len(plain["frequencies"])]
        wavefront = Wavefront.from_dict(plain)
    except (KeyError, TypeError, ValueError) as error:
        raise ReplayError(
            f"run {record.uid[:8]}: no readings give its stored weights ({error})"
        ) from None
    names = [field.name for field in dataclasses.fields(Outcome) if field.name in row]
    known: dict[str, Any] = {name: row[name] for name in names}
    known.setdefault("power_measured", bool(setup.monitor and setup.monitor.field != LASER_POWER))
    return setup.result(wavefront, Outcome(**known))
