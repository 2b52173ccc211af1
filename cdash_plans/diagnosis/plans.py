"""The plan that checks a rig before a correction.

The queue server reads its signature: no string annotations, and defaults that are literals.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.messages import wait
from ..acquisition.offset_check import OffsetCheck
from ..acquisition.offsets import DARKEST, HALF, NONE
from ..acquisition.preview import previewable
from ..acquisition.rig import Rig, connect_rig
from ..acquisition.runs import record_run
from ..acquisition.streams import Stream
from ..algorithm import PhaseStep, Settings, Wavefront, mode_frequencies, step_phases
from ..calibration import CalibrationError
from ..calibration.power_limiter import PupilPowerLimiter, TooMuchLight
from ..geometry import iris_radius
from . import findings
from .checkup import OK, Checkup
from .evidence import Evidence, GratingTest
from .wording import word_answer

_READS = 12
_USUAL_MODES = 256
_POWERS = (1, 0.7, 0.5, 0.35, 0.25)
_NUM_TEST_MODES = 8
_NUM_TILTS = 10
_PATIENCE = 0.05
_FINDING = {
    **dict.fromkeys(("topic", "verdict", "reason", "message", "settings"), str),
    "value": float,
}


@previewable
def check_microscope(
    pmt: Readable,
    slm: Movable,
    *,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    num_modes: int | None = None,
    test_fraction: float = 0.2,
    nonlinearity: float = 2,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Checkup]:
    """Find out in a few seconds whether a correction can work. Print the result to read it.

    The laser never goes above its present power, and the SLM is left uncorrected.

    Parameters
    ----------
    pmt, slm, photodiode, laser
        As for `cdash`. What needs a missing photodiode or laser is reported as unknown.
    num_modes, test_fraction, nonlinearity
        The settings that you mean to correct with. By default, up to 256 of the modes that
        `cdash` would use are tested against the iris.
    pmt_field, photodiode_field
        The field to use, of a detector that has several.
    md
        Metadata for the run.
    """
    rig = yield from connect_rig(pmt, slm, photodiode, laser, pmt_field, photodiode_field)
    if num_modes is None:
        auto = Settings(strategy="auto", iris_radius=iris_radius(rig.slm_configuration))
        num_modes = min(auto.usable_modes, _USUAL_MODES)
    settings = Settings(num_modes=num_modes, test_fraction=test_fraction, nonlinearity=nonlinearity)
    plan_args = {key: vars(settings)[key] for key in ("num_modes", "test_fraction", "nonlinearity")}
    examination = rig.lit(rig.at_own_power(_check(rig, settings)))
    summary = attrgetter("summary")
    return (yield from record_run(rig, examination, "check_microscope", plan_args, md, summary))


def _check(rig: Rig, settings: Settings) -> MsgGenerator[Checkup]:
    evidence = yield from _Examiner(rig, settings).measure()
    yield from Stream("conditions", {"conditions": str}).emit({"conditions": evidence.conditions()})
    checkup = Checkup.of(map(word_answer, findings.answers(evidence)))
    stream = Stream("findings", _FINDING)
    for finding in checkup.values():
        yield from stream.emit(finding.to_row())
    return checkup


class _Examiner:
    """Takes the readings of a check."""

    def __init__(self, rig: Rig, settings: Settings) -> None:
        self._rig = rig
        self._settings = settings
        self._laser = rig.laser if rig.laser and rig.laser.adjustable else None
        self._rows: list[dict[str, Any]] = []
        self._num_steady = 0
        self._share_for_steps = 1.0
        columns = rig.columns(stage=str, group=int)
        hinted = [rig.pmt.main.field]
        self._stream = Stream("primary", columns, hinted=hinted, configured=rig.devices)

    def measure(self) -> MsgGenerator[Evidence]:
        check = OffsetCheck(self._rig, self._settings.nonlinearity)
        if (yield from check.measure(Wavefront.uniform(), spare_grating=True)).darkness != NONE:
            yield from self._note("dark", 0, check.readings["dark"])
        laser = self._laser
        if laser and laser.has_shutter:
            yield from laser.in_the_dark(self._read_at_lowest_power())
        for _ in range(2):
            yield from self._read_steady()
        if laser and findings.shutter_stays_open(self._evidence):
            laser.trust_shutter = False
            return self._evidence
        # Also without a signal, since a flawed grating may be what puts it out.
        lit = self._has_light or findings.pupil_is_lit(self._evidence)
        grating = (yield from self._try_grating()) if lit else None
        # Steady reads between the tests show drift and bleaching over the whole check.
        for test in (self._lower_power, self._step_modes, self._watch_settling):
            if self._has_light:
                yield from test()
                for _ in range(2):
                    yield from self._read_steady()
        return replace(self._evidence, grating=grating)

    @property
    def _has_light(self) -> bool:
        return findings.light(self._evidence).verdict == OK

    @property
    def _evidence(self) -> Evidence:
        rig = self._rig
        return Evidence(
            rows=self._rows,
            pmt=rig.pmt.main,
            monitor=rig.monitor,
            configured_dark=rig.pmt.configured.dark_level,
            nonlinearity=self._settings.nonlinearity,
            is_gated="gate_delay" in rig.slm_configuration,
            can_lower=self._laser is not None,
            num_modes=self._settings.num_modes,
            allowed_modes=self._allowed_modes,
        )

    def _read(self, stage: str, group: int, target: object, count: int = 1) -> MsgGenerator[None]:
        yield from self._note(stage, group, (yield from self._rig.read_repeatedly(target, count)))

    def _note(self, stage: str, group: int, readings: Sequence[Any]) -> MsgGenerator[None]:
        for reading in readings:
            self._rows.append(reading | {"stage": stage, "group": group})
            yield from self._stream.emit(self._rows[-1])

    def _read_steady(self) -> MsgGenerator[None]:
        yield from self._rig.flush(Wavefront.uniform())
        yield from wait(_PATIENCE)
        yield from self._scale_power(1)
        yield from self._read("steady", self._num_steady, None, _READS)
        self._num_steady += 1

    def _read_at_lowest_power(self) -> MsgGenerator[None]:
        yield from self._scale_power(0)
        yield from self._read("shut and low", 0, None, _READS)
        yield from self._scale_power(1)

    def _scale_power(self, share: float) -> MsgGenerator[None]:
        if self._laser:
            yield from self._laser.set(share * self._laser.home)

    def _lower_power(self) -> MsgGenerator[None]:
        yield from self._scale_power(HALF)
        half = Wavefront.uniform().dimmed(1 if self._laser else HALF)
        yield from self._rig.flush(half)
        yield from wait(_PATIENCE)
        yield from self._read("half", 0, None, 4 * _READS)
        if self._laser:
            down = list(enumerate(_POWERS))
            # Down and up again, so that a changing sample does not pass for a bent response.
            for index, share in 2 * [*down, *down[::-1]]:
                yield from self._scale_power(share)
                yield from self._read("power", index, None, _READS // 4)

    def _steps(self, mode: int, test_fraction: float) -> list[PhaseStep]:
        row, column = mode_frequencies(1 + _NUM_TEST_MODES)[mode].tolist()
        phases = step_phases(findings.NUM_STEPS).tolist()
        return [PhaseStep(Wavefront.uniform(), (row, column), test_fraction, at) for at in phases]

    def _step_modes(self) -> MsgGenerator[None]:
        yield from self._scale_power(self._share_for_steps)
        for mode in range(1, 1 + _NUM_TEST_MODES):
            for step in 3 * self._steps(mode, self._settings.test_fraction):
                yield from self._read("modes", mode, step)

    def _watch_settling(self) -> MsgGenerator[None]:
        """Read a step of each test mode at once, later, and after writing it again."""
        modes = range(1, 1 + _NUM_TEST_MODES)
        steps = [self._steps(mode, 0.5)[mode % findings.NUM_STEPS] for mode in modes]
        yield from self._scale_power(self._share_for_steps)
        yield from self._rig.flush(steps[-1])
        for index, step in 3 * list(enumerate(steps)):
            yield from self._read("at once", index, step)
            yield from wait(_PATIENCE)
            yield from self._read("later", index, None)
            yield from self._rig.flush(step)
            yield from self._read("rewritten", index, None)

    @property
    def _allowed_modes(self) -> int | None:
        """How many of the modes pass the iris, if the SLM's configuration tells."""
        if (radius := iris_radius(self._rig.slm_configuration)) is None:
            return None
        return int(np.sum(np.hypot(*mode_frequencies(self._settings.num_modes).T) <= radius))

    def _try_grating(self) -> MsgGenerator[GratingTest]:
        if not (self._laser and self._rig.photodiode and self._allowed_modes):
            return GratingTest("no devices")
        limiter = PupilPowerLimiter(self._rig, None, _PATIENCE)
        try:
            return (yield from limiter.dimmed(lambda _: self._tilt(limiter)))
        except CalibrationError as refusal:
            if self._laser.home != limiter.full_power:
                yield from limiter.restore()
            ending = "uneven" if isinstance(refusal, TooMuchLight) else "refused"
            return GratingTest(ending, refusal=str(refusal))

    def _tilt(self, limiter: PupilPowerLimiter) -> MsgGenerator[GratingTest]:
        """Send all light into single modes, in a dimmed beam: a tilt may let other orders in."""
        power_fraction = limiter.gratings.power_fraction
        if power_fraction * limiter.peak < 8 * limiter.noise:
            raise CalibrationError("the photodiode is too noisy for a dimmed beam")
        yield from limiter.show(Wavefront.uniform().dimmed(DARKEST))
        leak = ((yield from limiter.level()) - limiter.noise) / limiter.peak
        yield from limiter.show(_plane_wave(0, 1))
        frequencies = mode_frequencies(self._settings.num_modes)
        counts = np.linspace(2, self._allowed_modes or 2, _NUM_TILTS).round().astype(int)
        for count in np.unique(counts).tolist():
            y, x = frequencies[count - 1].tolist()
            for turned in ((y, x), (-x, y), (-y, -x), (x, -y)):
                reading = yield from limiter.read(_plane_wave(*turned), 2)
                yield from self._note("iris", count, [reading])
        # On a miscalibrated panel, phase steps can pass far more than the uniform grating.
        yield from limiter.show(Wavefront.uniform())
        uniform = max(limiter.uniform_transmission * limiter.peak, limiter.noise)
        levels = [uniform]
        for step in (*self._steps(1, self._settings.test_fraction), *self._steps(2, 0.5)):
            levels.append((yield from limiter.level(step, 2)))
        self._share_for_steps = uniform / max(levels)
        return GratingTest("measured", limiter.uniform_transmission, leak, float(power_fraction))


def _plane_wave(row_cycles: int, column_cycles: int) -> Wavefront:
    return Wavefront(np.array([[row_cycles, column_cycles]]), np.ones(1, dtype=complex))
