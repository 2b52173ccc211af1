"""A frame scanner behind a lab's own functions."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from ophyd import Component, Signal
from ophyd.utils import LimitError

from cdash_plans.checks import real_number, whole_number
from cdash_plans.clock import timestamp
from cdash_plans.scanning.frame_scanner import PIXEL_DOSE
from cdash_plans.scanning.raster import pair, place_of

from .base import Quantity, SoftDevice
from .driver import CallStatus, require_function

Pair = tuple[float, float]
Shape = tuple[int, int]


class _FrameSignal(Signal):
    def describe(self) -> dict[str, Any]:
        frame = self.get()
        key = {"source": f"SIM:{self.name}", "dtype": "array", "shape": list(frame.shape)}
        return {self.name: key | {"dtype_numpy": frame.dtype.str}}


def _length() -> Component:
    """In the configuration, where 0 is unknown."""
    return Component(Quantity, value=0.0, units="um", bounds={"at_least": 0}, kind="config")


class SoftScanner(SoftDevice):
    """The galvos and the detector of a lab's scanning software. Lengths are in micrometres.

    `set((y, x))` parks the beam. `prepare((center, size, shape))` chooses a field, `trigger` takes
    a frame of it, and `read` gives that frame.

    Parameters
    ----------
    grab
        `grab(center, size, shape)` scans once and returns the image as an array of `shape`, in
        which more light is a higher value. Each argument is a (y, x) pair. y rises with the row and
        x with the column, and the pixels fill `size` around `center`.
    park
        `park(y, x)` holds the beam at that place, and lets it through to the sample.
    halt
        Ends the parking or the scan, if that is needed to make the sample dark. It is called when a
        plan pauses or ends.
    reach
        How far the beam can go from (0, 0), along both axes or along (y, x). None if unknown.
    pixel_size
        The pitch at which it really samples, if that is fixed and `grab` resamples.
    pixel_dose
        The time on one pixel over that of one read of the PMT. With it, a correction's pictures
        count towards its `max_dose`.
    saturation
        The value from which a pixel is no longer linear. None or 0 if unknown.
    timeout
        Seconds after which a frame or a move fails.
    open_driver, close_driver
        For a driver that works only on the thread that opened it. They run on the device's.
    """

    frame = Component(_FrameSignal, value=np.zeros((0, 0)), kind="normal")
    reach_y = _length()
    reach_x = _length()
    pixel_size = _length()
    pixel_dose = Component(Quantity, value=PIXEL_DOSE, bounds={"above": 0}, kind="config")
    saturation = Component(Quantity, value=0.0, bounds={"at_least": 0}, kind="config")

    def __init__(
        self,
        grab: Callable[[Pair, Pair, Shape], ArrayLike],
        park: Callable[[float, float], object],
        *,
        name: str = "scanner",
        halt: Callable[[], object] | None = None,
        reach: float | Pair | None = None,
        pixel_size: float | None = None,
        pixel_dose: float = PIXEL_DOSE,
        saturation: float | None = None,
        timeout: float = 60.0,
        **kwargs: Any,
    ) -> None:
        require_function("grab", grab)
        require_function("park", park)
        if halt is not None:
            require_function("halt", halt)
        super().__init__(name=name, timeout=timeout, **kwargs)
        self.frame.name = name
        self.pixel_size.put(pixel_size or 0.0)
        self.pixel_dose.put(pixel_dose)
        self.saturation.put(saturation or 0.0)
        self._grab = grab
        self._park = park
        self._halt = halt
        if reach is not None:
            for signal, each in zip(
                (self.reach_y, self.reach_x), pair("reach", reach), strict=True
            ):
                signal.put(real_number("reach", each, above=0))
        self._field: tuple[Pair, Pair, Shape] | None = None
        self._in_use = False
        self.position: Pair | None = None
        """Where a plan has parked the beam, or None."""

    def check_value(self, value: Any) -> None:
        reaches = self.reach_y.get(), self.reach_x.get()
        for axis, at, reach in zip("yx", place_of("a place", value), reaches, strict=True):
            if abs(at) > reach > 0:
                raise LimitError(
                    f"{self.name}: {axis} = {at:g} is outside the limits {-reach:g} to {reach:g}"
                )

    def set(self, value: Pair) -> CallStatus:
        """Park the beam at (y, x)."""
        self.check_value(value)
        place = place_of("a place", value)

        def park() -> None:
            self._in_use = True
            self.position = place
            self._park(*place)

        return self._call(park)

    def prepare(self, value: tuple[Pair, Pair, Shape]) -> CallStatus:
        """Choose the (center, size, shape) of the frames to come. Nothing moves."""
        center, size, shape = value
        rows, columns = (whole_number("shape", side, 1) for side in pair("shape", shape))
        self._field = place_of("center", center), place_of("size", size), (rows, columns)
        status = CallStatus(self.name, lambda: None, 0)
        status.finish()
        return status

    def trigger(self) -> CallStatus:
        """Take a frame of the prepared field."""
        field = self._field
        if field is None:
            raise RuntimeError(f"{self.name} has no field to scan: call its prepare first")
        self._latest = request = object()

        def grab() -> None:
            self._in_use = True
            self.position = None
            frame = _checked_frame(self._grab(*field), field[2])
            # A call that timed out may come back in the middle of a later frame.
            if self._latest is request:
                self.frame.put(frame, timestamp=timestamp())

        return self._call(grab)

    def pause(self) -> None:
        if self._halt is not None:
            self._call(self._let_go)

    def resume(self) -> None:
        if self._halt is not None and self.position is not None:
            self.set(self.position).wait()

    def unstage(self) -> list[object]:
        try:
            if self._halt is not None:
                self._call(self._let_go).wait()
        finally:
            self.position = None
            unstaged: list[object] = super().unstage()
        return unstaged

    def _let_go(self) -> None:
        if self._halt is not None and self._in_use:
            self._halt()
            self._in_use = False


def _checked_frame(image: Any, shape: Shape) -> Any:
    # A copy, since scanning software fills the same buffer again.
    frame = np.array(image, order="C")
    if frame.dtype.kind not in "buif":
        raise TypeError(f"grab must return an array of real numbers, not {reprlib.repr(image)}")
    if frame.shape != shape:
        raise ValueError(f"grab returned a frame of shape {frame.shape}, and was asked for {shape}")
    return frame.astype(frame.dtype.newbyteorder("="), copy=False)
