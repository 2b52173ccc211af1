"""The plan that images a wide field, with a correction for each patch of it.

The queue server reads its signature: no string annotations, and defaults that are literals.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from ..acquisition.preview import previewable
from ..acquisition.rig import connect_rig
from ..acquisition.streams import Stream
from ..algorithm import Wavefront
from ..correction.given import Options
from ..correction.review import Reviewer
from ..scanning.frames import FrameStream
from ..scanning.raster import Raster, Window
from ..scanning.scanner import Place, Scanner
from .guide_stars import best_star, bright_pixel, rank_stars
from .image import ScanImage
from .mosaic import blend, cut_into_patches, tile_around
from .session import Corrector, connect_scanner, record_images, remarks_on


class _PatchRow(NamedTuple):
    """A row of the stream `patches`. A patch without a guide star has no `stream_prefix`."""

    stream_prefix: str
    started_from: str
    verdict: str
    shown: str
    y: float
    x: float
    enhancement: float


@previewable
def correct_patches(
    pmt: Readable,
    slm: Movable,
    scan_y: Movable | None = None,
    scan_x: Movable | None = None,
    *,
    scanner: Movable | None = None,
    size: float | list[float],
    pixel_size: float,
    patches: int | list[int] = 3,
    center: list[float] | None = None,
    efficient: bool = False,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    num_modes: int | None = None,
    num_iterations: int | None = None,
    neighbour_iterations: int = 1,
    num_steps: int = 3,
    test_fraction: float = 0.2,
    nonlinearity: float = 2,
    strategy: str = "auto",
    base: Any = None,
    acquisition: str = "auto",
    lookahead: int | None = None,
    max_signal: float | None = None,
    max_dose: float | None = None,
    scale: float | None = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[ScanImage]:
    """Image a field wider than one correction holds for, with a correction for each patch.

    An uncorrected image comes first. Each patch is then corrected on a guide star, from the
    middle outwards, and imaged. A patch without a star takes the nearest correction. The patches
    are registered to the first image and blended. The first correction stays on the SLM.

    Parameters
    ----------
    pmt, slm, scanner, scan_y, scan_x, size, pixel_size, center, scale, efficient
        As for `scan_image`.
    patches
        How many patches the image has along each side, or along (y, x).
    num_iterations
        Passes over the modes for a patch that starts from the uncorrected beam.
    neighbour_iterations
        Passes for a patch that starts from the correction of its nearest neighbour.
    photodiode, laser, acquisition, lookahead, max_signal
        As for `cdash`.
    max_dose
        As for `cdash`, for each correction. The images do not count.
    num_modes, num_steps, test_fraction, nonlinearity, strategy, base
        As for `cdash`.
    pmt_field, photodiode_field
        The field to use, of a detector that has several.
    md
        Metadata for the run.
    """
    options = Options(
        num_modes=num_modes,
        num_iterations=num_iterations,
        num_steps=num_steps,
        test_fraction=test_fraction,
        nonlinearity=nonlinearity,
        strategy=strategy,
        base=base,
        lookahead=lookahead,
        max_signal=max_signal,
        max_dose=max_dose,
    )
    rig = yield from connect_rig(
        pmt, slm, photodiode, laser, pmt_field, photodiode_field, acquisition
    )
    scanning = yield from connect_scanner(rig, nonlinearity, scanner, scan_y, scan_x, scale)
    scanning.illuminate(efficient)
    raster = yield from scanning.raster(center, size, pixel_size)
    corrector = Corrector(Reviewer(scanning), options, neighbour_iterations)
    work = _Patches(scanning, raster, corrector, patches)
    yield from corrector.check_slm()
    plan_args = corrector.plan_args | {"patches": work.counts}
    yield from record_images(
        scanning, raster, work.take(), "correct_patches", plan_args, md, work.summary
    )
    return work.image


class _Patches:
    """The work of `correct_patches`."""

    image: ScanImage

    def __init__(self, scanner: Scanner, raster: Raster, corrector: Corrector, counts: Any) -> None:
        self._scanner = scanner
        self._rig = scanner.rig
        self._raster = raster
        self._corrector = corrector
        self._windows = cut_into_patches(raster.shape, counts)
        self.counts = [last + 1 for last in max(self._windows)]
        self._patch_stream = Stream("patches", _PatchRow, hinted=["enhancement"])
        self._tile_stream = FrameStream(scanner, "tiles")
        self._tiles: list[tuple[int, int, NDArray[np.float64]]] = []
        # By stream prefix: each correction that was kept, and where it was made.
        self._kept: dict[str, tuple[Place, Wavefront]] = {}
        self._num_starless = 0

    def summary(self) -> str:
        words = [f"Kept the correction in {len(self._kept)} of {len(self._windows)} patches."]
        if self._num_starless:
            words.append(f"{self._num_starless} had no guide star.")
        return " ".join([*words, remarks_on(self._scanner, self.image.layers.values())]).strip()

    def take(self) -> MsgGenerator[None]:
        rig = self._rig
        survey = yield from rig.lit(self._survey())
        guides = self._guides(survey)
        for patch, pixel in guides.items():
            rig.resting = yield from self._correct(patch, self._raster.place(*pixel))
            yield from rig.lit(self._image(self._windows[patch]))
        for patch, window in self._windows.items():
            if patch not in guides:
                rig.resting = yield from self._borrow(self._raster.part(window).center)
                yield from rig.lit(self._image(window))
        first = next(iter(self._kept.values()), None)
        rig.resting = self._corrector.uncorrected if first is None else first[1]
        yield from rig.lit(self._scanner.go_back())
        self.image = ScanImage(self._raster, survey, blend(survey, self._tiles))

    def _survey(self) -> MsgGenerator[NDArray[np.float64]]:
        uncorrected = self._corrector.uncorrected
        yield from self._scanner.find_offsets(uncorrected)
        stream = FrameStream(self._scanner, "primary")
        return (yield from stream.take(self._raster, uncorrected, corrected=0))

    def _guides(self, survey: NDArray[np.float64]) -> dict[tuple[int, int], tuple[int, int]]:
        """The pixel to correct on, by patch. A field without any star is corrected once."""
        stars = rank_stars(survey, self._raster.pixel_micrometres, self._scanner.saturation)
        found = {patch: best_star(stars, window) for patch, window in self._windows.items()}
        guides = {patch: pixel for patch, pixel in found.items() if pixel is not None}
        if guides:
            return guides
        row, column = bright_pixel(survey, self._raster.whole)
        return {
            patch: (row, column)
            for patch, (rows, columns) in self._windows.items()
            if rows.start <= row < rows.stop and columns.start <= column < columns.stop
        }

    def _nearest(self, place: Place) -> str:
        return min(self._kept, key=lambda other: math.dist(self._kept[other][0], place), default="")

    def _correct(self, patch: tuple[int, int], place: Place) -> MsgGenerator[Wavefront]:
        prefix = f"patch_{patch[0]}_{patch[1]}_"
        nearest = self._nearest(place)
        start = self._kept[nearest][1] if nearest else None
        correction = yield from self._corrector.correct(prefix, place, start)
        outcome = correction.outcome
        assert outcome is not None
        row = _PatchRow(
            prefix, nearest, outcome.verdict, outcome.shown, *place, outcome.enhancement
        )
        yield from self._patch_stream.emit(row._asdict())
        if correction.kept is correction:
            self._kept[prefix] = place, correction
        return correction.kept

    def _borrow(self, place: Place) -> MsgGenerator[Wavefront]:
        nearest = self._nearest(place)
        shown = "start" if nearest else "uncorrected"
        self._num_starless += 1
        row = _PatchRow("", nearest, "no guide star", shown, *place, math.nan)
        yield from self._patch_stream.emit(row._asdict())
        return self._kept[nearest][1] if nearest else self._corrector.uncorrected

    def _image(self, patch: Window) -> MsgGenerator[None]:
        window = tile_around(patch, self._raster.shape, self.counts)
        top, left = (span.start for span in window)
        tile = yield from self._tile_stream.take(
            self._raster.part(window), self._rig.resting, top=top, left=left
        )
        self._tiles.append((top, left, tile))
