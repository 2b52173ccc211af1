"""What the soft devices share."""

from collections.abc import Callable
from typing import Any

from ophyd import Component, Device, Signal

from cdash_plans.checks import real_number

from .driver import CallStatus, DriverThread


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

    def _call(self, action: Callable[[], object], duration: float = 0) -> CallStatus:
        """Run `action`, which is meant to take `duration` seconds."""
        return self._driver.call(action, duration + self.timeout.get())
