"""Corrections from stored runs: as they were stored, or again from the raw readings."""

import dataclasses
import json
import math
from typing import Any

from ..acquisition.readings import LASER_POWER
from ..algorithm import Wavefront, mode_frequencies
from ..checks import whole_number
from ..storage.errors import ReplayError
from ..storage.record import RunRecord
from .prefixes import stream_prefixes
from .replayers import STORES_WEIGHTS, Told, measured_detectors, replayer_of
from .result import Correction, Outcome
from .setup import History, Setup


def replay(run: Any, measurement: int | None = None, *, stream_prefix: str = "") -> Correction:
    """Go through a run's measurements again, and check each against its raw readings.

    The plain strategy's weights are computed again. For the others, each fit is, and the weights
    are those that the run stored.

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
    setup = read_setup(record, stream_prefix)
    replayer = replayer_of(record, setup, stream_prefix)
    total = len(replayer.rows)
    count = total if measurement is None else whole_number("measurement", measurement, 0, total)
    for _ in zip(range(count), replayer.steps(), strict=False):
        pass
    correction = replayer.correction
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
    if replayer.gives(stored):
        return stored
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
    setup = read_setup(record)
    replayer = replayer_of(record, setup, "")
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
    old = setup.history
    earlier = map(Told, old.signals, old.excitations or [1.0] * old.num_done) if old else ()
    told = [*earlier, *replayer.steps()]
    correction = None
    if setup.settings.strategy in STORES_WEIGHTS:
        correction = Wavefront.to_dict(stored or replayer.correction)
    history = History(
        replayer.normaliser.level,
        replayer.initial_signal,
        [each.signals for each in told],
        replayer.rows[-1]["dose"],
        replayer.rows[-1]["elapsed"],
        [each.excitation for each in told],
        correction,
    )
    return record, setup, history


def read_setup(record: RunRecord, prefix: str = "") -> Setup:
    if rows := record.rows(f"{prefix}setup"):
        return Setup.from_json(rows[0]["setup"])
    prefixes = [name.removesuffix("setup") for name in record.descriptors if name.endswith("setup")]
    lack = f"correction with this stream_prefix; it has {prefixes}" if prefixes else "correction"
    if prefixes and {"patches", "depths"} & record.descriptors.keys():
        lack += ". apply_correction takes the nearest of them to the place that you give as at="
    plan_name = record.start.get("plan_name", "no plan name")
    raise ReplayError(f"run {record.uid[:8]} ({plan_name}) holds no {lack}")


def first_signal(record: RunRecord, prefix: str = "") -> float:
    """The uncorrected signal as the run began, in the unit of its modes. NaN if it has none."""
    replayer = replayer_of(record, read_setup(record, prefix), prefix)
    if not replayer.rows:
        return math.nan
    return replayer.normaliser.mean_signal(replayer.reference("before"))


def _stored_result(record: RunRecord, setup: Setup, prefix: str) -> Correction | None:
    if not (rows := record.rows(f"{prefix}correction")):
        return None
    row = rows[0]
    try:
        # Formats 1 and 2 have only the modes of the settings.
        settings = setup.settings
        plain = json.loads(row.get("final_modes") or "null") or {
            "frequencies": mode_frequencies(settings.num_modes, settings.pattern_size),
            "phase_only": settings.method == "dash",
        }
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
    known.setdefault("pupil_power", _pupil_power(record, setup, prefix))
    return setup.result(wavefront, Outcome(**known))


def _pupil_power(record: RunRecord, setup: Setup, prefix: str) -> float:
    """For formats 1 to 3: what the photodiode read of the correction over the uncorrected beam."""
    _, monitor = measured_detectors(record, setup, prefix)
    rows = record.rows(f"{prefix}reference")
    before, after = ([row for row in rows if row["shown"] == name] for name in ("before", "after"))
    if not (monitor and monitor.field != LASER_POWER and before and after):
        return math.nan
    settings = [reads[-1].get(LASER_POWER, 1.0) for reads in (before, after)]
    steered = settings[0] / settings[1] if min(settings) > 0 else 1.0
    return float(monitor.mean_light(after) / monitor.mean_light(before) * steered)
