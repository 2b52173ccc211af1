"""The devices that `cdash ioc` serves. Each acts like the soft device behind it."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from bluesky.utils import MsgGenerator
from ophyd import Component, Signal

from cdash_plans.acquisition.stepwise import StepwiseAcquisition
from cdash_plans.algorithm import PhaseStep, Wavefront
from cdash_plans.clock import timestamp
from cdash_plans.frames import GreyFrame, PhaseFrame
from cdash_plans.protocols import FrameReadings

from ..acquisition import Request, SeriesAcquisition
from ..attenuator import AttenuatorTable
from ..base import SoftDevice
from ..driver import HANDOVER, CallStatus, DeviceError, DeviceTimeout, DriverThread
from ..hologram import Encoding
from ..slm import _read_files
from . import wire
from .link import LONGEST_REQUEST, Showing, link_to

logger = logging.getLogger(__name__)

_Pack = Callable[[Any], dict[str, Any]]


class _Served(Signal):
    """The signal of the same name on the IOC's device."""

    def get(self, **_: Any) -> Any:
        self._readback = self.parent._ask("get", signal=self.attr_name)
        return self._readback

    def describe(self) -> dict[str, Any]:
        self.get()
        description: dict[str, Any] = super().describe()
        return description

    def put(self, value: Any, **_: Any) -> None:
        value = value.to_text() if isinstance(value, AttenuatorTable) else value
        self.parent._ask("put", signal=self.attr_name, value=value)

    def set(self, value: Any, **_: Any) -> CallStatus:
        status: CallStatus = self.parent._later(partial(self.put, value))
        return status


class _ServedDevice(SoftDevice):
    """A device of the IOC at `prefix`. A call fails once that has been silent for `timeout` s."""

    _section: str

    calibration = Component(_Served, kind="config")

    def __init__(self, prefix: str, *, name: str, timeout: float = 5.0, **kwargs: Any) -> None:
        super().__init__(prefix=prefix, name=name, timeout=timeout, **kwargs)
        self._link = link_to(prefix)
        self._channel = self._link.channel(self._section)

    def _ask(self, action: str, **arguments: Any) -> Any:
        return self._channel.ask(self.timeout.get(), action, **arguments)

    def _later(self, action: Callable[[], object]) -> CallStatus:
        def announced() -> None:
            action()
            self._announce()

        return self._driver.call(announced, LONGEST_REQUEST)

    def _report(self, method: str) -> dict[str, Any]:
        return {self.name + key: item for key, item in self._ask("report", method=method).items()}

    def _description(self, method: str) -> dict[str, Any]:
        source = {"source": f"PV:{self.prefix}{self._section}Reply"}
        return {key: item | source for key, item in self._report(method).items()}

    def wait_for_connection(self, all_signals: bool = False, timeout: Any = None) -> None:
        self._channel.ask(timeout or self.timeout.get(), "roles")

    def read(self) -> dict[str, Any]:
        return self._report("read")

    def describe(self) -> dict[str, Any]:
        return self._description("describe")

    def read_configuration(self) -> dict[str, Any]:
        return self._report("read_configuration")

    def describe_configuration(self) -> dict[str, Any]:
        return self._description("describe_configuration")

    def stage(self) -> list[object]:
        """Claim the rig, which the IOC refuses while another run has it."""
        if not self._link.staged:
            self._link.showing = None
            self._link.run += 1
        self._ask("stage")
        self._link.staged.add(self._channel)
        staged: list[object] = super().stage()
        return staged

    def unstage(self) -> list[object]:
        if self._channel in self._link.staged:
            try:
                self._ask("unstage")
            except DeviceError as error:
                # The IOC lets go by itself of a client that it has lost.
                logger.debug("Could not unstage %s: %s", self.name, error)
            self._link.staged.discard(self._channel)
            self._link.run += not self._link.staged
        unstaged: list[object] = super().unstage()
        return unstaged


class _Table(_Served):
    def put(self, value: Any, **_: Any) -> None:
        self.parent.reconfigure(**{self.attr_name: value})


