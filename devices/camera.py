"""A region of a camera's image as the detector."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bluesky.protocols import Readable, Stageable, Triggerable
from numpy.typing import ArrayLike
from ophyd import Component
from ophyd.utils import RedundantStaging

from cdash_plans.checks import whole_number

from .base import Quantity
from .detectors import SoftPMT


class _Pixels(Quantity):
    def check_value(self, value: Any) -> None:
        whole_number(self.name, value, 1 if self.attr_name in ("height", "width") else 0)


class CameraRegion(SoftPMT):
    """The mean of a camera's pixels in a region of interest. Plans take it as their `pmt`.

    Parameters
    ----------
    camera
        An ophyd device, which is staged and triggered, or a function that exposes a new frame and
        returns it. A camera that runs freely would give a frame from before the SLM changed.
    region
        (top, left, height, width) in pixels. Each becomes a signal of that name.
    image
        The signal that holds the frame, if the camera's `read` does not: for an area detector,
        `camera.image.shaped_image`.
    dark_level, saturation
        Of one pixel. If any pixel of the region saturates, that pixel is the reading.
    timeout
        Seconds after which an exposure fails.
    **kwargs
        As for `SoftPMT`.
    """

    top = Component(_Pixels, value=0, units="pixels", kind="config")
    left = Component(_Pixels, value=0, units="pixels", kind="config")
    height = Component(_Pixels, value=1, units="pixels", kind="config")
    width = Component(_Pixels, value=1, units="pixels", kind="config")

    def __init__(
        self,
        camera: Readable | Callable[[], ArrayLike],
        region: Sequence[int],
        *,
        image: Readable | None = None,
        name: str = "camera_region",
        dark_level: float = 0.0,
        saturation: float | None = None,
        units: str = "ADU",
        timeout: float = 10.0,
        **kwargs: Any,
    ) -> None:
        if np.shape(region) != (4,):
            raise ValueError(f"region must be (top, left, height, width), not {region!r}")
        self._camera = camera
        self._frame = _frame_source(camera, image, timeout)
        self._staged_camera = False
        super().__init__(
            self._mean,
            name=name,
            mode="analog",
            dark_level=dark_level,
            saturation=saturation,
            units=units,
            timeout=timeout,
            **kwargs,
        )
        for signal, value in zip(self._region, region, strict=True):
            signal.put(value)

    @property
    def _region(self) -> tuple[Any, ...]:
        return self.top, self.left, self.height, self.width

    def stage(self) -> list[object]:
        staged: list[object] = super().stage()
        if isinstance(self._camera, Stageable):
            try:
                self._camera.stage()
                self._staged_camera = True
            except RedundantStaging:  # By a wrapper around the plan, which will unstage it.
                pass
            except Exception:
                super().unstage()
                raise
        return staged

    def unstage(self) -> list[object]:
        try:
            if self._staged_camera and isinstance(self._camera, Stageable):
                self._staged_camera = False
                self._camera.unstage()
        finally:
            unstaged: list[object] = super().unstage()
        return unstaged

    def _mean(self, dwell: float) -> float:
        """It takes `dwell` so as to be called once a reading. The exposure is the camera's."""
        frame = np.asarray(self._frame())
        if frame.ndim == 3 and len(frame) == 1:
            frame = frame[0]
        if frame.ndim != 2:
            raise ValueError(f"a frame must have rows and columns alone, not shape {frame.shape}")
        top, left, height, width = (int(signal.get()) for signal in self._region)
        if top + height > frame.shape[0] or left + width > frame.shape[1]:
            raise ValueError(
                f"the region ends at row {top + height} and column {left + width}, "
                f"beyond the frame of {frame.shape[0]}x{frame.shape[1]} pixels"
            )
        pixels = frame[top : top + height, left : left + width]
        brightest = float(pixels.max())
        return brightest if self.saturates_at(brightest) else float(pixels.mean(dtype=float))


def _frame_source(camera: Any, image: Any, timeout: float) -> Callable[[], ArrayLike]:
    if not isinstance(camera, Readable):
        if not callable(camera):
            raise TypeError(f"camera must be a device or a function, not {type(camera).__name__}")
        return camera
    source: Any = camera if image is None else image
    if not isinstance(source, Readable) or inspect.iscoroutinefunction(source.read):
        raise TypeError("the camera and its image must be ophyd's; wrap any other in a function")

    def expose() -> ArrayLike:
        if isinstance(camera, Triggerable):
            status: Any = camera.trigger()
            status.wait(timeout)
        readings: Any = source.read()
        frames = [each["value"] for each in readings.values() if np.ndim(each["value"]) >= 2]
        if len(frames) != 1:
            raise ValueError(
                f"{source.name} reads {len(frames)} images: pass the signal of one as `image`"
            )
        return frames[0]

    return expose
