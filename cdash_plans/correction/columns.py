"""The columns that a correction stores beside the detectors' own, and the streams of them."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, get_type_hints

from bluesky.utils import MsgGenerator

from ..acquisition.readings import Reading
from ..acquisition.rig import Rig
from ..acquisition.streams import Stream, array_key, padded
from ..algorithm import Measurement, Probe, Wavefront
from ..algorithm.probes import phase_of
from .result import Outcome
from .rivals import CORRECTION, START
from .setup import Setup

# What the column `shown` of the stream `reference` calls these wavefronts' closing reads.
CLOSING_READS = {CORRECTION: "after", START: "start again"}


class SetupRow(TypedDict):
    setup: str


class ReferenceRow(TypedDict):
    shown: str


class Position(TypedDict):
    measurement: int
    iteration: int
    mode: int


class PhaseStepRow(Position):
    phase_step: int
    test_phase: float


class PrimaryRow(Position):
    weight_real: float
    weight_imag: float
    mean_power: float
    v_plus: float
    v_minus: float
    fit_error: float
    relative_fit_error: float
    signal: float
    dose: float
    elapsed: float
    exponent: float


class RestartRow(TypedDict):
    """The optimiser began anew from the wavefront `start`, after `measurement`."""

    measurement: int
    initial_signal: float
    start: str


class CheckRow(TypedDict):
    """One of tracking's checks of the signal."""

    check: int
    refreshed: int
    kept: int
    seconds: float
    dose: float
    signal: float


class CorrectionStreams:
    """The streams of one correction, whose names begin with `prefix`."""

    def __init__(self, rig: Rig, prefix: str) -> None:
        self._prefix = prefix
        self._setup = Stream(f"{prefix}setup", SetupRow, configured=rig.devices)
        self._reference = rig.read_stream(f"{prefix}reference", rig.columns(ReferenceRow))
        self._phase_steps = rig.read_stream(f"{prefix}phase_steps", rig.columns(PhaseStepRow))
        self._primary = rig.event_stream(f"{prefix}primary", PrimaryRow, hinted=["signal"])
        self._restarts = Stream(f"{prefix}restarts", RestartRow)
        self._result: Stream | None = None

    @property
    def awaits_result(self) -> bool:
        return bool(self._setup.num_rows and not (self._result and self._result.num_rows))

    def emit_setup(self, setup: Setup) -> MsgGenerator[None]:
        return self._setup.emit(SetupRow(setup=setup.to_json()))

    def emit_reference(
        self, shown: Sequence[str], readings: Sequence[Reading]
    ) -> MsgGenerator[None]:
        for name, reading in zip(shown, readings, strict=True):
            yield from self._reference.emit(reading | ReferenceRow(shown=name))

    def emit_restart(self, number: int, start: Wavefront, signal: float) -> MsgGenerator[None]:
        text = json.dumps(Wavefront.to_dict(start))
        return self._restarts.emit(
            RestartRow(measurement=number, initial_signal=signal, start=text)
        )

    def measurement_rows(
        self,
        probe: Probe,
        readings: Sequence[Reading],
        measurement: Measurement,
        number: int,
        signal: float,
        dose: float,
        elapsed: float,
    ) -> list[tuple[Stream, Mapping[str, Any]]]:
        """The reads, and last the `primary` row, which makes the measurement count."""
        position = Position(measurement=number, iteration=probe.iteration, mode=probe.mode)
        rows: list[tuple[Stream, Mapping[str, Any]]] = [
            (
                self._phase_steps,
                reading | PhaseStepRow(**position, phase_step=n, test_phase=phase_of(step)),
            )
            for n, (step, reading) in enumerate(zip(probe.steps, readings, strict=True))
        ]
        weight = measurement.weight
        row = {**position, **vars(measurement.fit)}
        row |= {"signal": signal, "dose": dose, "elapsed": elapsed}
        row |= {
            "weight_real": weight.real,
            "weight_imag": weight.imag,
            "exponent": measurement.exponent,
        }
        return [*rows, (self._primary, Reading(row, readings[-1].timestamps))]

    def emit_result(self, correction: Wavefront, outcome: Outcome) -> MsgGenerator[None]:
        """`final_modes` is the JSON of the correction but for its weights."""
        plain = Wavefront.to_dict(correction)
        final = {f"final_{part}": padded(plain.pop(f"weights_{part}")) for part in ("real", "imag")}
        columns = get_type_hints(Outcome) | dict.fromkeys(
            final, array_key(len(final["final_real"]))
        )
        self._result = self._result or Stream(
            f"{self._prefix}correction", columns | {"final_modes": str}
        )
        return self._result.emit({**vars(outcome), **final, "final_modes": json.dumps(plain)})