class EpicsSLM(_ServedDevice):
    """The IOC's SLM. Wavefronts travel as weights, and the IOC encodes them."""

    _section = "SLM:"

    frame_count = Component(_Served, kind="hinted")
    shape = Component(_Served, kind="config")
    bit_depth = Component(_Served, kind="config")
    pattern_size = Component(_Served, kind="config")
    pattern_center = Component(_Served, kind="config")
    power_fraction = Component(_Served, kind="config")
    grating_period = Component(_Served, kind="config")
    grating_order = Component(_Served, kind="config")
    grating_axis = Component(_Served, kind="config")
    dither = Component(_Served, kind="config")
    phase_table = Component(_Table, kind="config")
    efficiency_table = Component(_Table, kind="config")
    flatness_map = Component(_Table, kind="config")
    wavelength = Component(_Served, kind="config")
    numerical_aperture = Component(_Served, kind="config")
    refractive_index = Component(_Served, kind="config")
    frame_lag = Component(_Served, kind="config")
    settle_time = Component(_Served, kind="config")

    def __init__(self, prefix: str, *, name: str = "slm", **kwargs: Any) -> None:
        super().__init__(prefix, name=name, **kwargs)
        self._codec = wire.TargetCodec()

    @property
    def encoding(self) -> Encoding:
        readings = self._ask("report", method="read_configuration")
        return Encoding.from_record({key[1:]: item["value"] for key, item in readings.items()})

    @property
    def frame(self) -> Any:
        """The panel as it was last written."""
        packed = self._ask("frame")
        return packed and wire.unpack_array(packed)

    @property
    def position(self) -> Wavefront:
        """What Bluesky's `reset_positions_wrapper` shows again."""
        return Wavefront.from_dict(self._ask("wavefront"))

    def reconfigure(self, **changes: Any) -> None:
        """As for `SoftSLM`. Calibration files are read here, not by the IOC."""
        old = self.encoding
        new = Encoding(**{**vars(old), **_read_files(**changes)})
        self._ask("reconfigure", recorded={name: new.recorded(name) for name in changes})

    def check_value(self, value: Any) -> None:
        self._check_type(value)
        self._ask("check", target=wire.TargetCodec().pack(value))

    def _check_type(self, value: Any) -> None:
        if not isinstance(value, Wavefront | PhaseStep | GreyFrame | PhaseFrame):
            raise TypeError(
                f"{self.name}: an SLM shows a Wavefront, a GreyFrame or a PhaseFrame, "
                f"not {type(value).__name__}"
            )

    def set(self, value: Any) -> CallStatus:
        """Show `value`. The status finishes when the panel has settled."""

        def show(showing: Showing, pack: _Pack) -> int:
            return int(self._ask("show", target=pack(value), sent=showing.sent))

        self._check_type(value)
        return self._send(show)

    def acquisition_for(self, detectors: Sequence[object]) -> Any:
        served = [d for d in detectors if isinstance(d, _EpicsDetector) and d._link is self._link]
        return _ServedAcquisition(self, served) if len(served) == len(detectors) else None

    def _send(self, request: Callable[[Showing, _Pack], int]) -> CallStatus:
        """Make a `request` that changes the frame, and returns the frame's count."""
        self._link.showing = showing = Showing()

        def in_step() -> None:
            # Outside a run, or after an error, the IOC may hold another wavefront than we think.
            codec = self._codec
            self._codec = wire.TargetCodec()
            in_run = self._channel in self._link.staged
            codec = codec if in_run else wire.TargetCodec()
            try:
                showing.frame = request(showing, codec.pack)
            finally:
                showing.sent.set()
                showing.ended.set()
            if in_run:
                self._codec = codec

        status = self._later(in_step)
        # Hand over the GIL, or the caller's work during the settling would delay the request.
        showing.sent.wait(HANDOVER)
        return status

    def stage(self) -> list[object]:
        self._codec = wire.TargetCodec()
        return super().stage()


