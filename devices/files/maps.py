"""Flatness maps from vendors' images and CSV files."""

import io
import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.checks import MAX_PANEL_SIDE, whole_number

from ..hologram import FlatnessMap
from .columns import decode
from .source import FilePath, contents

_MAX_PIXELS = 2**26
_IMAGE_MARKS = (b"BM", b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SANTEC_LEVELS = 1024
_YOURSELF = "load it yourself and pass FlatnessMap(radians)"
_FRACTIONS = f"it holds floating-point values, which may be radians, waves or degrees; {_YOURSELF}"
_ROW = re.compile(r"[-+]?\d[\d.e+-]*(\s*[,;|\s]\s*[-+]?\d[\d.e+-]*){3}", re.IGNORECASE)

Pixels = NDArray[Any]


def read_flatness_map(path: FilePath, levels: int | None = None) -> FlatnessMap:
    """Read a vendor's wavefront correction: a grey BMP, PNG or TIFF, or Santec's CSV.

    It holds grey levels to add, of which `levels` make one wave. By default that is where the map
    wraps, or else 256, 65536 in a 16-bit image and 1024 in Santec's CSV.
    """
    with contents(path) as data:
        pixels, usual = _image(data) if data.startswith(_IMAGE_MARKS) else _grid(data)
        if pixels.min() < 0:
            raise ValueError(f"it holds negative values, which are no grey levels; {_YOURSELF}")
        highest = int(pixels.max())
        if levels is None:
            if usual is None or highest >= usual:
                raise ValueError(
                    f"it ends at grey level {highest}, and it is unclear how many levels make one "
                    "wave; pass levels= to read_flatness_map"
                )
            levels = _wrapping_level(pixels, usual)
        return FlatnessMap.of_grey(pixels, whole_number("levels", levels, highest + 1))


def _wrapping_level(pixels: Pixels, usual: int) -> int:
    """Some maps are scaled to the panel's 2 pi level, which the height of their jumps tells."""
    highest = int(pixels.max())
    if highest >= 0.99 * usual or len(np.unique(pixels)) < 16:
        return usual
    # The edge of a blank margin is no wrap.
    pixels = pixels[pixels.any(axis=1)][:, pixels.any(axis=0)]
    heights = []
    for lines in (pixels, pixels.T):
        steps = np.diff(lines.astype(np.int32), axis=1)
        before = steps[:, :-2]
        jump = steps[:, 1:-1]
        after = steps[:, 2:]
        wraps = (np.abs(jump) > highest / 2) & (np.abs(before) + np.abs(after) < highest / 2)
        heights.append(np.abs(jump[wraps] - (before[wraps] + after[wraps]) / 2))
    height = np.concatenate(heights)
    if height.size < 8:
        return usual
    low, middle, high = np.percentile(height, [25, 50, 75])
    if high - low > 0.02 * usual + 1 or not highest - 1 <= middle <= 1.01 * usual:
        raise ValueError(
            f"it ends at grey level {highest} and jumps by {low:.0f} to {high:.0f}, so it is "
            "unclear how many levels make one wave; pass levels= to read_flatness_map"
        )
    return usual if middle >= 0.99 * usual else max(round(middle), highest + 1)


def _image(data: bytes) -> tuple[Pixels, int | None]:
    from PIL import Image

    try:
        with Image.open(io.BytesIO(data), formats=("BMP", "PNG", "TIFF")) as image:
            if max(image.size) > MAX_PANEL_SIDE or math.prod(image.size) > _MAX_PIXELS:
                raise ValueError(f"{image.width}x{image.height} pixels is beyond any panel")
            if getattr(image, "n_frames", 1) > 1:
                raise ValueError("it holds several images; a flatness map is one")
            if image.getexif().get(0x0112, 1) != 1:
                raise ValueError("it is marked as rotated or flipped; save it upright")
            if image.mode == "F":
                raise ValueError(_FRACTIONS)
            deep = image.mode.startswith("I")
            pixels = np.asarray(image if deep else image.convert("RGBA"))
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"it is not a whole BMP, PNG or TIFF image ({error})") from None
    if deep:
        # Panels of 10 and 12 bits have their maps in 16-bit images too.
        return pixels, None if 0 < pixels.max() < 4096 else 2**16
    if np.any(pixels[..., :3] != pixels[..., :1]):
        raise ValueError("it is in colour; a flatness map must be grey")
    if np.any(pixels[..., 3] != 255):
        raise ValueError("it has transparent pixels; a flatness map must be opaque")
    return pixels[..., 0], 2**8


def _grid(data: bytes) -> tuple[Pixels, int | None]:
    """A line for each row of pixels. Santec numbers the rows and columns, around a label."""
    lines = [
        (number, line.replace('"', "").strip(" \t,;|"))
        for number, line in enumerate(decode(data).splitlines(), start=1)
    ]
    lines = [(number, line) for number, line in lines if line and not line.startswith("#")]
    first = next((i for i, (_, line) in enumerate(lines[:50]) if _ROW.search(line)), None)
    if first is None:
        raise ValueError(
            f"it is not a BMP, PNG or TIFF image, nor a CSV file of grey levels; {_YOURSELF}"
        )
    mark = next((mark for mark in ";\t|," if mark in lines[-1][1] + lines[first][1]), None)
    header = lines[first][1].split(mark)
    numbered = _counts_up(header[1:]) and not _ROW.match(lines[first][1])
    # A spreadsheet may leave the corner empty.
    if not numbered and _counts_up(header) and lines[first + 1 :]:
        numbered = len(lines[first + 1][1].split(mark)) == len(header) + 1
        header = ["", *header] if numbered else header
    rows = [_row(*line, mark, len(header)) for line in lines[first + numbered :]]
    if not rows or max(len(rows), len(header)) > MAX_PANEL_SIDE:
        raise ValueError(f"{len(header)}x{len(rows)} pixels is no panel's size")
    grid = np.array(rows)
    if not np.array_equal(grid, np.round(grid)):
        raise ValueError(_FRACTIONS)
    if not numbered:
        return grid, None
    if np.any(np.diff(grid[:, 0]) != 1) or grid[0, 0] != float(header[1]):
        raise ValueError("its rows are not numbered in order, so some are missing or moved")
    return grid[:, 1:], _SANTEC_LEVELS


def _counts_up(cells: list[str]) -> bool:
    try:
        numbers = np.array(cells, dtype=np.float64)
    except ValueError:
        return False
    return bool(cells and numbers[0] in (0, 1) and np.all(np.diff(numbers) == 1))


def _row(number: int, line: str, mark: str | None, length: int) -> Pixels:
    try:
        row = np.array(line.split(mark), dtype=np.float64)
    except ValueError:
        row = np.empty(0)
    if row.size != length or not np.isfinite(row).all():
        raise ValueError(f"line {number} begins {line[:30]!r}, where {length} whole numbers belong")
    return row
