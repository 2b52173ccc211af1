"""What the soft devices share."""

import json
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from ophyd import Component, Device, Signal, Staged

from cdash_plans.checks import real_number

from .driver import Binding, CallStatus, DriverThread, require_function

T = TypeVar("T")


class Quantity(Signal):
    """A signal with units. `bounds`, as `real_number` takes them, limit what can be put.

    It changes at once, without the thread that ophyd would start, so one `set` can follow another.
    """

    def __init__(
        self, *, units: str = "", bounds: dict[str, float] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.units = units
        self._bounds = bounds

    def check_value(self, value: Any) -> None:
        if self._bounds is not None:
            real_number(self.name, value, **self._bounds)

    def set(self, value: Any, **_: Any) -> CallStatus:
        self.put(value)
        status = CallStatus(self.name, self.get, 0)
        status.finish()
        return status

    def describe(self) -> dict[str, Any]:
        description = super().describe()
        if self.units:
            description[self.name]["units"] = self.units
        return description


class Setting(Quantity):
    """A value that a calibration can fill in."""

    def put(self, value: Any, **kwargs: Any) -> None:
        super().put(value, **kwargs)
        self.parent.forget_calibration(self.attr_name)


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
    """A device whose driver functions run on a thread of its own.

    A window, an OpenGL context or a COM library works only on the thread that opened it. For
    these, `open_driver` is called there before the first of the other functions, and
    `close_driver` by `close`, or when Python exits.

    Subscribers, such as a Bluesky monitor, hear of every move and every reading.
    """

    SUB_READING = "reading"
    _default_sub = SUB_READING

    timeout = seconds(above=0)

    def __init__(
        self,
        *,
        timeout: float,
        repeat_last: bool = False,
        open_driver: Callable[[], object] | None = None,
        close_driver: Callable[[], object] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.timeout.put(timeout)
        self._binding = None
        if open_driver is not None or close_driver is not None:
            self._binding = Binding(open_driver or _nothing, close_driver or _nothing)
            require_function("open_driver", self._binding.open)
            require_function("close_driver", self._binding.close)
        self._driver = DriverThread(self.name, repeat_last=repeat_last, binding=self._binding)
        self._announcing = threading.local()
        # Ophyd repeats the last announcement to a new subscriber, so a monitor starts with a row.
        self._announce()

    def open(self) -> None:
        """Call `open_driver` now, and not at the device's first use."""
        self._driver.call(_nothing, self.timeout.get()).wait()

    def close(self) -> None:
        """Call `close_driver`. Using the device again opens the driver again."""
        if self._staged == Staged.yes:
            raise RuntimeError(f"{self.name} is in a run, which needs its driver")
        self._driver.close(self.timeout.get())

    def __repr__(self) -> str:
        # The RunEngine takes this for its trace of every `set`, and ophyd's own is slow.
        return f"{type(self).__name__}(name={self.name!r})"

    def _call(self, action: Callable[[], object], duration: float = 0) -> CallStatus:
        """Run `action`, which is meant to take `duration` seconds."""

        def announced() -> None:
            action()
            self._announce()

        return self._driver.call(announced, duration + self.timeout.get())

    def _announce(self) -> None:
        self._announcing.now = True
        try:
            self._run_subs(sub_type=self.SUB_READING)
        finally:
            self._announcing.now = False

    @property
    def _is_announcing(self) -> bool:
        """Whether a subscriber is calling, on a driver's thread, which must not wait for itself."""
        return bool(vars(self._announcing).get("now"))


def _nothing() -> None:
    pass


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