class _ServedAcquisition(SeriesAcquisition):
    """In a run, the IOC steps through the frames and reads the detectors for one request."""

    def __init__(self, slm: EpicsSLM, detectors: Sequence["_EpicsDetector"]) -> None:
        super().__init__(slm.name)
        self._slm = slm
        self._detectors = detectors
        self._sent_ahead = None

    def acquire(
        self, targets: Sequence[object], meanwhile: MsgGenerator[None]
    ) -> MsgGenerator[Sequence[FrameReadings]]:
        slm = self._slm
        link = self._slm._link
        if slm._channel in link.staged:
            return super().acquire(targets, meanwhile)
        return StepwiseAcquisition(slm, self._detectors).acquire(targets, meanwhile)

    def stop(self, *, success: bool = False) -> None:
        super().stop()
        self._sent_ahead = None

    def set(self, request: Request | None) -> CallStatus:
        slm = self._slm
        detectors = self._detectors
        whole = CallStatus(self.name, dict, 0)
        if request is None:
            whole.finish()
            return whole
        # The IOC still has the frame that it was to show ahead.
        goes_on = request.targets[0] is self._sent_ahead
        self._sent_ahead = None

        def acquire(showing: Showing, pack: _Pack) -> int:
            rows = slm._ask(
                "acquire",
                targets=list(map(pack, request.targets[goes_on:])),
                ahead=request.ahead and pack(request.ahead),
                goes_on=goes_on,
                roles=[detector._role for detector in detectors],
                sent=showing.sent,
            )
            self._sent_ahead = [*request.targets, request.ahead][len(rows)]
            for *readings, frame in rows:
                for detector, (value, stamp) in zip(detectors, readings, strict=True):
                    detector._reading = (value, frame, stamp)
                request.series.append({k: v for d in detectors for k, v in d.read().items()})
            return int(frame)

        def finish(status: CallStatus) -> None:
            # The request was the SLM's, but the IOC's error says which device failed.
            error = status.exception()
            whole.finish(error and (error.__cause__ or error))

        for each in request.targets:
            slm._check_type(each)
        slm._send(acquire).add_callback(finish)
        return whole


class _EpicsDetector(_ServedDevice):
    dwell = Component(_Served, kind="config")
    dark_level = Component(_Served, kind="config")
    saturation = Component(_Served, kind="config")

    def __init__(self, prefix: str, **kwargs: Any) -> None:
        super().__init__(prefix, **kwargs)
        self._reading = (math.nan, -1, timestamp())

    @property
    def hints(self) -> dict[str, Any]:
        return {"fields": [self.name]}

    def trigger(self) -> CallStatus:
        """Take one reading, once the SLM has settled. Until it is here, the device reads NaN."""
        self._reading = (math.nan, -1, timestamp())
        return self._later(partial(self._acquire, self._link.showing))

    def _acquire(self, showing: Showing | None) -> None:
        follows = showing is not None and not showing.ended.is_set()
        if showing:
            showing.sent.wait()
        value, frame = self._ask("trigger")
        if showing and (follows or self._link.staged):
            showing.ended.wait()
            if showing.frame is None:
                return  # The SLM's own status tells why.
            if frame != showing.frame and not math.isnan(value):
                raise DeviceError(f"it read under frame {frame}, not under frame {showing.frame}")
        self._reading = (value, frame, timestamp())

    def read(self) -> dict[str, Any]:
        value, frame, stamp = self._reading
        return {
            self.name: {"value": value, "timestamp": stamp},
            f"{self.name}_frame": {"value": frame, "timestamp": stamp},
        }

    def describe(self) -> dict[str, Any]:
        key = super().describe()[self.name]
        frame = {"source": key["source"], "dtype": "integer", "shape": []}
        return {self.name: key, f"{self.name}_frame": frame}


class EpicsPMT(_EpicsDetector):
    """The IOC's PMT. Beside its value it reads the count of the frame that the SLM showed."""

    _section = "PMT:"
    _role = "pmt"

    def __init__(self, prefix: str, *, name: str = "pmt", **kwargs: Any) -> None:
        super().__init__(prefix, name=name, **kwargs)


