"""The PVs of each device. `refresh` brings them up to date, whoever used the device."""

import asyncio
import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cdash_plans.algorithm import Wavefront, mode_frequencies
from cdash_plans.checks import MAX_MODES

from ..acquisition import Request
from ..epics import wire
from ..hologram import Encoding
from .pvs import FINE, SATURATED, UNDEFINED, UNREADABLE, Alarm, Database, Handler, Pv
from .requests import Requests
from .rig import OPERATOR, ServedRig, completion

MASK_SIZE = 128


class _DevicePvs:
    def __init__(self, database: Database, section: str, rig: ServedRig, device: Any) -> None:
        self._database = database
        self._section = section
        self._rig = rig
        self._device = device
        self._mirrors: list[tuple[Pv, Callable[[], Any]]] = []

    def _mirror(
        self, name: str, get: Callable[[], Any], handler: Handler | None = None, **options: Any
    ) -> None:
        pv = self._database.number(self._section + name, get(), handler, **options)
        self._mirrors.append((pv, get))

    def _setting(self, name: str, signal: Any, kind: type = float, **options: Any) -> None:
        async def put(value: Any) -> None:
            self._rig.permit()
            await asyncio.to_thread(signal.put, kind(value))

        self._mirror(name, lambda: kind(signal.get()), put, units=signal.units, **options)

    async def refresh(self) -> None:
        for pv, get in self._mirrors:
            value = get()
            # An alarm from a refused write stays until the value changes.
            if value != pv.value:
                await pv.follow(value, UNDEFINED if math.isnan(value) else FINE)


class SlmPvs(_DevicePvs):
    def __init__(self, database: Database, rig: ServedRig) -> None:
        slm = rig.slm
        super().__init__(database, "SLM:", rig, slm)
        self._codec = wire.TargetCodec()
        self._ahead: Any = None
        self._drawn: Wavefront | None = None
        self._mirror("Frame", lambda: slm.frame_count.get() % 2**31)
        for axis, name in enumerate(("Row", "Column")):
            self._mirror(f"{name}s", partial(self._side, "shape", axis), units="pixels")
            centre = partial(self._side, "pattern_center", axis)
            self._mirror(f"Center{name}", centre, partial(self._centre, axis), units="pixels")
            side = partial(self._side, "pattern_shape", axis)
            self._mirror(f"Pattern{name}s", side, partial(self._resize, [axis]), units="pixels")
        square = partial(self._resize, [0, 1])
        self._mirror("PatternSize", lambda: min(slm.encoding.pattern_shape), square, units="pixels")
        self._setting("GratingPeriod", slm.grating_period, int)
        self._setting("PowerFraction", slm.power_fraction, limits=(0, 1))
        self._setting("SettleTime", slm.settle_time, precision=4)
        self._weights = database.array("SLM:Weights", 2 * MAX_MODES, self._show_weights)
        database.command("SLM:Uniform", partial(self._show_for_outsider, Wavefront.uniform()))
        self._phase = database.array("Mask", MASK_SIZE**2, units="rad")
        self._amplitude = database.array("MaskAmplitude", MASK_SIZE**2)
        actions = {
            "show": self._show,
            "acquire": self._acquire,
            "check": self._check,
            "frame": self._frame,
            "wavefront": self._wavefront,
            "reconfigure": self._reconfigure,
        }
        Requests(database, "SLM:", rig, slm, actions)  # type: ignore[arg-type]

    async def refresh(self) -> None:
        await super().refresh()
        if (wavefront := self._device.wavefront) is not self._drawn:
            self._drawn = wavefront
            field = wavefront.field(MASK_SIZE).astype(np.complex64).ravel()
            await self._phase.show(np.angle(field))
            await self._amplitude.show(np.abs(field))
            await self._weights.show(wavefront.weights.view(float), FINE)

    def _side(self, field: str, axis: int) -> int:
        return int(getattr(self._device.encoding, field)[axis])

    async def _centre(self, axis: int, value: int) -> None:
        self._rig.permit()
        centre = list(self._device.encoding.pattern_center)
        centre[axis] = int(value)
        await asyncio.to_thread(self._device.reconfigure, pattern_center=centre)

    async def _resize(self, axes: list[int], value: int) -> None:
        self._rig.permit()
        shape = enumerate(self._device.encoding.pattern_shape)
        rows, columns = (int(value) if axis in axes else side for axis, side in shape)
        size = rows if rows == columns else [rows, columns]
        await asyncio.to_thread(self._device.reconfigure, pattern_size=size)

    async def _show_weights(self, parts: Any) -> None:
        self._rig.permit()
        if len(parts) % 2 or not len(parts):
            raise ValueError("it takes a real and an imaginary part for each mode")
        weights = np.array(parts, dtype=float).view(complex)
        modes = mode_frequencies(len(weights), min(self._device.encoding.pattern_shape))
        await self._show_for_outsider(Wavefront(modes, weights))

    async def _show_for_outsider(self, wavefront: Wavefront) -> None:
        self._rig.permit()
        await self._rig.show(wavefront)
        await self.refresh()

    async def _show(self, target: dict[str, Any]) -> int:
        await self._rig.show(self._codec.unpack(target))
        return int(self._device.frame_count.get())

    async def _acquire(
        self,
        targets: list[Any],
        roles: list[str],
        ahead: Any,
        goes_on: bool,
    ) -> list[list[Any]]:
        """If it `goes_on`, the first frame is the one that followed the last request's readings."""
        shown = [self._ahead] * goes_on + list(map(self._codec.unpack, targets))
        following = ahead and self._codec.unpack(ahead)
        for target in shown:
            self._device.check_value(target)
        rows = await self._rig.acquire_series(Request(shown, following), roles)
        self._ahead = [*shown, following][len(rows)]
        return rows

    async def _check(self, target: dict[str, Any]) -> None:
        self._device.check_value(wire.TargetCodec().unpack(target))

    async def _wavefront(self) -> dict[str, Any]:
        return Wavefront.to_dict(self._device.wavefront)

    async def _frame(self) -> dict[str, Any] | None:
        frame = self._device.frame
        return None if frame is None else await asyncio.to_thread(wire.pack_array, frame)

    async def _reconfigure(self, recorded: dict[str, Any]) -> None:
        def apply() -> None:
            old = self._device.encoding
            record = {field.name: old.recorded(field.name) for field in dataclasses.fields(old)}
            new = Encoding.from_record(record | recorded)
            self._device.reconfigure(**{name: getattr(new, name) for name in recorded})

        await asyncio.to_thread(apply)


