"""A scanner that hands over whole frames, such as `devices.SoftScanner`."""

import math
from collections.abc import Mapping
from functools import partial
from statistics import fmean, stdev
from typing import Any

import numpy as np
from bluesky import Msg
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from ..acquisition.messages import Pending, check, configuration, read
from ..acquisition.readings import LASER_POWER
from ..acquisition.rig import Rig
from ..algorithm import Wavefront
from ..protocols import FrameScanner
from .raster import Raster
from .scanner import Frame, Place, Scanner

PIXEL_DOSE = 0.01
"""The dose of a pixel in reads, unless a scanner says: 10 microseconds against a millisecond."""

_POWER_READS = 6
_DARK_SIDE = 32
_DARK_PIXEL = 0.5
# The photodiode sees the light if that lifts it by this many times the noise of one read.
_SIGNIFICANT = 8
# Of the first frame's power. Scaling up from less than this would only show noise.
_DROPOUT = 0.1


class WholeFrameScanner(Scanner):
    """Made by `connect_frame_scanner`. Its frames are stored as they come.

    The frames come from the scanner's own detector, whose offset only darkness tells. So they are
    scaled to one pupil power only on a rig that has both a photodiode and a shutter.
    """

    def __init__(
        self, rig: Rig, nonlinearity: float, device: Any, settings: Mapping[str, Any]
    ) -> None:
        super().__init__(rig, nonlinearity)
        self.devices = [device]
        self.origin = (0.0, 0.0)
        self.scale = 1.0
        self._device = device
        self.finest_pixel = float(settings.get("pixel_size", 0))
        self.pixel_dose = float(settings.get("pixel_dose", PIXEL_DOSE))
        self._reach = [float(settings.get(f"reach_{axis}", 0)) or math.inf for axis in "yx"]
        self._saturation = float(settings.get("saturation", 0))
        self._has_been_dark = False
        self._dark_level = 0.0
        self._dark_power = math.nan
        self._first_power = math.nan

    @property
    def plan_args(self) -> dict[str, Any]:
        return {"scanner": self._device.name}

    @property
    def scales_to_power(self) -> bool:
        return not math.isnan(self._dark_power)

    @property
    def saturation(self) -> float | None:
        return self._saturation - self._dark_level if self._saturation else None

    def check(self, place: Place) -> MsgGenerator[None]:
        return check(self._device, place)

    def raster_near(self, place: Place, side: int, pixel_size: float) -> Raster:
        """Up to `side` x `side` pixels, centred as near to `place` as the scanner reaches."""
        counts = [max(int(min(side, 2 * reach / pixel_size)), 1) for reach in self._reach]
        rooms = np.maximum(np.subtract(self._reach, np.multiply(counts, pixel_size / 2)), 0)
        y, x = np.clip(place, -rooms, rooms).tolist()
        return Raster((y, x), (counts[0], counts[1]), pixel_size, self.scale)

    def find_offsets(self, lit: Wavefront) -> MsgGenerator[None]:
        laser = self.rig.laser
        if self._has_been_dark or not (self.rig.photodiode and laser and laser.has_shutter):
            return
        self._has_been_dark = True

        def in_the_dark() -> MsgGenerator[tuple[list[float], NDArray[Any]]]:
            # Before the powers, which gives a slow shutter time to close.
            values = yield from self._frame(self.raster_near(self.origin, _DARK_SIDE, _DARK_PIXEL))
            return (yield from self._read_powers()), values

        def attempt() -> MsgGenerator[tuple[list[float], list[float], NDArray[Any]]]:
            bright = yield from self._read_powers()
            return bright, *(yield from laser.in_the_dark(in_the_dark()))

        bright, dark, values = yield from self.rig.interruptions.undisturbed(attempt)
        # A scanner's own shutter may keep the light from the photodiode between frames.
        if fmean(bright) - fmean(dark) > _SIGNIFICANT * max(stdev(bright), stdev(dark)):
            self._dark_power = fmean(dark)
            self._dark_level = float(np.nanmean(values))

    def grab(self, raster: Raster) -> MsgGenerator[Frame]:
        yield Msg("checkpoint")
        frame = yield from self.rig.interruptions.undisturbed(partial(self._attempt, raster))
        if self._saturation:
            self.num_saturated += int((frame.values >= self._saturation).sum())
        return frame

    def go_back(self) -> MsgGenerator[None]:
        return self.rig.interruptions.undisturbed(partial(self._move, {}))

    def _targets(self, place: Place) -> dict[Any, Any]:
        return {self._device: place}

    def _attempt(self, raster: Raster) -> MsgGenerator[Frame]:
        rig = self.rig
        yield from self._move({})
        yield from rig.follow_user()
        readings = {LASER_POWER: rig.laser.power} if rig.laser else {}
        gain = 1.0
        if rig.photodiode:
            power = fmean((yield from self._read_powers()))
            readings[rig.photodiode.main.field] = power
            gain = self._gain_at(power - self._dark_power)
        return Frame(raster, (yield from self._frame(raster)), self._dark_level, gain, readings)

    def _gain_at(self, power: float) -> float:
        if math.isnan(self._first_power) and power > 0:
            self._first_power = power
        if not power > _DROPOUT * self._first_power:
            return 1.0
        return float((self._first_power / power) ** self.nonlinearity)

    def _frame(self, raster: Raster) -> MsgGenerator[NDArray[Any]]:
        device = self._device
        self._positions.pop(device, None)
        preparing = Pending()
        yield from preparing.prepare(device, (raster.center, raster.size, raster.shape))
        yield from preparing.wait()
        count = self.rig.interruptions.count
        yield from _trigger(device)
        if count != self.rig.interruptions.count:  # The caller takes the frame again.
            return np.zeros(raster.shape)
        return np.asarray((yield from read(device))[device.name]["value"])

    def _read_powers(self) -> MsgGenerator[list[float]]:
        photodiode = self.rig.photodiode
        assert photodiode is not None
        powers = []
        for _ in range(_POWER_READS):
            yield from _trigger(photodiode.device)
            readings = yield from read(photodiode.device)
            powers.append(float(readings[photodiode.main.field]["value"]))
        return powers


def _trigger(device: Any) -> MsgGenerator[None]:
    if hasattr(device, "trigger"):
        pending = Pending()
        yield from pending.trigger([device])
        yield from pending.wait()


def connect_frame_scanner(
    rig: Rig, nonlinearity: float, device: Any
) -> MsgGenerator[WholeFrameScanner]:
    """Check that `device` is a `FrameScanner`. Nothing moves."""
    if not isinstance(device, FrameScanner):
        raise TypeError(
            f"scanner must be a frame scanner such as SoftScanner, not {type(device).__name__}"
        )
    return WholeFrameScanner(rig, nonlinearity, device, (yield from configuration(device)))
