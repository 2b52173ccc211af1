"""Scan images from stored runs, and as TIFF files."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..storage.record import RunRecord
from .raster import Raster

IMAGE_PLANS = ("scan_image", "correct_patches")


@dataclass(frozen=True, eq=False, repr=False)
class ScanImage:
    """The PMT's signal above its dark level, at one pupil power. Pixels without a read are NaN.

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
        """The position of each row, in the positioners' unit."""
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
        """The pixel size in the sample, if the positioners' unit is known."""
        return self.raster.scale and self.raster.pixel_size * self.raster.scale


def load_image(run: Any) -> ScanImage:
    """The images of a run of `scan_image` or `correct_patches`, as far as it came."""
    record = RunRecord.of(run)
    plan_args = record.start.get("plan_args", {})
    layers: dict[str, NDArray[np.float64]] = {}
    if not {"center", "size", "pixel_size", "scale"} <= set(plan_args):
        plan_name = record.start.get("plan_name", "no plan name")
        raise ValueError(f"run {record.uid[:8]} ({plan_name}) holds no scan image")
    raster = Raster.covering(*(plan_args[key] for key in ("center", "size", "pixel_size", "scale")))
    for row in record.rows("primary"):
        name = "corrected" if row["corrected"] else "uncorrected"
        if name not in layers:
            layers[name] = np.full(raster.shape, math.nan)
        layers[name][row["row"], row["column"]] = row["signal"]
    if not layers:
        raise ValueError(f"run {record.uid[:8]} ended before its first pixel")
    return ScanImage(raster, layers.get("uncorrected"), layers.get("corrected"))


def write_tiff(run: Any, path: str | os.PathLike[str]) -> None:
    """Write the images of a run, or a `ScanImage`, as a 32-bit ImageJ TIFF with a channel each.

    The pixel size is in micrometres. Where the positioners' unit is not known, it is in that unit.
    """
    import tifffile

    image = run if isinstance(run, ScanImage) else load_image(run)
    pixels_a_unit = 1 / (image.pixel_micrometres or image.raster.pixel_size)
    tifffile.imwrite(
        path,
        np.array(list(image.layers.values()), dtype=np.float32),
        imagej=True,
        resolution=(pixels_a_unit, pixels_a_unit),
        metadata={
            "axes": "CYX",
            "mode": "grayscale",
            "unit": "um" if image.pixel_micrometres else "unit",
            "Labels": list(image.layers),
        },
    )
