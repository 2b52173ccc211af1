"""One correction inside an open run: the optimiser's loop, and the streams that record it."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
from bluesky.utils import MsgGenerator

from ..algorithm import Measurement, Optimiser, Probe, Settings, Wavefront
from ..correction import Caps, Correction, History, Setup
from ..outcome import Outcome, compare, shows_light
from ..readings import Normaliser, Reading
from .meter import Meter
from .rig import Rig, describe_fault, geometry_of
from .stopping import EarlyStop
from .streams import FastStream, Stream, array_key

logger = logging.getLogger(__name__)

_REFERENCE_READS = 10
# A start in a dark speckle is not hopeless, so this many reads get the chance to find light.
_DARK_READS = 60

_POSITION = {"measurement": int, "iteration": int, "mode": int}
_FIT = ("mean_power", "v_plus", "v_minus", "fit_error", "relative_fit_error")
_PRIMARY = ("weight_real", "weight_imag", *_FIT, "signal", "dose", "elapsed")


class Corrector:
    """Checks its arguments when it is made; `correct` then does the work."""

    def __init__(
        self,
        rig: Rig,
        settings: Settings,
        caps: Caps,
        start: Wavefront | None = None,
        history: History | None = None,
        prefix: str = "",
    ) -> None:
        geometry = geometry_of(rig.slm_configuration)
        settings = dataclasses.replace(settings, pattern_size=geometry.get("pattern_size"))
        self.setup = Setup(settings, caps, rig.pmt.channel, rig.monitor, geometry, start, history)
        self._rig = rig
        self._meter = Meter(rig, settings.nonlinearity, caps.max_signal, prefix)
        self._early_stop = EarlyStop(caps)
        self._dose = history.dose if history else 0.0
        self._meter.elapsed = history.elapsed if history else 0.0

        self._setup_stream = Stream(f"{prefix}setup", {"setup": str}, configured=rig.devices)
        self._reference = Stream(f"{prefix}reference", rig.columns(shown=str))
        self._phase_steps = FastStream(
            f"{prefix}phase_steps", rig.columns(**_POSITION, phase_step=int, test_phase=float)
        )
        self._primary = FastStream(
            f"{prefix}primary", _POSITION | dict.fromkeys(_PRIMARY, float), hinted=["signal"]
        )
        self._result = Stream(
            f"{prefix}correction",
            {field.name: field.type for field in dataclasses.fields(Outcome)}
            | dict.fromkeys(("final_real", "final_imag"), array_key(settings.num_modes)),
        )

        # Until the first readings give the weights their unit, this stands for the correction.
        self._optimiser = Optimiser(settings, history.initial_signal if history else 1.0, start)
        for signals, excitation in history.measurements() if history else ():
            probe = self._optimiser.ask()
            assert probe is not None
            self._early_stop.note(probe.iteration, signals)
            self._optimiser.tell(signals, excitation)
        rig.resting = self._optimiser.correction

    @property
    def num_measurements(self) -> int:
        """How many mode measurements are still to come, at most."""
        return self._optimiser.num_measurements - self._optimiser.num_done

    def check_slm(self) -> MsgGenerator[None]:
        """Let the SLM refuse the modes, before anything moves."""
        frequencies = self._optimiser.frequencies
        yield from self._rig.check(Wavefront(frequencies, np.ones(len(frequencies), dtype=complex)))
        size = self.setup.settings.pattern_size
        period = self._rig.slm_configuration.get("grating_period")
        if size and period and np.hypot(*frequencies[-1]) > size / period / 2:
            logger.warning(
                "The finest of %d modes lie more than half way to the grating's next order, where "
                "the iris may cut them off. Use fewer modes or a shorter grating_period.",
                len(frequencies),
            )

    def correct(self) -> MsgGenerator[Correction]:
        return (yield from self._rig.lit(self._correct(), self._record_fault))

    def _correct(self) -> MsgGenerator[Correction]:
        yield from self._setup_stream.emit({"setup": self.setup.to_json()})
        before = yield from self._begin()
        optimiser, meter = self._optimiser, self._meter
        searching = [] if shows_light(before) else list(before)
        full_excitation, ended_early = 1.0, None

        while probe := optimiser.ask():
            # The reads after the correction count towards the dose, too.
            reserve = len(probe.steps) + _REFERENCE_READS * (2 + meter.lowered)
            dose_after = self._dose + reserve * full_excitation
            if ended_early := self._early_stop.reason(probe.iteration, dose_after, meter.elapsed):
                break
            readings, signals = yield from self._measure_mode(probe)
            self._early_stop.note(probe.iteration, signals)
            if searching:
                searching = [] if shows_light(searching + signals) else searching + signals
                if len(searching) > _DARK_READS:
                    break
            full_excitation = self._normaliser.excitation(readings[-1]) / meter.excitation
            yield from meter.hold_power(readings, optimiser.excitation)

        if searching:
            outcome = self._give_up_in_the_dark()
        else:
            outcome = yield from self._judge(before)
        notes = [outcome.message]
        if ended_early:
            notes.append(f"It ended early: {ended_early}.")
        if meter.num_rejected:
            notes.append(f"Bad reads taken again: {meter.num_rejected} (stream 'rejected').")
        outcome = dataclasses.replace(outcome, message=" ".join(notes))
        clean = outcome.verdict == "corrected" and not meter.num_rejected
        logger.log(logging.INFO if clean else logging.WARNING, "%s", outcome.message)
        yield from self._record_result(outcome)
        return Correction.of(self._rig.resting, self.setup.geometry, outcome)

    def _begin(self) -> MsgGenerator[list[float]]:
        """Read the uncorrected signal, and fix the units of signals and weights by it."""
        setup, history = self.setup, self.setup.history
        readings = yield from self._read_reference("before", Wavefront.uniform())
        self._normaliser = Normaliser.at_power_of(
            readings, setup.pmt, setup.monitor, setup.settings.nonlinearity
        )
        if history:
            self._normaliser = dataclasses.replace(self._normaliser, level=history.monitor_level)
        self._dose += sum(map(self._normaliser.excitation, readings))
        before = [self._normaliser.signal(reading) for reading in readings]
        yield from self._meter.hold_power(readings, self._optimiser.excitation)
        if not history:
            if setup.start is not None:
                readings = yield from self._read_reference("start", self._rig.resting)
                self._dose += sum(map(self._normaliser.excitation, readings))
                yield from self._meter.hold_power(readings)
            initial_signal = self._normaliser.mean_signal(readings)
            self._optimiser = Optimiser(setup.settings, initial_signal, setup.start)
            self._rig.resting = self._optimiser.correction
        return before

    def _measure(self, targets: Sequence[object]) -> MsgGenerator[list[Reading]]:
        readings = yield from self._meter.measure(targets)
        self._dose += sum(map(self._normaliser.excitation, readings))
        return readings

    def _measure_mode(self, probe: Probe) -> MsgGenerator[tuple[list[Reading], list[float]]]:
        """Measure, tell the optimiser and record. Returns the readings and their signals."""
        readings = yield from self._measure(probe.steps)
        signals = [self._normaliser.signal(reading) for reading in readings]
        measurement = self._optimiser.tell(signals, self._normaliser.mean_excitation(readings))
        yield from self._record(probe, readings, signals, measurement)
        return readings, signals

    def _read_reference(self, shown: str, wavefront: Wavefront) -> MsgGenerator[list[Reading]]:
        readings = yield from self._meter.measure([wavefront] * _REFERENCE_READS)
        for reading in readings:
            yield from self._reference.emit({**reading, "shown": shown})
        return readings

    def _record(
        self,
        probe: Probe,
        readings: Sequence[Reading],
        signals: Sequence[float],
        measurement: Measurement,
    ) -> MsgGenerator[None]:
        """Emit the reads and then the `primary` row, which makes the measurement count."""
        position = {
            "measurement": self._optimiser.num_done,
            "iteration": probe.iteration,
            "mode": probe.mode,
        }
        rows = [
            (self._phase_steps, {**position, **reading, "phase_step": n, "test_phase": step.phase})
            for n, (step, reading) in enumerate(zip(probe.steps, readings, strict=True))
        ]
        row = {
            **position,
            **vars(measurement.fit),
            "weight_real": measurement.weight.real,
            "weight_imag": measurement.weight.imag,
            "signal": sum(signals) / len(signals),
            "dose": self._dose,
            "elapsed": self._meter.elapsed,
        }
        self._rig.resting = self._optimiser.correction
        upcoming = self._optimiser.ask()
        yield from self._rig.record(
            [*rows, (self._primary, row)], upcoming.steps if upcoming else ()
        )

    def _judge(self, before: list[float]) -> MsgGenerator[Outcome]:
        """Measure the finished correction against the uncorrected beam at equal power."""
        correction, meter = self._rig.resting, self._meter
        for _ in range(3):
            readings = yield from self._measure([correction] * 3)
            if not (yield from meter.hold_power(readings)):
                break
        after = yield from self._read_reference("after", correction)
        if meter.lowered:
            again = yield from self._read_reference("uncorrected", Wavefront.uniform())
            before = [self._normaliser.signal(reading) for reading in again]
        return compare(before, [self._normaliser.signal(reading) for reading in after])

    def _give_up_in_the_dark(self) -> Outcome:
        return Outcome(
            "no light",
            f"No light: {self._rig.pmt.device.name} read nothing above its dark level and noise. "
            "Check the shutter, the laser power, the focus and the detector's supply.",
        )

    def _record_result(self, outcome: Outcome) -> MsgGenerator[None]:
        weights = self._rig.resting.weights
        final = {"final_real": weights.real.tolist(), "final_imag": weights.imag.tolist()}
        yield from self._rig.catch_up()
        yield from self._result.emit({**vars(outcome), **final})

    def _record_fault(self, fault: Exception) -> MsgGenerator[None]:
        if self._setup_stream.num_rows and not self._result.num_rows:
            yield from self._record_result(
                Outcome("unfinished", f"The run did not finish: {describe_fault(fault)}.")
            )
