"""The rig behind the IOC, and who may use it."""

import asyncio
import inspect
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

from bluesky.protocols import Readable, Triggerable

from cdash_plans.acquisition.readings import main_fields
from cdash_plans.protocols import HasLimits, HasShutter

from ..acquisition import Request, SoftAcquisition
from ..detectors import SoftPhotodiode, SoftPMT
from ..driver import CallStatus
from ..laser import SoftLaserPower
from ..slm import SoftSLM
from .pvs import Refused
from .run_order import RunOrder

logger = logging.getLogger(__name__)

OPERATOR = "operator"
_FOREIGN_TIMEOUT = 60.0


class ServedRig:
    """One run at a time has the rig: the operator's, or a client's that staged a device.

    Attributes
    ----------
    holder
        None, OPERATOR or the client's token.
    holder_name, connection
        Who that is, in words, and the client's connection.
    """

    def __init__(self, namespace: Mapping[str, Any], prefix: str) -> None:
        self.slm = namespace["slm"]
        if not isinstance(self.slm, SoftSLM):
            raise ValueError(f"the IOC's slm must be a SoftSLM, not {type(self.slm).__name__}")
        self.devices: dict[str, Any] = {"slm": self.slm}
        for role, kind in (("pmt", SoftPMT), ("photodiode", SoftPhotodiode)):
            if (detector := namespace.get(role)) is not None:
                self.devices[role] = _as_soft_detector(detector, kind)
        self.laser: Any = namespace.get("laser")
        if self.laser is not None:
            self.laser = self.devices["laser"] = _as_soft_laser(self.laser)
        self.holder: str | None = None
        self.holder_name = ""
        self.connection: Any = None
        self.paused = False
        self.staged: set[Any] = set()
        self.runs = RunOrder()
        self._prefix = prefix
        self._slm_timing: list[tuple[Any, Any]] = []
        self._power_before = math.nan
        self._last_move: Any = None
        self._series: SoftAcquisition | None = None
        self._series_for: object = None

    def permit(self, client: str | None = None) -> None:
        """Raise if a run other than `client`'s has the rig."""
        if self.holder not in (None, client):
            raise Refused(
                f"the rig is in a run of {self.holder_name}. Write 1 to {self._prefix}Abort "
                "to end that"
            )

    def claim(self, client: str, name: str, connection: Any = None) -> None:
        self.permit(client)
        if self.holder is None:
            # What `calibrate` changes for the time of a run, with the names of the calibrations.
            timing = self.slm.settle_time, self.slm.frame_lag, self.slm.calibration
            self._slm_timing = [(signal, signal.get()) for signal in timing]
            self._power_before = self._power
        self.holder = client
        self.holder_name = name
        self.connection = connection

    def release(self) -> None:
        self.holder = None
        self.holder_name = ""
        self.connection = None
        self.paused = False

    async def show(self, target: Any) -> None:
        self._stop_series()
        status = self.slm.set(target)
        self._last_move = status
        await completion(status)

    async def acquire_series(self, request: Request, roles: Sequence[str]) -> list[list[Any]]:
        """For each target that is reached: each detector's (value, time), and the frame's count."""
        holder = self.holder
        detectors = [self.devices[role] for role in roles]
        if self._series is None or self._series_for != roles:
            self._series = SoftAcquisition(self.slm, detectors)
            self._series_for = roles
        self._last_move = status = self._series.set(request)
        await completion(status)
        if self.holder != holder:
            raise RuntimeError("the IOC has ended this run: it was aborted there")
        return [
            [(row[d.name]["value"], row[d.name]["timestamp"]) for d in detectors]
            + [row[self.slm.frame_count.name]["value"]]
            for row in request.series
        ]

    def _stop_series(self) -> None:
        if self._series:
            self._series.stop()
        self._series = None

    async def acquire(self, detector: Any) -> tuple[float, int]:
        """A reading from when the SLM has settled, and the count of the frame that it showed.

        It is NaN if the SLM was set again in the meantime.
        """
        move = self._last_move
        reading = CallStatus(detector.name, detector.trigger, 0)

        def trigger(_: object = None) -> None:
            detector.trigger().add_callback(lambda status: reading.finish(status.exception()))

        if move is None:
            trigger()
        else:
            move.add_callback(trigger)  # On the SLM's thread, which saves a turn of our loop.
        await completion(reading)
        value = detector.value.get() if move is self._last_move else math.nan
        return value, self.slm.frame_count.get()

    async def evict(self) -> str:
        """End a client's run without its help: no light, and a wavefront on the SLM.

        Returns what the operator must know of the rig now.
        """
        self.holder = "nobody"
        self.connection = None
        self._stop_series()
        try:
            await self.darken()
            for signal, value in self._slm_timing:
                await asyncio.to_thread(signal.put, value)
            await self.show(self.slm.wavefront)
            return f"The light is off. {await self._lower_power()}".strip()
        except Exception as error:
            logger.error("The clean-up is incomplete: %s", error)
            return f"The clean-up is incomplete: {error}"
        finally:
            while self.staged:
                self.staged.pop().unstage()
            self.release()

    async def _lower_power(self) -> str:
        """It is not raised, since the client may have lowered it for good, as `max_signal` does."""
        power = self._power
        before = self._power_before
        if power > before:
            await completion(self.laser.setpoint.set(before))
        if not power < before:
            return ""
        return f"The laser stays at {power:.3g}, and was at {before:.3g} before that run."

    @property
    def _power(self) -> float:
        return math.nan if self.laser is None else float(self.laser.setpoint.get())

    async def darken(self) -> None:
        if self.laser is not None:
            try:
                await completion(self.laser.shutter.set(0))
            except Exception:
                await completion(self.laser.setpoint.set(self.laser.limits[0]))
                raise


