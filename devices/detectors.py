"""The PMT and the photodiode."""

import inspect
import math
import time
from collections.abc import Callable
from typing import Any

from ophyd import Component, Signal

from cdash_plans.clock import timestamp

from .base import CalibratedDevice, Quantity, Setting, seconds
from .driver import OVERSLEEP, CallStatus, require_function, sleep_until

_ANALOG_SAMPLE_PERIOD = 1e-4


class SoftDetector(CalibratedDevice):
    """What the PMT and the photodiode share."""

    value = Component(Quantity, value=math.nan, kind="hinted")
    dwell = seconds(at_least=0)
    dark_level = Component(Setting, value=0.0, bounds={}, kind="config")
    saturation = Component(Quantity, value=0.0, bounds={"at_least": 0}, kind="config")

    def __init__(
        self,
        read: Callable[..., float],
        *,
        averages: bool,
        dwell: float,
        dark_level: float,
        saturation: float | None,
        units: str,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_function(f"{self.name}'s reader", read)
        self._read = read
        self._averages = averages
        self._takes_dwell = _takes_dwell(read)
        self.value.name = self.name
        self.value.units = self.dark_level.units = self.saturation.units = units
        self.dwell.put(dwell)
        self.dark_level.put(dark_level)
        self.saturation.put(saturation or 0.0)

    @property
    def in_range(self) -> bool:
        """Whether the latest reading is a number below the saturation."""
        return self.is_in_range(self.value.get())

    def is_in_range(self, value: float) -> bool:
        return math.isfinite(value) and not self.saturates_at(value)

    def saturates_at(self, value: float) -> bool:
        # An inverting amplifier saturates below zero.
        return bool(0 < self.saturation.get() <= abs(value))

    def trigger(self) -> CallStatus:
        """Take one reading. The status finishes when the dwell is over."""
        dwell = self.dwell.get()
        self._latest = request = object()

        def acquire() -> None:
            reading = self.sample(dwell)
            # A call that timed out may come back in the middle of a later reading.
            if self._latest is request:
                self.value.put(reading, timestamp=timestamp())

        return self._call(acquire, dwell)

    @property
    def reads_on_any_thread(self) -> bool:
        """Whether `sample` and `publish` do all that `trigger` and `read` would."""
        as_is = type(self).trigger is SoftDetector.trigger and self.read_attrs == ["value"]
        return as_is and self._binding is None

    def publish(self, value: float, timestamp: float) -> None:
        self.value.put(value, timestamp=timestamp)
        self._announce()

    def sample(self, dwell: float, awake: float = OVERSLEEP) -> float:
        """Take a reading on the caller's thread, which spends the last `awake` seconds so."""
        end = time.perf_counter() + dwell
        if self._takes_dwell:
            return float(self._read(dwell=dwell))
        samples = [float(self._read())]
        while self._averages and time.perf_counter() + _ANALOG_SAMPLE_PERIOD < end:
            time.sleep(_ANALOG_SAMPLE_PERIOD)
            samples.append(float(self._read()))
        reading = samples[0] if len(samples) == 1 else self._average(samples)
        sleep_until(end, awake)
        return reading

    def _average(self, samples: list[float]) -> float:
        # One clipped sample spoils the mean, which alone would not show it.
        peak = max(samples, key=abs)
        return peak if self.saturates_at(peak) else sum(samples) / len(samples)


def _takes_dwell(function: Callable[..., float]) -> bool:
    try:
        return "dwell" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return False


class SoftPMT(SoftDetector):
    """A photomultiplier behind a lab's own function.

    Parameters
    ----------
    read_counts
        Returns one reading. If it has a parameter named `dwell`, it is given the dwell and does
        the integrating.
    mode
        For a function without that parameter: "counting" calls it once a reading, and "analog"
        averages its values over the dwell.
    dwell
        Seconds a reading.
    dark_level
        The reading without light. Plans subtract it; the device reports raw values.
    saturation
        The reading, of either sign, from which the PMT is no longer linear. None or 0 if unknown.
    units
        By default "counts", or "V" in analog mode.
    timeout
        Seconds beyond the dwell after which a reading fails.
    open_driver, close_driver
        For a driver that works only on the thread that opened it. They run on the device's.
    """

    mode = Component(Signal, value="counting", kind="config")

    def __init__(
        self,
        read_counts: Callable[..., float],
        *,
        name: str = "pmt",
        mode: str = "counting",
        dwell: float = 0.0,
        dark_level: float = 0.0,
        saturation: float | None = None,
        units: str | None = None,
        timeout: float = 5.0,
        **kwargs: Any,
    ) -> None:
        if mode not in ("counting", "analog"):
            raise ValueError(f'mode must be "counting" or "analog", not {mode!r}')
        super().__init__(
            read_counts,
            name=name,
            averages=mode == "analog",
            dwell=dwell,
            dark_level=dark_level,
            saturation=saturation,
            units=units or ("V" if mode == "analog" else "counts"),
            timeout=timeout,
            **kwargs,
        )
        self.mode.put(mode)
        self.mode._metadata["write_access"] = False


class SoftPhotodiode(SoftDetector):
    """A monitor of the power in the objective's pupil. Parameters are as for an analog PMT."""

    def __init__(
        self,
        read_power: Callable[..., float],
        *,
        name: str = "photodiode",
        dwell: float = 0.0,
        dark_level: float = 0.0,
        saturation: float | None = None,
        units: str = "mW",
        timeout: float = 5.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            read_power,
            name=name,
            averages=True,
            dwell=dwell,
            dark_level=dark_level,
            saturation=saturation,
            units=units,
            timeout=timeout,
            **kwargs,
        )
