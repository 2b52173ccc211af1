"""What the soft devices share."""

import json
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ophyd import Component, Device, Signal

from cdash_plans.checks import real_number

from .driver import CallStatus, DriverThread
from .exposure import Exposure

T = TypeVar("T")


class Quantity(Signal):
    """A signal with units. `bounds`, as `real_number` takes them, limit what can be put."""

    def __init__(
        self, *, units: str = "", bounds: dict[str, float] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.units = units
        self._bounds = bounds

    def check_value(self, value: Any) -> None:
        if self._bounds is not None:
            real_number(self.name, value, **self._bounds)

    def describe(self) -> dict[str, Any]:
        description = super().describe()
        if self.units:
            description[self.name]["units"] = self.units
        return description


class Setting(Quantity):
    """A value that a calibration can fill in. It changes at once, without ophyd's thread."""

    def put(self, value: Any, **kwargs: Any) -> None:
        super().put(value, **kwargs)
        self.parent.forget_calibration(self.attr_name)

    def set(self, value: Any, **_: Any) -> CallStatus:
        self.put(value)
        status = CallStatus(self.name, self.get, 0)
        status.finish()
        return status


class _CalibrationNames(Setting):
    def check_value(self, value: Any) -> None:
        try:
            valid = isinstance(json.loads(value or "{}"), dict)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(f"{self.name} takes a JSON object of names by setting, not {value!r}")


def table_from_text(kind: Callable[..., T], name: str, text: str) -> T | None:
    """A table from the JSON that its signal reads. Empty text is no table."""
    try:
        return kind(**json.loads(text)) if text else None
    except (TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{name} cannot be read from this text: {error}") from None


def seconds(**bounds: float) -> Component:
    return Component(Quantity, value=0.0, units="s", bounds=bounds, kind="config")


class SoftDevice(Device):
    """A device whose driver functions run on a thread of its own."""

    timeout = seconds(above=0)

    def __init__(self, *, timeout: float, repeat_last: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.timeout.put(timeout)
        self._driver = DriverThread(self.name, repeat_last=repeat_last)

    def __repr__(self) -> str:
        # The RunEngine takes this for its trace of every `set`, and ophyd's own is slow.
        return f"{type(self).__name__}(name={self.name!r})"

    def exposure_for(self, detectors: Sequence[object]) -> Exposure | None:
        """Plans ask this of their SLM. None unless every detector is one of ours."""
        ours = all(isinstance(detector, SoftDevice) for detector in detectors)
        return Exposure(self, detectors) if ours else None

    def _call(self, action: Callable[[], object], duration: float = 0) -> CallStatus:
        """Run `action`, which is meant to take `duration` seconds."""
        return self._driver.call(action, duration + self.timeout.get())


class CalibratedDevice(SoftDevice):
    """A device whose configuration says where its settings came from.

    `calibration` is JSON text with the name of the calibration behind each setting, or empty.
    Changing a setting takes its name off.
    """

    calibration = Component(_CalibrationNames, value="", kind="config")

    def forget_calibration(self, *settings: str) -> None:
        names = json.loads(self.calibration.get() or "{}")
        kept = {setting: name for setting, name in names.items() if setting not in settings}
        if kept != names:
            self.calibration.put(json.dumps(kept) if kept else "")
