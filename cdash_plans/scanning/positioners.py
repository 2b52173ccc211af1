"""Two positioners as a scanner, which reads the PMT pixel by pixel."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from bluesky import Msg
from bluesky.plan_stubs import rd
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.messages import ask, check
from ..acquisition.offset_check import OffsetCheck
from ..acquisition.readings import Normaliser, Reading
from ..acquisition.rig import Rig
from ..algorithm import Wavefront
from ..checks import real_number
from .raster import Raster, micrometres_in
from .scanner import Frame, Place, Scanner

# Of the first pixel's power. Scaling up from less than this would only show noise.
_DROPOUT = 0.01


class PositionerScanner(Scanner):
    """Made by `connect_positioners`. Each pixel is scaled to the pupil power of the first."""

    def __init__(
        self, rig: Rig, nonlinearity: float, motors: list[Any], origin: Place, scale: float | None
    ) -> None:
        super().__init__(rig, nonlinearity)
        self.devices = motors
        self.origin = origin
        self.scale = scale
        self._normaliser: Normaliser | None = None
        self._offset_remark = ""
        self._num_unlit = 0
        self.scales_to_setpoint = rig.photodiode is None and rig.monitor is not None

    @property
    def plan_args(self) -> dict[str, Any]:
        return {"scan_y": self.devices[0].name, "scan_x": self.devices[1].name}

    @property
    def scales_to_power(self) -> bool:
        return self.rig.photodiode is not None

    @property
    def saturation(self) -> float | None:
        pmt = self.rig.pmt.main
        return pmt.full_scale if pmt.saturation else None

    @property
    def remarks(self) -> list[str]:
        unlit = [f"{self._num_unlit} pixels had no light."] if self._num_unlit else []
        return [*super().remarks, *unlit, self._offset_remark]

    def check(self, place: Place) -> MsgGenerator[None]:
        for motor, position in self._targets(place).items():
            yield from check(motor, position)

    def find_offsets(self, lit: Wavefront) -> MsgGenerator[None]:
        offsets = yield from OffsetCheck(self.rig, self.nonlinearity).measure(lit)
        self._offset_remark = offsets.remark

    def grab(self, raster: Raster) -> MsgGenerator[Frame]:
        raw = {column: np.full(raster.shape, math.nan) for column in self.rig.columns()}
        frame = Frame(raster, np.full(raster.shape, math.nan), readings=raw)
        for pixel in np.ndindex(raster.shape):
            yield Msg("checkpoint")
            attempt = partial(self._read_at, raster.place(*pixel))
            reading = yield from self.rig.interruptions.undisturbed(attempt)
            frame.values[pixel] = self._signal(reading)
            for column, values in raw.items():
                values[pixel] = reading[column]
            self.unfinished = frame
        self.unfinished = None
        return frame

    def go_back(self) -> MsgGenerator[None]:
        return self.park(self.origin)

    def _targets(self, place: Place) -> dict[Any, Any]:
        return dict(zip(self.devices, place, strict=True))

    def _read_at(self, place: Place) -> MsgGenerator[Reading]:
        yield from self._move(self._targets(place))
        yield from self.rig.follow_user()
        return (yield from self.rig.read())

    def _signal(self, reading: Reading) -> float:
        pmt = self.rig.pmt.main
        monitor = self.rig.monitor
        self.num_saturated += pmt.saturated(reading)
        floor = _DROPOUT * self._normaliser.level if self._normaliser else 0
        if monitor and not monitor.light(reading) > floor:
            self._num_unlit += 1
            return math.nan
        if self._normaliser is None:
            self._normaliser = Normaliser.at_power_of([reading], pmt, monitor, self.nonlinearity)
        # Each correction finds the offset anew.
        self._normaliser = replace(self._normaliser, pmt=pmt)
        return self._normaliser.signal(reading)


def connect_positioners(
    rig: Rig, nonlinearity: float, scan_y: Any, scan_x: Any, scale: float | None
) -> MsgGenerator[PositionerScanner]:
    """Check the positioners, and find their places and their unit. Nothing moves."""
    y, y_unit = yield from inspect_positioner("scan_y", scan_y)
    x, x_unit = yield from inspect_positioner("scan_x", scan_x)
    if scan_y is scan_x:
        raise ValueError(f"scan_y and scan_x are both {scan_y.name}")
    scales = {micrometres_in(y_unit), micrometres_in(x_unit)}
    if len(scales - {None}) > 1:
        raise ValueError(f"scan_y and scan_x must have the same unit, not {[y_unit, x_unit]}")
    if scale is None and len(scales) == 1:
        (scale,) = scales
    return PositionerScanner(rig, nonlinearity, [scan_y, scan_x], (y, x), scale)


def inspect_positioner(role: str, motor: Any) -> MsgGenerator[tuple[float, str]]:
    """Where it is, and its unit."""
    if not (isinstance(motor, Movable) and isinstance(motor, Readable)):
        raise TypeError(f"{role} must be a Bluesky positioner, not {type(motor).__name__}")
    position = yield from rd(motor, default_value=None)
    if position is None:  # A pause cut the read short.
        position = yield from rd(motor, default_value=None)
    described = (yield from ask(motor.describe)).get(motor.name, {})
    unit = str(described.get("units") or getattr(motor, "egu", ""))
    return real_number(f"{motor.name}'s position", position), unit