class DetectorPvs(_DevicePvs):
    def __init__(self, database: Database, section: str, rig: ServedRig, detector: Any) -> None:
        super().__init__(database, section, rig, detector)
        self._value = database.number(f"{section}Value", math.nan, units=detector.value.units)
        self._frame = database.number(f"{section}Frame", 0)
        self._setting("Dwell", detector.dwell, precision=4)
        self._setting("DarkLevel", detector.dark_level)
        self._setting("Saturation", detector.saturation)
        database.command(f"{section}Trigger", self._trigger_for_outsider)
        Requests(database, section, rig, detector, {"trigger": self._trigger})
        self._one_at_a_time = asyncio.Lock()
        self._latest: tuple[float, int] | None = None
        self._published: tuple[float, int] | None = None
        detector.value.subscribe(self._note, run=False)

    def _note(self, value: float, **_: Any) -> None:
        self._latest = value, self._rig.slm.frame_count.get()

    async def refresh(self) -> None:
        await super().refresh()
        if (latest := self._latest) is not self._published and latest is not None:
            self._published = latest
            await self._frame.show(latest[1] % 2**31)
            await self._value.show(latest[0], self._alarm_for(latest[0]))

    def _alarm_for(self, value: float) -> Alarm:
        if not math.isfinite(value):
            return UNREADABLE
        return SATURATED if self._device.saturates_at(value) else FINE

    async def _trigger(self) -> tuple[float, int]:
        async with self._one_at_a_time:
            value = math.nan
            try:
                value, frame = await self._rig.acquire(self._device)
            finally:
                self._note(value)
            return value, frame

    async def _trigger_for_outsider(self) -> None:
        self._rig.permit()
        try:
            await self._trigger()
        finally:
            await self.refresh()


class LaserPvs(_DevicePvs):
    def __init__(self, database: Database, rig: ServedRig) -> None:
        laser = rig.laser
        super().__init__(database, "Laser:", rig, laser)
        scale = {"units": laser.power.units, "limits": laser.limits}
        laser.read()
        self._mirror("Power", lambda: float(laser.setpoint.get()), self._set_for_outsider, **scale)
        self._mirror("Power_RBV", lambda: float(laser.power.get()), **scale)
        self._positions = ("Closed", "Open")
        self._shutter = database.choice("Laser:Shutter", self._positions, self._move_shutter)
        self._shutter_readback = database.choice("Laser:Shutter_RBV", self._positions)
        Requests(database, "Laser:", rig, laser, {"set": self._set, "check": self._check})
        actions = {"pause": partial(self._pause, True), "resume": partial(self._pause, False)}
        Requests(database, "Laser:Shutter", rig, laser, actions)

    async def refresh(self) -> None:
        await super().refresh()
        position = self._positions[self._device.shutter.get()]
        await self._shutter.follow(position)
        await self._shutter_readback.follow(position)

    async def _set(self, power: float) -> None:
        await completion(self._device.set(power))

    async def _check(self, power: float) -> None:
        self._device.check_value(power)

    async def _pause(self, paused: bool) -> None:
        self._rig.paused = paused and self._rig.holder not in (None, OPERATOR)
        await asyncio.to_thread(self._device.pause if paused else self._device.resume)

    async def _set_for_outsider(self, power: float) -> None:
        # A paused plan takes up the new power when it goes on.
        if not self._rig.paused:
            self._rig.permit()
        await completion(self._device.setpoint.set(float(power)))
        await asyncio.to_thread(self._device.read)
        await self.refresh()

    async def _move_shutter(self, position: str) -> None:
        if opens := position == "Open":
            self._rig.permit()
        await completion(self._device.shutter.set(int(opens)))
        await self.refresh()
