"""Micro-Manager's scanner, SLM and shutter, on a pymmcore-plus core that the lab has configured."""

import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import Wavefront
from cdash_plans.checks import real_number
from cdash_plans.scanning.raster import pair, place_of

from ..hologram.encoder import Frame
from ..scanner import Pair, Shape, SoftScanner
from ..slm import SoftSLM


def micromanager_scanner(
    core: Any,
    *,
    galvo_scale: float | Pair,
    galvo_center: Pair | None = None,
    pixel_size: float | None = None,
    **options: Any,
) -> SoftScanner:
    """A `SoftScanner` on the core's current camera, which does the scanning, and its current galvo.

    (0, 0) is the middle of the camera's whole frame. Only the region that a plan asks for is
    snapped, and it is resampled if the plan's pixels are not the camera's.

    Parameters
    ----------
    galvo_scale
        The galvo's units for one micrometre, along both axes or along (y, x). It is negative
        where the galvo runs against the image.
    galvo_center
        The galvo's (y, x) at the middle of the frame. By default, the middle of its range.
    pixel_size
        In micrometres. By default, that of the core's pixel size configuration.
    **options
        Those of `SoftScanner`.
    """
    _mend_logging()
    _required("camera", core.getCameraDevice())
    galvo = _required("galvo", core.getGalvoDevice())
    if pixel_size is None and not core.getPixelSizeUm():
        raise ValueError("Micro-Manager has no pixel size calibration: pass pixel_size")
    pitch = core.getPixelSizeUm() if pixel_size is None else pixel_size
    pitch = real_number("pixel_size", pitch, above=0)
    scale = np.array(place_of("galvo_scale", pair("galvo_scale", galvo_scale)))
    if not scale.all():
        raise ValueError("galvo_scale must not be 0")
    lowest = np.array([core.getGalvoYMinimum(galvo), core.getGalvoXMinimum(galvo)])
    span = np.array([core.getGalvoYRange(galvo), core.getGalvoXRange(galvo)])
    middle = lowest + span / 2 if galvo_center is None else place_of("galvo_center", galvo_center)
    whole = _whole_frame(core)

    def halt() -> None:
        core.setGalvoIlluminationState(galvo, False)

    def grab(center: Pair, size: Pair, shape: Shape) -> NDArray[Any]:
        halt()
        if _whole_frame(core) != whole or (pixel_size is None and core.getPixelSizeUm() != pitch):
            raise RuntimeError("the camera's resolution or zoom has changed: make the scanner anew")
        rows, columns = (
            (center[n] + size[n] * ((np.arange(shape[n]) + 0.5) / shape[n] - 0.5)) / pitch
            + (whole[n] - 1) / 2
            for n in range(2)
        )
        return _snap_at(core, whole, rows, columns, size[0] / shape[0] / pitch)

    def park(y: float, x: float) -> None:
        target = middle + scale * (y, x)
        if ((target < lowest) | (target > lowest + span)).any():
            raise ValueError(f"({y:g}, {x:g}) lies outside the range of the galvo {galvo}")
        core.setGalvoPosition(galvo, float(target[1]), float(target[0]))
        core.waitForDevice(galvo)
        core.setGalvoIlluminationState(galvo, True)

    reach = whole[0] * pitch / 2, whole[1] * pitch / 2
    options = {"saturation": 2 ** core.getImageBitDepth() - 1, "reach": reach, **options}
    return SoftScanner(grab, park, halt=halt, pixel_size=pitch, **options)


def micromanager_slm(core: Any, *, name: str = "slm", **options: Any) -> SoftSLM:
    """A `SoftSLM` on the core's current SLM, which then shows the uniform grating.

    The panel must have 8 bits, and no exposure after which it goes blank. `options` are those of
    `SoftSLM`. Micro-Manager does not know the panel's `settle_time`.
    """
    _mend_logging()
    label = _required("SLM", core.getSLMDevice())
    is_colour = core.getSLMNumberOfComponents(label) > 1
    if not is_colour and core.getSLMBytesPerPixel(label) != 1:
        raise ValueError(f"Micro-Manager can send only 8 bits a pixel, and {label} takes more")

    def write_frame(frame: Frame) -> None:
        core.setSLMImage(label, np.stack([frame] * 3, axis=-1) if is_colour else frame)
        core.displaySLMImage(label)
        core.waitForDevice(label)

    shape = core.getSLMHeight(label), core.getSLMWidth(label)
    slm = SoftSLM(write_frame, shape, name=name, bit_depth=8, **options)
    slm.set(Wavefront.uniform()).wait()
    return slm


def micromanager_shutter(core: Any) -> Callable[[bool], None]:
    """The `write_shutter` of a `SoftLaserPower`, on the core's current shutter.

    Moving it turns Micro-Manager's auto shutter off, which would move it for every frame.
    """
    _mend_logging()
    label = _required("shutter", core.getShutterDevice())

    def write_shutter(is_open: bool) -> None:
        core.setAutoShutter(False)
        core.setShutterOpen(label, is_open)
        core.waitForDevice(label)
        if core.getShutterOpen(label) != is_open:
            raise RuntimeError(f"the shutter {label} did not {'open' if is_open else 'close'}")

    return write_shutter


def _mend_logging() -> None:
    """Importing pymmcore-plus sets the root logger to DEBUG, which makes ophyd log every read."""
    root = logging.getLogger()
    if root.level == logging.DEBUG:
        logging.getLogger("pymmcore-plus").setLevel(logging.DEBUG)
        root.setLevel(logging.WARNING)


def _required(kind: str, label: str) -> str:
    if not label:
        raise ValueError(f"Micro-Manager's core has no current {kind}: load a configuration first")
    return label


def _whole_frame(core: Any) -> Shape:
    region = core.getROI()
    core.clearROI()
    shape = core.getImageHeight(), core.getImageWidth()
    core.setROI(*region)
    return shape


def _snap_at(
    core: Any, whole: Shape, rows: NDArray[Any], columns: NDArray[Any], step: float
) -> NDArray[Any]:
    """The image at these fractional pixels of the whole frame, which lie `step` apart."""
    from scipy.ndimage import map_coordinates, uniform_filter

    top, left = (max(math.floor(axis[0] - step / 2), 0) for axis in (rows, columns))
    bottom = min(math.ceil(rows[-1] + step / 2) + 1, whole[0])
    right = min(math.ceil(columns[-1] + step / 2) + 1, whole[1])
    region = core.getROI()
    core.setROI(left, top, right - left, bottom - top)
    try:
        # A camera may round the region to what it can do.
        x, y, width, height = core.getROI()
        core.snapImage()
        image = core.getImage()
    finally:
        core.setROI(*region)
    if x > left or y > top or x + width < right or y + height < bottom or image.ndim != 2:
        raise RuntimeError(
            f"the camera gave an image of shape {image.shape} at row {y} and column {x}, for rows "
            f"{top} to {bottom} and columns {left} to {right}"
        )
    places = np.meshgrid(rows - y, columns - x, indexing="ij")
    if math.isclose(step, 1, rel_tol=1e-6):
        own: NDArray[Any] = map_coordinates(image, np.add(places, 1e-6), order=0, mode="nearest")
        return own
    averaged = uniform_filter(image.astype(np.float32), 2 * round((step - 1) / 2) + 1)
    resampled: NDArray[Any] = map_coordinates(averaged, places, order=1, mode="nearest")
    return resampled
