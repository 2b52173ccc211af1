"""One correction inside an open run: the optimiser's loop, and the streams that record it."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import get_type_hints

import numpy as np
from bluesky.utils import MsgGenerator

from ..acquisition.messages import check
from ..acquisition.reader import CheckedReader
from ..acquisition.readings import Normaliser, Reading
from ..acquisition.rig import Rig, describe_fault
from ..acquisition.streams import Stream, array_key
from ..algorithm import Probe, Wavefront
from ..algorithm.base import base_cycles
from ..geometry import iris_radius
from .columns import PhaseStepRow, PrimaryRow, ReferenceRow, SetupRow
from .result import Correction, Outcome
from .setup import Setup
from .stopping import EarlyStop
from .verdict import compare, shows_light

logger = logging.getLogger(__name__)

_REFERENCE_READS = 10
# A start in a dark speckle is not hopeless, so this many reads get the chance to find light.
_DARK_READS = 60


class CorrectionLoop:
    """Checks its arguments when it is made; `correct` then does the work."""

    def __init__(self, rig: Rig, setup: Setup, prefix: str = "") -> None:
        self.rig, self.setup, history = rig, setup, setup.history
        self.uncorrected = Wavefront.uniform(setup.base)
        self.reader = CheckedReader(rig, setup.settings.nonlinearity, setup.caps.max_signal, prefix)
        self._early_stop = EarlyStop(setup.caps)
        self.dose, self.reader.elapsed = (history.dose, history.elapsed) if history else (0.0, 0.0)

        final = dict.fromkeys(("final_real", "final_imag"), array_key(setup.settings.num_modes))
        self._setup_stream = Stream(f"{prefix}setup", SetupRow, configured=rig.devices)
        self._reference = Stream(f"{prefix}reference", rig.columns(ReferenceRow))
        self._phase_steps = rig.read_stream(f"{prefix}phase_steps", rig.columns(PhaseStepRow))
        self._primary = rig.read_stream(f"{prefix}primary", PrimaryRow, hinted=["signal"])
        self._result = Stream(f"{prefix}correction", get_type_hints(Outcome) | final)

        # Until the first readings give the weights their unit, this stands for the correction.
        self.optimiser = self.setup.optimiser(history.initial_signal if history else 1.0)
        for signals, excitation in history.measurements() if history else ():
            probe = self.optimiser.ask()
            assert probe is not None
            self._early_stop.note(probe.iteration, signals)
            self.optimiser.tell(signals, excitation)
        rig.resting = self.optimiser.correction

    def check_slm(self) -> MsgGenerator[None]:
        """Let the SLM refuse the modes, before anything moves."""
        frequencies, base = self.optimiser.frequencies, self.optimiser.correction.base
        all_modes = Wavefront(frequencies, np.ones(len(frequencies), dtype=complex), base=base)
        iris = iris_radius(self.rig.slm_configuration) or np.inf
        if base_cycles(self.setup.base) > iris:
            raise ValueError(
                f"the base does not pass the iris: it tilts the light by up to "
                f"{base_cycles(self.setup.base):.1f} cycles, and the iris ends at {iris:.1f}. "
                "Check its unit, or use a shorter grating_period"
            )
        yield from check(self.rig.slm, all_modes)
        if np.hypot(np.hypot(*frequencies[-1]), base_cycles(base)) > iris:
            logger.warning(
                "The finest of %d modes lie more than half way to the grating's next order, where "
                "the iris may cut them off. Use fewer modes or a shorter grating_period.",
                len(frequencies),
            )

    def correct(self) -> MsgGenerator[Correction]:
        return (yield from self.rig.lit(self._correct(), self.record_fault))

    def _correct(self) -> MsgGenerator[Correction]:
        before = yield from self.begin()
        optimiser, reader = self.optimiser, self.reader
        searching = [] if shows_light(before) else list(before)
        full_excitation, ended_early = 1.0, None

        while probe := optimiser.ask():
            # The reads after the correction count towards the dose, too.
            reserve = len(probe.steps) + _REFERENCE_READS * (2 + reader.lowered)
            dose_after = self.dose + reserve * full_excitation
            if ended_early := self._early_stop.reason(probe.iteration, dose_after, reader.elapsed):
                break
            readings, signals = yield from self.measure_mode(probe)
            self._early_stop.note(probe.iteration, signals)
            if searching:
                searching = [] if shows_light(searching + signals) else searching + signals
                if len(searching) > _DARK_READS:
                    break
            full_excitation = self.normaliser.excitation(readings[-1]) / reader.excitation
            yield from reader.hold_power(readings, optimiser.excitation)

        if searching:
            outcome = Outcome(
                "no light",
                f"No light: {self.rig.pmt.device.name} read nothing above its dark level and "
                "noise. Check the shutter, the laser power, the focus and the detector's supply.",
            )
        else:
            outcome = yield from self.judge(before)
        notes = [outcome.message]
        if ended_early:
            notes.append(f"It ended early: {ended_early}.")
        if reader.num_rejected:
            notes.append(f"Bad reads taken again: {reader.num_rejected} (stream 'rejected').")
        outcome = dataclasses.replace(outcome, message=" ".join(notes))
        clean = outcome.verdict == "corrected" and not reader.num_rejected
        logger.log(logging.INFO if clean else logging.WARNING, "%s", outcome.message)
        return (yield from self.finish(outcome))

    def begin(self) -> MsgGenerator[list[float]]:
        """Read the uncorrected signal, and fix the units of signals and weights by it."""
        setup, history = self.setup, self.setup.history
        yield from self._setup_stream.emit(SetupRow(setup=setup.to_json()))
        readings = yield from self._read_reference("before", self.uncorrected)
        self.normaliser = Normaliser.at_power_of(
            readings, setup.pmt, setup.monitor, setup.settings.nonlinearity
        )
        if history:
            self.normaliser = dataclasses.replace(self.normaliser, level=history.monitor_level)
        self.dose += sum(map(self.normaliser.excitation, readings))
        before = [self.normaliser.signal(reading) for reading in readings]
        yield from self.reader.hold_power(readings, self.optimiser.excitation)
        if not history:
            if setup.start is not None:
                readings = yield from self._read_reference("start", self.rig.resting)
                self.dose += sum(map(self.normaliser.excitation, readings))
                yield from self.reader.hold_power(readings)
            initial_signal = self.normaliser.mean_signal(readings)
            self.optimiser = setup.optimiser(initial_signal)
            self.rig.resting = self.optimiser.correction
        return before

    def measure(self, targets: Sequence[object]) -> MsgGenerator[list[Reading]]:
        readings = yield from self.reader.measure(targets)
        self.dose += sum(map(self.normaliser.excitation, readings))
        return readings

    def measure_mode(self, probe: Probe) -> MsgGenerator[tuple[list[Reading], list[float]]]:
        """Measure, tell the optimiser and record. Returns the readings and their signals."""
        readings = yield from self.measure(probe.steps)
        signals = [self.normaliser.signal(reading) for reading in readings]
        measurement = self.optimiser.tell(signals, self.normaliser.mean_excitation(readings))
        # The `primary` row comes last, since it makes the measurement count.
        position = {
            "measurement": self.optimiser.num_done,
            "iteration": probe.iteration,
            "mode": probe.mode,
        }
        rows = [
            (self._phase_steps, reading | {**position, "phase_step": n, "test_phase": step.phase})
            for n, (step, reading) in enumerate(zip(probe.steps, readings, strict=True))
        ]
        row = {
            **position,
            **vars(measurement.fit),
            "weight_real": measurement.weight.real,
            "weight_imag": measurement.weight.imag,
            "signal": sum(signals) / len(signals),
            "dose": self.dose,
            "elapsed": self.reader.elapsed,
        }
        self.rig.resting = self.optimiser.correction
        upcoming = self.optimiser.ask()
        yield from self.rig.record(
            [*rows, (self._primary, row)], upcoming.steps if upcoming else ()
        )
        return readings, signals

    def _read_reference(self, shown: str, wavefront: Wavefront) -> MsgGenerator[list[Reading]]:
        readings = yield from self.reader.measure([wavefront] * _REFERENCE_READS)
        for reading in readings:
            yield from self._reference.emit(reading | ReferenceRow(shown=shown))
        return readings

    def judge(self, before: list[float]) -> MsgGenerator[Outcome]:
        """Measure the finished correction against the uncorrected beam at equal power."""
        correction, reader = self.rig.resting, self.reader
        for _ in range(3):
            readings = yield from self.measure([correction] * 3)
            if not (yield from reader.hold_power(readings)):
                break
        after = yield from self._read_reference("after", correction)
        if reader.lowered:
            again = yield from self._read_reference("uncorrected", self.uncorrected)
            before = [self.normaliser.signal(reading) for reading in again]
        return compare(before, [self.normaliser.signal(reading) for reading in after])

    def finish(self, outcome: Outcome) -> MsgGenerator[Correction]:
        weights = self.rig.resting.weights
        final = {"final_real": weights.real.tolist(), "final_imag": weights.imag.tolist()}
        yield from self.rig.catch_up()
        yield from self._result.emit({**vars(outcome), **final})
        return Correction.of(self.rig.resting, self.setup.geometry, outcome)

    def record_fault(self, fault: Exception) -> MsgGenerator[None]:
        if self._setup_stream.num_rows and not self._result.num_rows:
            yield from self.finish(
                Outcome("unfinished", f"The run did not finish: {describe_fault(fault)}.")
            )
