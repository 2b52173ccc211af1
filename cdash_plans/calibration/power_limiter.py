"""Keeps the pupil power down while a plan shows frames that pass more than the uniform grating."""

import math
import statistics
from collections.abc import Callable
from typing import TypeVar

from bluesky.utils import MsgGenerator

from ..acquisition.messages import wait
from ..acquisition.noise import Mean
from ..acquisition.readings import Reading
from ..acquisition.rig import Rig
from ..algorithm import Wavefront
from ..frames import PhaseFrame
from .gratings import Gratings
from .pauses import PausedPanel
from .result import CalibrationError

T = TypeVar("T")

# The brightest frame is given this share of the limit. The rest is for drift and noise.
_AIM = 0.85
_DRIFT_ALLOWED = 1.15
_FIRST_SHARE = 1 / 256
_LARGEST_STEP = 1.4


class TooMuchLight(CalibrationError):
    """A frame passed more than any frame of a sound panel could."""


class PupilPowerLimiter:
    """Steers the laser by the photodiode, trusting neither the attenuator nor the panel.

    A miscalibrated grating may pass far less than `power_fraction`, so no factor is safe. The
    laser is therefore brought up from nearly nothing while the brightest frame is shown.

    Attributes
    ----------
    limit
        The most light that the photodiode may see: by default that of the uniform grating.
    patience
        Seconds in which the panel is sure to settle, whatever its `settle_time` says.
    peak, uniform_transmission
        The brightest frame's light once the laser is lowered, and the uniform grating's share.
    """

    def __init__(self, rig: Rig, limit: float | None, patience: float) -> None:
        if rig.photodiode is None or rig.laser is None or not rig.laser.adjustable:
            raise ValueError(
                "calibration frames pass more light than the uniform grating, so this plan needs "
                "a photodiode, and a laser that has been set to a power above zero"
            )
        self.rig = rig
        self.laser = rig.laser
        self.gratings = Gratings.of(rig.slm_configuration)
        self.limit = limit or math.inf
        self.patience = patience
        self.full_power = self.laser.power
        self.peak = self.uniform_transmission = self.noise = math.nan
        self._panel = PausedPanel(rig, self.full_power)
        self._name = rig.photodiode.device.name
        self._main_field = rig.photodiode.main
        self._dark = self._main_field.dark_level
        self._uniform_level = math.inf

    def lit(
        self,
        plan: Callable[[PhaseFrame], MsgGenerator[T]],
        *on_fault: Callable[[Exception], MsgGenerator[None]],
    ) -> MsgGenerator[T]:
        """Run `plan` with light on the sample, at a power that is safe for any frame."""
        rig = self.rig
        return rig.lit(
            rig.at_own_power(self.dimmed(plan)), lambda _: rig.flush(rig.resting), *on_fault
        )

    def dimmed(self, plan: Callable[[PhaseFrame], MsgGenerator[T]]) -> MsgGenerator[T]:
        """Run `plan` at a power that is safe for any frame. It is given the brightest frame.

        After a fault the laser stays low, since the panel may be stuck on a bright frame.
        """
        return self._panel.around(self._dimmed(plan), self.show)

    def _dimmed(self, plan: Callable[[PhaseFrame], MsgGenerator[T]]) -> MsgGenerator[T]:
        yield from self._take_stock()
        yield from self.laser.set(self.laser.low)
        floor = (yield from self.level(num_reads=5)) - self.noise
        if floor > self.gratings.power_fraction * self.limit:
            raise CalibrationError(
                f"{self.laser.device.name} cannot be lowered enough: at {self.laser.low:g} it "
                f"still gives {floor / self._uniform_level:.0%} of its light, and calibration "
                f"frames pass {1 / self.gratings.power_fraction:.3g} times as much as the uniform "
                "grating. Lower its lower limit, or pass a max_pupil_power that the sample can take"
            )
        self.laser.home = self.laser.power
        result = yield from plan((yield from self._find_brightest()))
        yield from self.laser.set(self.laser.home)
        yield from self.show(self.rig.resting)
        expected = self.uniform_transmission * self.peak
        if (yield from self.level(num_reads=5)) > 1.5 * expected + 3 * self.noise:
            raise CalibrationError("the SLM did not go back to the uniform grating")
        self.laser.home = self.full_power
        yield from self.laser.set(self.full_power)
        return result

    def restore(self) -> MsgGenerator[None]:
        """Go back to the uniform grating and its power, after a `CalibrationError` was caught."""

        def back() -> MsgGenerator[None]:
            yield from self.laser.set(self.laser.low)
            yield from self.show(self.rig.resting)
            yield from self._approach(self._uniform_level + 3 * self.noise)

        return self._panel.around(back(), self.show)

    def reconfiguring(self, plan: MsgGenerator[None]) -> MsgGenerator[None]:
        """Run `plan`, which changes what the uniform grating passes, and stay within the limit."""
        yield from self._take_stock()
        yield from self.laser.set(self.laser.low)
        self.laser.home = self.laser.power
        yield from plan
        yield from self.show(self.rig.resting)
        yield from self._approach(self.limit + self.noise)

    def show(self, target: object) -> MsgGenerator[None]:
        """Show `target` for certain, on a panel that may lag and be slow."""
        yield from self.flush(target)
        yield from wait(self.patience)

    def flush(self, target: object) -> MsgGenerator[None]:
        self._panel.frame = target
        yield from self.rig.flush(target)

    def read(self, target: object = None, num_reads: int = 1) -> MsgGenerator[Reading]:
        """Show `target`, if given, and average some reads. Too much light ends the plan."""
        if target is not None:
            self._panel.frame = target
        readings = yield from self.rig.read_repeatedly(target, num_reads, self._guard)
        return readings[-1] | {
            key: statistics.fmean(each[key] for each in readings) for key in readings[0]
        }

    def read_dark(self, num_reads: int) -> MsgGenerator[list[Reading]]:
        """Read without light. Raises if the attenuator still moves the photodiode's reading."""
        laser = self.laser

        def read_around_low_power() -> MsgGenerator[list[Reading]]:
            before = yield from self.rig.read_repeatedly(None, num_reads // 2)
            power = laser.power
            yield from laser.set(laser.low)
            lowered = yield from self.rig.read_repeatedly(None, num_reads // 2)
            yield from laser.set(power)
            after = yield from self.rig.read_repeatedly(None, num_reads // 2)
            low, *others = (Mean.of([*map(self.light, each)]) for each in (lowered, before, after))
            # An offset that drifts does not come back with the power.
            fall = min(mean.value for mean in others) - low.value
            drift = abs(others[0].value - others[1].value)
            if fall > drift and all(mean.differs_from(low, 6) for mean in others):
                laser.trust_shutter = False
                raise CalibrationError(
                    f"the shutter of {laser.device.name} stays open when it is told to close: "
                    f"{self._name} still follows the power. Check the shutter and its controller"
                )
            return before + after

        if laser.has_shutter:
            return laser.in_the_dark(read_around_low_power())
        return laser.in_the_dark(self.rig.read_repeatedly(None, num_reads))

    def level(self, target: object = None, num_reads: int = 3) -> MsgGenerator[float]:
        return self.light((yield from self.read(target, num_reads)))

    def light(self, reading: dict[str, float]) -> float:
        return reading[self._main_field.field] - self._dark

    def _guard(self, reading: dict[str, float]) -> None:
        level = self.light(reading)
        if not math.isfinite(level) or self._main_field.saturated(reading):
            raise CalibrationError(f"{self._name} is saturated or broken: it read {level:g}")
        if level > _DRIFT_ALLOWED * max(self.limit, self._uniform_level) + 5 * self.noise:
            raise TooMuchLight(
                f"too much light: {self._name} read {level:.3g}, and the limit is {self.limit:.3g}"
            )

    def _take_stock(self) -> MsgGenerator[None]:
        """Measure the photodiode's offset and noise, and the uniform grating's light."""
        if self.laser.has_shutter:
            dark = yield from self.read_dark(20)
            self._dark = statistics.fmean(reading[self._main_field.field] for reading in dark)
        yield from self.show(Wavefront.uniform())
        readings = yield from self.rig.read_repeatedly(None, 12, self._guard)
        levels = [self.light(reading) for reading in readings]
        self._uniform_level = statistics.fmean(levels)
        self.noise = statistics.stdev(levels)
        if self.limit == math.inf:
            self.limit = self._uniform_level
        if self.limit <= 10 * self.noise or self._uniform_level <= 1.5 * self.noise:
            raise CalibrationError(
                f"too little light on {self._name}: {self._uniform_level:.3g}, with a noise of "
                f"{self.noise:.2g}. Check the beam, or raise its dwell. If the uniform grating "
                "is too dark, pass a max_pupil_power that the sample can take"
            )

    def _find_brightest(self) -> MsgGenerator[PhaseFrame]:
        frames = self.gratings.brightest()
        # Should the photodiode go blind, this keeps a sound panel within the limit.
        share = min(self.gratings.power_fraction * self.limit / self._uniform_level, 1)
        # Enough light to tell the frames apart, and little enough for the best of them.
        yield from self.show(frames[len(frames) // 2])
        yield from self._approach(self.limit / 4, min(share, self.gratings.power_fraction) / 2)
        levels = []
        for frame in frames:
            yield from self.flush(frame)
            levels.append((yield from self.level(num_reads=5)))
        brightest = frames[levels.index(max(levels))]
        yield from self.show(brightest)
        yield from self._approach(_AIM * self.limit, share)
        self.peak = yield from self.level(num_reads=5)
        if self.peak <= 3 * self.noise:
            raise CalibrationError(f"too little light on {self._name} once the laser is lowered")
        yield from self.show(Wavefront.uniform())
        self.uniform_transmission = (yield from self.level(num_reads=10)) / self.peak
        yield from self.show(brightest)
        return brightest

    def _approach(self, wanted: float, share: float = 1) -> MsgGenerator[None]:
        """Raise the laser until the photodiode reads `wanted`, up to `share` of its full power.

        Each step allows for light that grows with the square of the setting, as behind a wave
        plate near extinction.
        """
        laser = self.laser
        ceiling = share * self.full_power
        for _ in range(60):
            level = max((yield from self.level()), 1e-9 * wanted)
            old = laser.power
            factor = min(math.sqrt(wanted / level), _LARGEST_STEP)
            if old < _FIRST_SHARE * self.full_power and factor == _LARGEST_STEP:
                yield from laser.set(_FIRST_SHARE * self.full_power, ceiling=self.full_power)
            elif not 1 <= factor < 1.005 or old * factor >= ceiling:
                yield from laser.set(old * factor, ceiling=ceiling)
            if laser.power == old:
                break
        laser.home = laser.power
