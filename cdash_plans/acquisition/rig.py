"""The devices of one microscope, and the frame around every plan that lights the sample."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, get_type_hints

import numpy as np
from bluesky import Msg
from bluesky.preprocessors import rewindable_wrapper
from bluesky.protocols import Movable
from bluesky.utils import MsgGenerator, RequestStop, RunEngineControlException

from .. import light
from ..algorithm import Wavefront
from ..ctrl_c import warn_if_ctrl_c_is_lost
from ..protocols import FastAcquisition, FrameReadings
from .detector import Detector, inspect_detector
from .laser import LaserControl
from .messages import Interruptions, configuration, move
from .outbox import Outbox, PagedStream, QueuedStream
from .readings import LASER_POWER, DetectorField, Reading
from .stepwise import ACQUISITIONS, StepwiseAcquisition
from .streams import Stream

logger = logging.getLogger(__name__)

T = TypeVar("T")

# The frame lag that is allowed for in a panel whose timing is not known yet.
MAX_LAG = 4


@dataclass(eq=False)
class Rig:
    """Made by `connect_rig`.

    Attributes
    ----------
    resting
        What the SLM is left showing when the plan ends, by whatever path. Plans keep it current.
    slm_failed
        Whether the clean-up after a fault could not show that.
    dark_noise
        That of one read of the PMT without light, once it is measured.
    """

    pmt: Detector
    slm: Any
    photodiode: Detector | None
    laser: LaserControl | None
    slm_configuration: Mapping[str, Any]
    acquisition: str

    def __post_init__(self) -> None:
        self.dark_noise = 0.0
        self.interruptions = Interruptions()
        self._followed = 0
        self.resting: Wavefront = Wavefront.uniform()
        self.slm_failed = False
        self._recovered_from: Exception | None = None
        detectors = [detector for detector in (self.pmt, self.photodiode) if detector]
        self.detectors = list(dict.fromkeys(detector.device for detector in detectors))
        self.devices = [*self.detectors, self.slm, *([self.laser.device] if self.laser else [])]
        self._stepwise = StepwiseAcquisition(self.slm, self.detectors)
        self._acquisition = ACQUISITIONS[self.acquisition](self.slm, self.detectors)
        self._fast = self._acquisition if isinstance(self._acquisition, FastAcquisition) else None
        self._outbox = Outbox(self._on_pause)
        self._fields = {name: key for detector in detectors for name, key in detector.keys.items()}

    @property
    def monitor(self) -> DetectorField | None:
        """What tells the excitation power: the photodiode, or else the laser's setpoint."""
        if self.photodiode:
            return self.photodiode.main
        return DetectorField(LASER_POWER) if self.laser and self.laser.adjustable else None

    @property
    def geometry(self) -> dict[str, Any]:
        return geometry_of(self.slm_configuration)

    def columns(self, row: type | None = None, /, **others: Any) -> dict[str, Any]:
        """The columns of a stream of `read`'s results, a `TypedDict`'s, and `others`."""
        others |= get_type_hints(row) if row else {}
        if clash := {*others, LASER_POWER} & set(self._fields):
            raise ValueError(f"the plan stores a column called {min(clash)!r}: rename that device")
        return {**others, **self._fields, **({LASER_POWER: float} if self.laser else {})}

    def read_stream(self, name: str, columns: Any, hinted: Sequence[str] = ()) -> Stream:
        """Make a stream with a row for every read. A fast acquisition emits it as event pages."""
        kind = partial(PagedStream, outbox=self._outbox) if self._fast else Stream
        return kind(name, columns, hinted=hinted)

    def event_stream(self, name: str, columns: Any, hinted: Sequence[str] = ()) -> Stream:
        """Make a stream of ordinary events, each of which follows the reads recorded before it."""
        kind = partial(QueuedStream, outbox=self._outbox) if self._fast else Stream
        return kind(name, columns, hinted=hinted)

    def values(self, reading: Reading) -> list[float]:
        """The PMT's value, and any photodiode's."""
        return [reading[each.main.field] for each in (self.pmt, self.photodiode) if each]

    def read_some(self, targets: Sequence[object]) -> MsgGenerator[list[Reading]]:
        """Readings for the first of `targets`, and maybe for more. They are not emitted.

        The shutter may close in the middle: call this within `interruptions.undisturbed`.
        """
        series = yield from self._acquisition.acquire(targets, self._outbox.send_if_due())
        return list(map(self._reading, series))

    def read(self, target: object = None) -> MsgGenerator[Reading]:
        """As `read_some`, for one target or else for the frame that is shown."""
        if target is None:
            return self._reading((yield from self._stepwise.trigger_and_read()))
        return (yield from self.read_some([target]))[0]

    def read_repeatedly(
        self, target: object, num_reads: int, check: Callable[[Reading], None] = lambda _: None
    ) -> MsgGenerator[list[Reading]]:
        """Show `target`, if given, and take `num_reads` readings that no pause has touched."""
        readings: list[Reading] = []
        for _ in range(num_reads):
            yield Msg("checkpoint")
            attempt = partial(self.read, None if readings else target)
            readings.append((yield from self.interruptions.undisturbed(attempt)))
            check(readings[-1])
        return readings

    def follow_user(self) -> MsgGenerator[None]:
        """Take up a power that was set during a pause. Not while the laser is dark on purpose."""
        while self.laser and self._followed != self.interruptions.count:
            self._followed = self.interruptions.count
            yield from self.laser.follow_user()

    def at_own_power(self, plan: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run a `plan` that cannot follow a power set during a pause: that ends it."""
        if laser := self.laser:
            return self.interruptions.followed_by(partial(laser.refuse_user, laser.home), plan)
        return plan

    def flush(self, target: object) -> MsgGenerator[None]:
        """Write `target` so often that even a lagging panel shows it."""
        for _ in range(1 + MAX_LAG):
            yield from move(self.slm, target)

    def _reading(self, readings: FrameReadings) -> Reading:
        values = {field: float(readings[field]["value"]) for field in self._fields}
        if self.laser:
            values[LASER_POWER] = self.laser.power
        return Reading(values, {field: readings[field]["timestamp"] for field in self._fields})

    def record(self, rows: Iterable[tuple[Stream, Mapping[str, Any]]]) -> None:
        """Have `rows` emitted in order, even across a fault, while the next frame settles."""
        for stream, row in rows:
            self._outbox.add(stream, row)

    def anticipate(self, targets: Sequence[object]) -> None:
        if self._fast:
            self._fast.anticipate(targets)

    @property
    def frames_ahead(self) -> int:
        return self._fast.frames_ahead if self._fast else 0

    @property
    def frames_lost(self) -> int:
        return self._fast.frames_lost if self._fast else 0

    def stop_ahead(self) -> None:
        """Send no more of the upcoming frames, and forget those that were read."""
        if self._fast:
            self._fast.stop()

    def catch_up(self) -> MsgGenerator[None]:
        """Emit all that `record` has put off."""
        return self._outbox.send()

    def lit(
        self, plan: MsgGenerator[T], *on_fault: Callable[[Exception], MsgGenerator[Any]]
    ) -> MsgGenerator[T]:
        """Run `plan` with light on the sample, and leave `resting` on the SLM.

        After an abort or an error the laser goes dark first. Then the SLM is restored and each
        of `on_fault` runs, even if some of that fails.
        """

        def in_the_light() -> MsgGenerator[T]:
            try:
                yield from move(self.slm, self.resting)
                yield from self.follow_user()
                if self.laser:
                    light.watch(self.laser.device, self.slm)
                    yield from self.laser.open()
                result = yield from plan
                yield from self.catch_up()
                yield from move(self.slm, self.resting)
                yield from self.follow_user()
                if self.laser:
                    yield from self.laser.release()
            except Exception as fault:
                yield from self.recover(fault, *on_fault)
                raise
            return result

        return (yield from self.guarded(self._outbox.around(in_the_light())))

    def guarded(self, plan: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run `plan` without rewinding, and with the sample dark in its pauses and at an exit."""
        if self.laser:
            plan = self.laser.guarded(plan)
        result: T = yield from rewindable_wrapper(plan, False)
        return result

    def _on_pause(self) -> None:
        self.stop_ahead()
        if self.laser:
            self.laser.pause()

    def recover(
        self, fault: Exception, *more: Callable[[Exception], MsgGenerator[Any]]
    ) -> MsgGenerator[None]:
        """The clean-up of `lit`, once for each fault."""
        if fault is self._recovered_from:
            return
        self._recovered_from = fault
        self.stop_ahead()
        steps = [lambda _: self._restore_slm(), lambda _: self.catch_up(), *more]
        if laser := self.laser:
            steps.insert(0, lambda _: laser.make_safe())
        for step in steps:
            yield from _despite_errors(step, fault)

    def _restore_slm(self) -> MsgGenerator[None]:
        self.slm_failed = True
        yield from move(self.slm, self.resting)
        self.slm_failed = False


def connect_rig(
    pmt: Any,
    slm: Any,
    photodiode: Any = None,
    laser: Any = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    acquisition: str = "auto",
) -> MsgGenerator[Rig]:
    """Check and describe the devices. Nothing moves."""
    warn_if_ctrl_c_is_lost()
    if not (isinstance(acquisition, str) and acquisition in ACQUISITIONS):
        raise ValueError(f"acquisition must be one of {tuple(ACQUISITIONS)}, not {acquisition!r}")
    for role, device in (("slm", slm), ("laser", laser)):
        if (role == "slm" or device is not None) and not isinstance(device, Movable):
            raise TypeError(f"{role} must be a Bluesky movable, not {type(device).__name__}")

    fluorescence = yield from inspect_detector("pmt", pmt, pmt_field)
    monitor = control = None
    if photodiode is not None:
        monitor = yield from inspect_detector("photodiode", photodiode, photodiode_field)
        if monitor.main.field == fluorescence.main.field:
            raise ValueError(f"pmt and photodiode both read {monitor.main.field!r}")
    if laser is not None:
        control = LaserControl(laser)
        yield from rewindable_wrapper(control.connect(), False)
    rig = Rig(fluorescence, slm, monitor, control, (yield from configuration(slm)), acquisition)
    # From now on, since a power that is set in any later pause outdates the one just read.
    yield from rig.interruptions.watch()
    return rig


def geometry_of(slm_configuration: Mapping[str, Any]) -> dict[str, Any]:
    """Where an SLM puts its pattern, in JSON's types, as far as it says."""
    return {
        key: np.asarray(slm_configuration[key]).astype(int).tolist()
        for key in ("shape", "pattern_size", "pattern_center")
        if key in slm_configuration
    }


def describe_fault(fault: BaseException) -> str:
    if isinstance(fault, RunEngineControlException):
        return "stopped by request" if isinstance(fault, RequestStop) else "aborted"
    text, cause = str(fault) or type(fault).__name__, fault.__cause__
    return text if cause is None or str(cause) in text else f"{text}: {cause}"


def _despite_errors(
    step: Callable[[Exception], MsgGenerator[Any]], fault: Exception
) -> MsgGenerator[None]:
    # Twice, because another device's late failure or a second abort may land in the first try.
    for last_try in (False, True):
        try:
            yield from step(fault)
        except Exception as error:
            if last_try:
                logger.error("The clean-up is incomplete: %s", describe_fault(error))
                fault.add_note(f"The clean-up is incomplete: {describe_fault(error)}")
        else:
            return
