"""The devices of one microscope, and the frame around every plan that lights the sample."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from bluesky import Msg
from bluesky.preprocessors import rewindable_wrapper, stage_wrapper
from bluesky.protocols import Movable, Triggerable
from bluesky.utils import MsgGenerator, RequestStop, RunEngineControlException

from .._version import FORMAT_VERSION, __version__
from ..algorithm import PhaseStep, Wavefront
from ..readings import LASER_POWER, Channel
from .detector import Detector, inspect_detector
from .laser import LaserControl
from .messages import Interruptions, Pending, ask, configuration, move, read
from .metadata import check_metadata
from .streams import Stream

logger = logging.getLogger(__name__)

T = TypeVar("T")

_MOST_AT_ONCE = 16


class Rig:
    """Made by `connect_rig`.

    Attributes
    ----------
    resting
        What the SLM is left showing when the plan ends, by whatever path. Plans keep it current.
    """

    def __init__(
        self,
        pmt: Detector,
        slm: Any,
        photodiode: Detector | None,
        laser: LaserControl | None,
        slm_configuration: Mapping[str, Any],
    ) -> None:
        self.pmt, self.slm, self.photodiode, self.laser = pmt, slm, photodiode, laser
        self.slm_configuration = slm_configuration
        self.interruptions = Interruptions()
        self.resting: Wavefront = Wavefront.uniform()
        self._recovered_from: Exception | None = None
        detectors = [detector for detector in (pmt, photodiode) if detector]
        self.detectors = list(dict.fromkeys(detector.device for detector in detectors))
        self.devices = [*self.detectors, slm, *([laser.device] if laser else [])]
        self._triggered = [device for device in self.detectors if isinstance(device, Triggerable)]
        # An SLM may offer to show several frames and read the detectors in one message.
        self._exposure = getattr(slm, "exposure_for", lambda _: None)(self.detectors)
        self._postponed: deque[tuple[Stream, Mapping[str, Any]]] = deque()
        self._fields = {name: key for detector in detectors for name, key in detector.keys.items()}

    @property
    def monitor(self) -> Channel | None:
        """What tells the excitation power: the photodiode, or else the laser's setpoint."""
        if self.photodiode:
            return self.photodiode.channel
        return Channel(LASER_POWER) if self.laser and self.laser.adjustable else None

    def columns(self, **others: Any) -> dict[str, Any]:
        """The columns of a stream of `read`'s results and of `others`."""
        if clash := {*others, LASER_POWER} & set(self._fields):
            raise ValueError(f"the plan stores a column called {min(clash)!r}: rename that device")
        return {**others, **self._fields, **({LASER_POWER: float} if self.laser else {})}

    def check(self, target: object) -> MsgGenerator[None]:
        """Let the SLM refuse `target`, before anything moves."""
        if check_value := getattr(self.slm, "check_value", None):
            yield from ask(check_value, target)

    def read(self, target: object = None) -> MsgGenerator[dict[str, float]]:
        """Show `target`, if given, and read the detectors once. The reading is not emitted.

        The shutter may close in the middle: call this within `interruptions.undisturbed`.
        """
        (reading,) = yield from self.read_some([target])
        return reading

    def read_some(self, targets: Sequence[object]) -> MsgGenerator[list[dict[str, float]]]:
        """As `read`, for the first of `targets` and for as many more as the SLM takes at once."""
        pending = Pending()
        exposure = self._exposure if targets[0] is not None else None
        if exposure:
            several = tuple(targets[:_MOST_AT_ONCE])
            status = yield from pending.set(exposure, several if several[1:] else several[0])
        elif targets[0] is not None:
            yield from pending.set(self.slm, targets[0])
        yield from self.catch_up()
        yield from pending.wait()
        if exposure:
            series = [{key: item["value"] for key, item in each.items()} for each in status.series]
        else:
            pending = Pending()
            yield from pending.trigger(self._triggered)
            yield from pending.wait()
            series = [(yield from read(*self.detectors))]
        power = {LASER_POWER: self.laser.power} if self.laser else {}
        return [
            {field: float(values[field]) for field in self._fields} | power for values in series
        ]

    def record(
        self, rows: Iterable[tuple[Stream, Mapping[str, Any]]], upcoming: Sequence[PhaseStep] = ()
    ) -> MsgGenerator[None]:
        """Emit `rows` in order, even across a fault. A slow panel's next frame goes out first.

        An event costs the RunEngine a fifth of a millisecond, which is free while a panel settles.
        Any other SLM may use that time to encode the `upcoming` steps.
        """
        self._postponed.extend(rows)
        if not self.slm_configuration.get("settle_time"):
            if upcoming and self._exposure:
                self._exposure.anticipate(upcoming)
            yield from self.catch_up()

    def catch_up(self) -> MsgGenerator[None]:
        """Emit what `record` has put off."""
        while self._postponed:
            stream, row = self._postponed[0]
            emitted = stream.num_rows
            try:
                yield from stream.emit(row)
            finally:
                if stream.num_rows > emitted:
                    self._postponed.popleft()

    def lit(
        self, plan: MsgGenerator[T], *on_fault: Callable[[Exception], MsgGenerator[Any]]
    ) -> MsgGenerator[T]:
        """Run `plan` with light on the sample, and leave `resting` on the SLM.

        After an abort or an error the laser goes dark first. Then the SLM is restored and each
        of `on_fault` runs, even if some of that fails.
        """

        def guarded() -> MsgGenerator[T]:
            try:
                yield from self.interruptions.watch()
                yield from move(self.slm, self.resting)
                if self.laser:
                    yield from self.laser.open()
                result = yield from plan
                yield from self.catch_up()
                yield from move(self.slm, self.resting)
                if self.laser:
                    yield from self.laser.release()
            except Exception as fault:
                yield from self._recover(fault, *on_fault)
                raise
            return result

        return (yield from rewindable_wrapper(guarded(), False))

    def _recover(
        self, fault: Exception, *more: Callable[[Exception], MsgGenerator[Any]]
    ) -> MsgGenerator[None]:
        if fault is self._recovered_from:
            return
        self._recovered_from = fault
        if self._exposure:
            self._exposure.stop()
        steps = [lambda _: move(self.slm, self.resting), lambda _: self.catch_up(), *more]
        if laser := self.laser:
            steps.insert(0, lambda _: laser.make_safe())
        for step in steps:
            yield from _despite_errors(step, fault)

    def run(
        self,
        plan: MsgGenerator[T],
        plan_name: str,
        plan_args: Mapping[str, Any],
        md: Mapping[str, Any] | None,
        *,
        defaults: Mapping[str, Any] | None = None,
        reason: Callable[[T], str] = lambda _: "",
        also_staged: Sequence[Any] = (),
    ) -> MsgGenerator[T]:
        """Stage the devices and wrap `plan` in a run.

        `defaults` is metadata that the user's `md` may override. `reason` words the plan's result
        for the stop document.
        """
        check_metadata({} if md is None else md)
        roles = {"pmt": self.pmt, "photodiode": self.photodiode, "laser": self.laser}
        names = {role: part and part.device.name for role, part in roles.items()}
        metadata = {
            "plan_name": plan_name,
            "plan_args": {**names, "slm": self.slm.name, **plan_args},
            "detectors": [device.name for device in self.detectors],
            **(defaults or {}),
            **(md or {}),
            "cdash_version": __version__,
            "format_version": FORMAT_VERSION,
        }

        def recorded() -> MsgGenerator[T]:
            yield Msg("open_run", **metadata)
            try:
                result = yield from plan
            except RequestStop as request:
                yield Msg("close_run", exit_status="success", reason=describe_fault(request))
                raise
            except RunEngineControlException:
                # Only the RunEngine knows the user's reason for an abort, so it closes the run.
                raise
            except Exception as error:
                yield Msg("close_run", exit_status="fail", reason=describe_fault(error))
                raise
            yield Msg("close_run", exit_status="success", reason=reason(result))
            return result

        def staged() -> MsgGenerator[T]:
            try:
                return (yield from stage_wrapper(recorded(), [*self.devices, *also_staged]))
            except Exception as fault:
                # Staging can fail too, with the light already on.
                yield from self._recover(fault)
                raise

        return (yield from rewindable_wrapper(staged(), False))


