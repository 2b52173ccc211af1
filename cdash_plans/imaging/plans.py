"""The plan that takes an image without and with a correction.

The queue server reads its signature: no string annotations, and defaults that are literals.
"""

from typing import Any

from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.preview import previewable
from ..acquisition.rig import connect_rig
from ..algorithm import Wavefront
from ..correction.apply import check_correction
from ..correction.given import as_wavefront
from ..scanning.frames import FrameStream
from .image import ScanImage
from .session import connect_scanner, record_images, remarks_on


@previewable
def scan_image(
    pmt: Readable,
    slm: Movable,
    scan_y: Movable | None = None,
    scan_x: Movable | None = None,
    *,
    scanner: Movable | None = None,
    size: float | list[float],
    pixel_size: float,
    center: list[float] | None = None,
    correction: Any = None,
    compare: bool = True,
    efficient: bool = False,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    nonlinearity: float = 2,
    scale: float | None = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[ScanImage]:
    """Take a scan image without and with a correction, and leave that correction on the SLM.

    Parameters
    ----------
    pmt, slm
        As for `cdash`.
    scanner
        Takes whole frames, in micrometres: a `SoftScanner`, for instance.
    scan_y, scan_x
        In place of a scanner: the slow and the fast positioner, with one unit. The PMT is then read
        pixel by pixel, and they return to where they were.
    size
        The image's side, or its (y, x) sides, in the unit of the scanner or the positioners.
    pixel_size
        The step between pixels, in that unit.
    center
        The image's (y, x) centre. By default the scanner's (0, 0), or where the positioners are.
    correction
        From a plan or load_correction, or its to_dict(). Without one, the image is uncorrected.
    compare
        Take the uncorrected image first.
    efficient
        Take the corrected image, and leave the SLM and the laser, as `apply_correction` would.
    photodiode, laser, nonlinearity
        As for `cdash`. With a photodiode, both images are scaled to the same pupil power. For a
        scanner's frames that also takes a shutter, which tells their dark level.
    scale
        Micrometres in the sample for one unit of the positioners, if their unit is no length.
    pmt_field, photodiode_field
        The field to use, of a detector that has several.
    md
        Metadata for the run.
    """
    rig = yield from connect_rig(pmt, slm, photodiode, laser, pmt_field, photodiode_field)
    scanning = yield from connect_scanner(rig, nonlinearity, scanner, scan_y, scan_x, scale)
    scanning.illuminate(efficient)
    raster = yield from scanning.raster(center, size, pixel_size)
    shown = None if correction is None else as_wavefront("correction", correction)
    if shown:
        yield from check_correction(slm, shown)
        rig.resting = shown
    stream = FrameStream(scanning, "primary")
    uncorrected = Wavefront.uniform()
    layers = {}

    def images() -> MsgGenerator[None]:
        if compare and shown:
            # An offset, scaled to one power, would differ between the two images.
            yield from scanning.find_offsets(uncorrected)
        if compare or not shown:
            layers["uncorrected"] = yield from stream.take(raster, uncorrected, corrected=0)
        if shown:
            layers["corrected"] = yield from stream.take(raster, shown, corrected=1)
        yield from scanning.go_back()

    def summary() -> str:
        return remarks_on(scanning, layers.values())

    plan_args = {"correction": shown and shown.to_dict(), "compare": bool(compare)}
    yield from record_images(
        scanning, raster, rig.lit(images()), "scan_image", plan_args, md, summary
    )
    return ScanImage(raster, layers.get("uncorrected"), layers.get("corrected"))