async def completion(status: Any) -> None:
    """Wait for a soft device's status, which has a timeout of its own."""
    loop = asyncio.get_running_loop()
    done = loop.create_future()

    def wake() -> None:
        if not done.cancelled():
            done.set_result(None)

    status.add_callback(lambda _: loop.call_soon_threadsafe(wake))
    await done
    status.wait()


def _as_soft_detector(device: Any, kind: Any) -> Any:
    if isinstance(device, SoftPMT | SoftPhotodiode):
        return device
    field = _main_field(device)
    triggered = isinstance(device, Triggerable)

    def read(dwell: float) -> float:
        if triggered:
            device.trigger().wait(_FOREIGN_TIMEOUT)
        return float(device.read()[field]["value"])

    return kind(read, name=device.name, timeout=_FOREIGN_TIMEOUT)


def _as_soft_laser(device: Any) -> SoftLaserPower:
    if isinstance(device, SoftLaserPower):
        return device
    field = _main_field(device)
    low, high = device.limits if isinstance(device, HasLimits) else (0, 0)
    if not low < high:
        raise ValueError(f"the IOC serves no laser without limits, and {device.name} has none")
    shutter = device.shutter if isinstance(device, HasShutter) else None
    return SoftLaserPower(
        lambda power: device.set(power).wait(_FOREIGN_TIMEOUT),
        limits=(max(low, 0), high),
        name=device.name,
        read_power=lambda: device.read()[field]["value"],
        write_shutter=shutter and (lambda to: shutter.set(int(to)).wait(_FOREIGN_TIMEOUT)),
        timeout=_FOREIGN_TIMEOUT,
    )


def _main_field(device: Any) -> str:
    if not isinstance(device, Readable) or inspect.iscoroutinefunction(device.describe):
        raise ValueError(f"the IOC serves ophyd devices, not {type(device).__name__}")
    fields = list(device.describe())  # type: ignore[arg-type]
    candidates = main_fields(device, fields)
    if len(candidates) != 1:
        raise ValueError(f"{device.name} has no single main field: hint one of {fields}")
    return candidates[0]