def connect_rig(
    pmt: Any,
    slm: Any,
    photodiode: Any = None,
    laser: Any = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
) -> MsgGenerator[Rig]:
    """Check and describe the devices. Nothing moves."""
    for role, device in (("slm", slm), ("laser", laser)):
        if (role == "slm" or device is not None) and not isinstance(device, Movable):
            raise TypeError(f"{role} must be a Bluesky movable, not {type(device).__name__}")

    def connect() -> MsgGenerator[Rig]:
        fluorescence = yield from inspect_detector("pmt", pmt, pmt_field)
        monitor = control = None
        if photodiode is not None:
            monitor = yield from inspect_detector("photodiode", photodiode, photodiode_field)
            if monitor.channel.field == fluorescence.channel.field:
                raise ValueError(f"pmt and photodiode both read {monitor.channel.field!r}")
        if laser is not None:
            control = LaserControl(laser)
            yield from control.connect()
            if math.isnan(control.power):
                logger.warning(
                    "%s has never been set, so its power is unknown and is left alone.", laser.name
                )
            elif not control.adjustable:
                logger.warning("%s is at zero power, and the plan will not raise it.", laser.name)
        return Rig(fluorescence, slm, monitor, control, (yield from configuration(slm)))

    return (yield from rewindable_wrapper(connect(), False))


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
