"""Flatness maps from images."""

import io
import math

import numpy as np

from cdash_plans.checks import MAX_PANEL_SIDE, whole_number

from ..hologram import FlatnessMap
from .source import FilePath, contents

_MAX_PIXELS = 2**26


def read_flatness_map(path: FilePath, levels: int | None = None) -> FlatnessMap:
    """Read a panel-sized grey BMP, PNG or TIFF, such as a vendor's wavefront correction.

    `levels` grey levels make one wave: by default 256, or 65536 in a 16-bit image.
    """
    from PIL import Image

    with contents(path) as data:
        try:
            with Image.open(io.BytesIO(data), formats=("BMP", "PNG", "TIFF")) as image:
                if max(image.size) > MAX_PANEL_SIDE or math.prod(image.size) > _MAX_PIXELS:
                    raise ValueError(f"{image.width}x{image.height} pixels is beyond any panel")
                if getattr(image, "n_frames", 1) > 1:
                    raise ValueError("it holds several images; a flatness map is one")
                if image.getexif().get(0x0112, 1) != 1:
                    raise ValueError("it is marked as rotated or flipped; save it upright")
                if image.mode == "F":
                    raise ValueError(
                        "it holds floating-point values, which may be radians, waves or degrees; "
                        "load it yourself and pass FlatnessMap(radians)"
                    )
                deep = image.mode.startswith("I")
                pixels = np.asarray(image if deep else image.convert("RGBA"))
        except (OSError, SyntaxError, Image.DecompressionBombError) as error:
            raise ValueError(f"it is not a whole BMP, PNG or TIFF image ({error})") from None
        if not deep:
            if np.any(pixels[..., :3] != pixels[..., :1]):
                raise ValueError("it is in colour; a flatness map must be grey")
            if np.any(pixels[..., 3] != 255):
                raise ValueError("it has transparent pixels; a flatness map must be opaque")
            pixels = pixels[..., 0]
        highest = int(pixels.max())
        if levels is None and deep and 0 < highest < 4096:
            raise ValueError(
                f"it has 16 bits but ends at grey level {highest}, so it is unclear how many "
                "levels make one wave; pass levels= to read_flatness_map"
            )
        if levels is None:
            levels = 2**16 if deep else 2**8
        return FlatnessMap(pixels * (2 * np.pi / whole_number("levels", levels, highest + 1)))