class EpicsPhotodiode(_EpicsDetector):
    """The IOC's photodiode."""

    _section = "Photodiode:"
    _role = "photodiode"

    def __init__(self, prefix: str, *, name: str = "photodiode", **kwargs: Any) -> None:
        super().__init__(prefix, name=name, **kwargs)


class _Shutter(_Served):
    """The shutter, on a channel and a thread of its own so that no attenuator can hold it up."""

    def get(self, **_: Any) -> Any:
        self._readback = self.parent._ask_shutter("get", signal="shutter")
        return self._readback

    def put(self, value: Any, **_: Any) -> None:
        self.parent._ask_shutter("put", signal="shutter", value=value)

    def set(self, value: Any, **_: Any) -> CallStatus:
        driver: DriverThread = self.parent._shutter_driver

        def announced() -> None:
            self.put(value)
            self.parent._announce()

        return driver.call(announced, LONGEST_REQUEST)


class EpicsLaserPower(_ServedDevice):
    """The IOC's laser. The IOC holds it to its limits."""

    _section = "Laser:"

    power = Component(_Served, kind="hinted")
    setpoint = Component(_Served)
    shutter = Component(_Shutter)
    shutter_is_known = Component(_Served, kind="omitted")
    low_limit = Component(_Served, kind="config")
    high_limit = Component(_Served, kind="config")
    has_shutter = Component(_Served, kind="config")
    attenuator_table = Component(_Served, kind="config")
    settle_time = Component(_Served, kind="config")

    def __init__(self, prefix: str, *, name: str = "laser", **kwargs: Any) -> None:
        super().__init__(prefix, name=name, **kwargs)
        self.power.name = name
        self._shutter_channel = self._link.channel("Laser:Shutter")
        self._shutter_driver = DriverThread(self.shutter.name)

    @property
    def limits(self) -> tuple[float, float]:
        return self.low_limit.get(), self.high_limit.get()

    @property
    def position(self) -> float:
        return float(self.read()[self.name]["value"])

    def check_value(self, value: float) -> None:
        self._ask("check", power=value)

    def set(self, value: float) -> CallStatus:
        """Set the power. The status finishes when the light has changed."""
        return self._later(partial(self._ask, "set", power=value))

    def stage(self) -> list[object]:
        self._link.connect(self._shutter_channel, self.timeout.get())
        staged = super().stage()
        self._link.staged.add(self._shutter_channel)
        return staged

    def unstage(self) -> list[object]:
        self._link.staged.discard(self._shutter_channel)
        return super().unstage()

    def pause(self) -> None:
        self._tell_shutter("pause")

    def resume(self) -> None:
        self._tell_shutter("resume")

    def _ask_shutter(self, action: str, **arguments: Any) -> Any:
        return self._shutter_channel.ask(self.timeout.get(), action, **arguments)

    def _tell_shutter(self, action: str) -> None:
        # Behind any move that is under way. An error here would skip the plan's clean-up.
        try:
            self._shutter_driver.call(partial(self._ask_shutter, action), LONGEST_REQUEST).wait()
        except DeviceError as error:
            logger.error("Could not %s the laser: %s", action, error)


def connect(prefix: str, *, timeout: float = 5.0) -> dict[str, Any]:
    """The devices of `cdash ioc` by role: `pmt`, `slm`, and maybe `photodiode` and `laser`."""
    try:
        roles = link_to(prefix).channel(EpicsSLM._section).ask(timeout, "roles")
    except DeviceTimeout as error:
        raise DeviceTimeout(
            f"{error}. Check that the IOC is running, the prefix, and EPICS_CA_ADDR_LIST"
        ) from None
    kinds = {
        "pmt": EpicsPMT,
        "slm": EpicsSLM,
        "photodiode": EpicsPhotodiode,
        "laser": EpicsLaserPower,
    }
    devices = {role: kinds[role](prefix, timeout=timeout) for role in roles}
    for device in devices.values():
        device.wait_for_connection()
    return devices
