"""Scan images from stored runs, and as TIFF files."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..scanning.frames import stored_signal
from ..scanning.raster import Raster
from ..storage.journal import Document
from ..storage.record import RunRecord
from .mosaic import blend

IMAGE_PLANS = ("scan_image", "correct_patches", "correct_stack")
# The `plane` of a frame that was taken only to find a guide star.
SURVEY = -1


@dataclass(frozen=True, eq=False, repr=False)
class ScanImage:
    """The signal above its dark level, at one pupil power. Pixels without a read are NaN.

    Attributes
    ----------
    uncorrected, corrected
        Arrays of (y, x), or None for an image that was not taken.
    """

    raster: Raster
    uncorrected: NDArray[np.float64] | None
    corrected: NDArray[np.float64] | None

    def __repr__(self) -> str:
        rows, columns = self.raster.shape
        return f"<ScanImage of {rows}x{columns} pixels, {' and '.join(self.layers)}>"

    @property
    def layers(self) -> dict[str, NDArray[np.float64]]:
        """The images that were taken, by name."""
        both = {"uncorrected": self.uncorrected, "corrected": self.corrected}
        return {name: image for name, image in both.items() if image is not None}

    @property
    def y(self) -> NDArray[np.float64]:
        """The position of each row, in the scanner's unit."""
        return self.raster.positions(0)

    @property
    def x(self) -> NDArray[np.float64]:
        return self.raster.positions(1)

    @property
    def axes(self) -> dict[str, NDArray[np.float64]]:
        """The positions along each axis of the images, by name."""
        return {"y": self.y, "x": self.x}

    @property
    def pixel_micrometres(self) -> float | None:
        """The pixel size in the sample, if the scanner's unit is known."""
        return self.raster.pixel_micrometres


@dataclass(frozen=True, eq=False, repr=False)
class ImageStack(ScanImage):
    """A `ScanImage` whose arrays are of (z, y, x).

    Attributes
    ----------
    z, focus_scale
        The position of each plane in the focus's unit, and that unit in micrometres if it is known.
    """

    z: NDArray[np.float64]
    focus_scale: float | None

    def __repr__(self) -> str:
        size = "x".join(map(str, (len(self.z), *self.raster.shape)))
        return f"<ImageStack of {size} pixels, {' and '.join(self.layers)}>"

    @property
    def axes(self) -> dict[str, NDArray[np.float64]]:
        return {"z": self.z, **super().axes}


def load_image(run: Any) -> ScanImage:
    """The images of `scan_image`, `correct_patches` or `correct_stack`, as far as its run came."""
    record = RunRecord.of(run)
    plan_args = record.start.get("plan_args", {})
    layers: dict[str, NDArray[np.float64]] = {}
    if not {"center", "size", "pixel_size", "scale"} <= set(plan_args):
        plan_name = record.start.get("plan_name", "no plan name")
        raise ValueError(f"run {record.uid[:8]} ({plan_name}) holds no scan image")
    raster = Raster.covering(*(plan_args[key] for key in ("center", "size", "pixel_size", "scale")))
    planes = plan_args.get("planes")
    for row in image_rows(record):
        name = "corrected" if row["corrected"] else "uncorrected"
        if name not in layers:
            layers[name] = np.full((len(planes or [0]), *raster.shape), math.nan)
        plane = layers[name][row.get("plane", 0)]
        if "frame" in row:
            plane[:] = stored_signal(row)
        else:  # Up to format 3, each pixel is a row.
            plane[row["row"], row["column"]] = row["signal"]
    tiles = [(row["top"], row["left"], stored_signal(row)) for row in record.rows("tiles")]
    if tiles:
        reference = layers.setdefault("uncorrected", np.full((1, *raster.shape), math.nan))
        layers["corrected"] = blend(reference[0], tiles)[None]
    if not layers:
        raise ValueError(f"run {record.uid[:8]} ended before its first pixel")
    both = layers.get("uncorrected"), layers.get("corrected")
    if planes is None:
        return ScanImage(raster, *(None if layer is None else layer[0] for layer in both))
    return ImageStack(raster, *both, np.array(planes, dtype=float), plan_args["focus_scale"])


def image_rows(record: RunRecord) -> list[Document]:
    """The rows that make up a run's images, without a stack's surveys."""
    rows = record.rows("primary")
    return [row for row in rows if row.get("plane") != SURVEY]


def write_tiff(run: Any, path: str | os.PathLike[str]) -> None:
    """Write the images of a run, or a `ScanImage`, as a 32-bit ImageJ TIFF with a channel each.

    Sizes are in micrometres. Where a positioner's unit is not known, they are in that unit.
    """
    import tifffile

    image = run if isinstance(run, ScanImage) else load_image(run)
    pixels_a_unit = 1 / (image.pixel_micrometres or image.raster.pixel_size)
    metadata: dict[str, Any] = {
        "axes": "CYX",
        "mode": "grayscale",
        "unit": "um" if image.pixel_micrometres else "unit",
        "Labels": list(image.layers),
    }
    if isinstance(image, ImageStack):
        step = abs(image.z[-1] - image.z[0]) / max(len(image.z) - 1, 1)
        metadata |= {
            "axes": "ZCYX",
            "spacing": float(step * (image.focus_scale or 1)) or 1.0,
            "zunit": "um" if image.focus_scale else "unit",
            "Labels": [f"{name} z={z:g}" for z in image.z for name in image.layers],
        }
    tifffile.imwrite(
        path,
        np.stack(list(image.layers.values()), axis=-3).astype(np.float32),
        imagej=True,
        resolution=(pixels_a_unit, pixels_a_unit),
        metadata=metadata,
    )
