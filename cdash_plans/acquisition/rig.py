"""The devices of one microscope, and the frame around every plan that lights the sample."""

import gc
import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, get_type_hints

import numpy as np
from bluesky import Msg
from bluesky.preprocessors import rewindable_wrapper
from bluesky.protocols import Movable
from bluesky.utils import MsgGenerator, RequestStop, RunEngineControlException

from ..algorithm import Wavefront
from ..ctrl_c import warn_if_ctrl_c_is_lost
from ..protocols import FastAcquisition, FrameReadings, PagedAcquisition, RunsPlans
from .detector import Detector, inspect_detector
from .laser import LaserControl
from .messages import Interruptions, configuration, move
from .readings import LASER_POWER, DetectorField, Reading
from .stepwise import ACQUISITIONS, StepwiseAcquisition
from .streams import MonitoredStream, PagedStream, Stream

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
    read_stream, side_stream
        Make a stream that gets a row for every read of the modes, or for other reads.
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
        self._acquisition = chosen = ACQUISITIONS[self.acquisition](self.slm, self.detectors)
        self._fast = chosen if isinstance(chosen, FastAcquisition) else None
        self._runner = chosen if isinstance(chosen, RunsPlans) else None
        if self.laser and self._runner:
            self.laser.move = self._runner.move
        self.read_stream: Callable[..., Stream] = MonitoredStream if self._fast else Stream
        self.side_stream: Callable[..., Stream] = Stream
        self._unflushed: list[PagedStream] = []
        self._page_period = self._page_due = 0.0
        if isinstance(chosen, PagedAcquisition):
            self.read_stream = self.side_stream = partial(PagedStream, unflushed=self._unflushed)
            self._page_period = chosen.page_period
        self._postponed: deque[tuple[Stream, Mapping[str, Any]]] = deque()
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

    def values(self, reading: Reading) -> list[float]:
        """The PMT's value, and any photodiode's."""
        return [reading[each.main.field] for each in (self.pmt, self.photodiode) if each]

    def read_some(self, targets: Sequence[object]) -> MsgGenerator[list[Reading]]:
        """Readings for the first of `targets`, and maybe for more. They are not emitted.

        The shutter may close in the middle: call this within `interruptions.undisturbed`.
        """
        series = yield from self._acquisition.acquire(targets, self._keep_up())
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
        self._postponed.extend(rows)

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
        self._page_due = 0.0
        yield from self._keep_up()

    def _keep_up(self) -> MsgGenerator[None]:
        while self._postponed:
            stream, row = self._postponed[0]
            emitted = stream.num_rows
            try:
                yield from stream.emit(row)
            finally:
                if stream.num_rows > emitted:
                    self._postponed.popleft()
        if self._unflushed and time.monotonic() >= self._page_due:
            self._page_due = time.monotonic() + self._page_period
            while self._unflushed:
                yield from self._unflushed[0].flush()

    def lit(
        self, plan: MsgGenerator[T], *on_fault: Callable[[Exception], MsgGenerator[Any]]
    ) -> MsgGenerator[T]:
        """Run `plan` with light on the sample, and leave `resting` on the SLM.

        After an abort or an error the laser goes dark first. Then the SLM is restored and each
        of `on_fault` runs, even if some of that fails.
        """

        def guarded() -> MsgGenerator[T]:
            try:
                yield from move(self.slm, self.resting)
                yield from self.follow_user()
                if self.laser:
                    yield from self.laser.open()
                with _full_collections_put_off() if self._page_period else nullcontext():
                    result = yield from self._runner.run(plan) if self._runner else plan
                yield from self.catch_up()
                yield from move(self.slm, self.resting)
                yield from self.follow_user()
                if self.laser:
                    yield from self.laser.release()
            except Exception as fault:
                yield from self.recover(fault, *on_fault)
                raise
            return result

        return (yield from rewindable_wrapper(guarded(), False))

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
    **_: Any,
) -> MsgGenerator[Rig]:
    """Check and describe the devices. Nothing moves. It takes a plan's `locals()`."""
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


@contextmanager
def _full_collections_put_off() -> Iterator[None]:
    """Python's search of all its objects for garbage holds every thread for a tenth of a second."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0], thresholds[1], 10**9)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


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
