"""The plan that takes a stack of images, corrected at several depths.

The queue server reads its signature: no string annotations, and defaults that are literals.
"""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.messages import check, move
from ..acquisition.preview import previewable
from ..acquisition.rig import connect_rig
from ..acquisition.streams import Stream
from ..algorithm import Wavefront
from ..checks import real_number
from ..correction.apply import check_correction
from ..correction.given import Options
from ..correction.review import Reviewer
from ..scanning.frames import FrameStream
from ..scanning.positioners import inspect_positioner
from ..scanning.raster import Raster, micrometres_in, place_of
from ..scanning.scanner import Place, Scanner
from .depths import check_planes, check_stack_size, correction_depths
from .guide_stars import best_star, bright_pixel, rank_stars
from .image import SURVEY, ImageStack, write_tiff
from .session import Corrector, connect_scanner, record_images, remarks_on

# No plane gets less than the power of so many attenuation lengths above the deepest.
_MOST_LENGTHS = 10
_PLANE = {"plane": int, "z": float, "correction": str}


class _DepthRow(NamedTuple):
    """A row of the stream `depths`."""

    stream_prefix: str
    started_from: str
    verdict: str
    shown: str
    z: float
    y: float
    x: float
    enhancement: float


class _Named(NamedTuple):
    """A wavefront and its stream prefix, which is "start" for that and empty for no correction."""

    name: str
    wavefront: Wavefront


@previewable
def correct_stack(
    pmt: Readable,
    slm: Movable,
    scan_y: Movable | None = None,
    scan_x: Movable | None = None,
    focus: Movable | None = None,
    *,
    scanner: Movable | None = None,
    planes: list[float],
    size: float | list[float],
    pixel_size: float,
    correct_at: int | list[float] | None = None,
    center: list[float] | None = None,
    guide: list[float] | None = None,
    compare: bool = False,
    efficient: bool = False,
    attenuation_length: float | None = None,
    tiff: Any = None,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    num_modes: int | None = None,
    num_iterations: int | None = None,
    neighbour_iterations: int = 1,
    num_steps: int = 3,
    test_fraction: float = 0.2,
    nonlinearity: float = 2,
    strategy: str = "auto",
    start: Any = None,
    base: Any = None,
    acquisition: str = "auto",
    lookahead: int | None = None,
    max_signal: float | None = None,
    max_dose: float | None = None,
    scale: float | None = None,
    focus_scale: float | None = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[ImageStack]:
    """Correct at several depths, each from the last, and image every plane with the nearest.

    A plane is imaged as soon as its correction is known. A correction gives up its defocus, so that
    each plane lies where the focus drive says. A depth whose correction is no better
    serves its planes with what it began with, and one without light serves none. At the end the
    positioners go back, and the SLM shows the correction that is nearest to that depth.

    Parameters
    ----------
    pmt, slm, scanner, scan_y, scan_x, size, pixel_size, center, scale, efficient
        As for `scan_image`.
    focus
        The positioner along the optical axis.
    planes
        Its position for each plane, evenly spaced. Begin with the shallowest.
    correct_at
        How many depths to correct at, or the position of each. By default three, or every plane
        of a shorter stack.
    guide
        The (y, x) place to correct on. By default, an extra image at each of those depths finds a
        guide star, or else a bright place.
    compare
        Take each plane uncorrected too.
    attenuation_length
        The depth, in the unit of `focus`, over which the light that reaches the focus falls by e.
        The deepest plane then gets the power that you have set, and each other so much less.
    tiff
        A file for the finished stack, as `write_tiff` makes it. It must not exist yet.
    num_iterations, neighbour_iterations
        Passes over the modes from the uncorrected beam, and from an earlier correction.
    start
        A correction for the first depth to start from.
    photodiode, laser, acquisition, lookahead, max_signal
        As for `cdash`.
    max_dose
        As for `cdash`, for each correction. The images do not count.
    num_modes, num_steps, test_fraction, nonlinearity, strategy, base
        As for `cdash`.
    focus_scale
        Micrometres in the sample for one unit of `focus`. By default, its unit tells.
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
        start=start,
    )
    planes = check_planes(planes)
    depths = correction_depths(correct_at, planes)
    if attenuation_length is not None:
        attenuation_length = real_number("attenuation_length", attenuation_length, above=0)
    path = None if tiff is None else _new_file(tiff)
    rig = yield from connect_rig(
        pmt, slm, photodiode, laser, pmt_field, photodiode_field, acquisition
    )
    scanning = yield from connect_scanner(rig, nonlinearity, scanner, scan_y, scan_x, scale)
    scanning.illuminate(efficient, with_depth=attenuation_length is not None)
    raster = yield from scanning.raster(center, size, pixel_size)
    check_stack_size(len(planes), raster.shape)
    first_z, focus_unit = yield from inspect_positioner("focus", focus)
    if any(focus is device for device in scanning.devices):
        raise ValueError(f"focus must be a positioner of its own, not {scanning.plan_args}")
    for z in (*planes, *depths):
        yield from check(focus, z)
    place = None if guide is None else place_of("guide", guide)
    if place is not None:
        yield from scanning.check(place)
    if focus_scale is None:
        focus_scale = micrometres_in(focus_unit)
    else:
        focus_scale = real_number("focus_scale", focus_scale, above=0)
    corrector = Corrector(Reviewer(scanning, holds_plane=True), options, neighbour_iterations)
    yield from corrector.check_slm()
    if corrector.start is not None:
        yield from check_correction(slm, corrector.start)

    stack = _Stack(
        scanning, raster, corrector, focus, planes, depths, place, bool(compare), attenuation_length
    )
    plan_args = {
        **corrector.plan_args,
        "focus": stack.focus.name,
        "focus_scale": focus_scale,
        "planes": planes,
        "correct_at": depths,
        "guide": place and list(place),
        "compare": bool(compare),
        "attenuation_length": attenuation_length,
    }
    yield from record_images(
        scanning,
        raster,
        stack.take(first_z),
        "correct_stack",
        plan_args,
        md,
        stack.summary,
        [focus],
    )
    layers = stack.layers.get(False), stack.layers[True]
    result = ImageStack(raster, *layers, np.array(planes), focus_scale)
    if path:
        write_tiff(result, path)
    return result


class _Stack:
    """The work of `correct_stack`, whose arguments have been checked."""

    def __init__(
        self,
        scanner: Scanner,
        raster: Raster,
        corrector: Corrector,
        focus: Any,
        planes: list[float],
        depths: list[float],
        guide: Place | None,
        compare: bool,
        attenuation_length: float | None,
    ) -> None:
        self._scanner = scanner
        self._rig = scanner.rig
        self._raster = raster
        self._corrector = corrector
        self.focus = focus
        self._planes = planes
        self._depths = depths
        self._guide = guide
        self._attenuation_length = attenuation_length
        shape = len(planes), *raster.shape
        self.layers = {corrected: np.full(shape, math.nan) for corrected in {not compare, True}}
        self._frames = FrameStream(scanner, "primary")
        self._depth_stream = Stream("depths", _DepthRow, hinted=["enhancement"])
        self._plane_stream = Stream("planes", _PLANE)
        self._uncorrected = _Named("", corrector.uncorrected)
        start = corrector.start
        self._latest = self._uncorrected if start is None else _Named("start", start)
        self._best_at: dict[float, _Named] = {}
        self._num_kept = 0

    def summary(self) -> str:
        kept = f"Kept the correction at {self._num_kept} of {len(self._depths)} depths."
        return f"{kept} {remarks_on(self._scanner, self.layers.values())}".strip()

    def take(self, first_z: float) -> MsgGenerator[None]:
        waiting = dict(enumerate(self._planes))
        for number, z in enumerate(self._depths):
            yield from self._correct(number, z)
            untried = self._depths[number + 1 :]
            for plane, depth in list(waiting.items()):
                if self._nearest(depth, untried) not in untried:
                    yield from self._image(plane, waiting.pop(plane))
        yield from self._go_to(first_z)
        self._rig.resting = self._best_near(first_z).wavefront
        yield from self._rig.lit(self._scanner.go_back())

    def _go_to(self, z: float) -> MsgGenerator[None]:
        """Aim the focus at `z`, and set the laser for that depth."""
        self._scanner.focus_on(self.focus, z)
        illumination = self._scanner.illumination
        if illumination is None or self._attenuation_length is None:
            return
        deepest = self._planes[-1]
        height = max((deepest - z) * math.copysign(1, deepest - self._planes[0]), 0)
        level = math.exp(-min(height / self._attenuation_length, _MOST_LENGTHS))
        yield from self._rig.follow_user()
        # A shallow plane must not get a deeper one's power while the focus is on its way.
        if level > illumination.level:
            yield from move(self.focus, z)
        yield from illumination.set_level(level)

    def _nearest(self, z: float, untried: list[float]) -> float | None:
        return min([*self._best_at, *untried], key=lambda other: abs(other - z), default=None)

    def _best_near(self, z: float) -> _Named:
        nearest = self._nearest(z, [])
        return self._uncorrected if nearest is None else self._best_at[nearest]

    def _correct(self, number: int, z: float) -> MsgGenerator[None]:
        prefix = f"depth_{number}_"
        started_from, start = self._latest
        self._rig.resting = start
        yield from self._go_to(z)
        place = yield from self._rig.lit(self._find_guide(z, first=number == 0))
        correction = yield from self._corrector.correct(
            prefix, place, start if started_from else None
        )
        outcome = correction.outcome
        assert outcome is not None
        row = _DepthRow(
            prefix, started_from, outcome.verdict, outcome.shown, z, *place, outcome.enhancement
        )
        yield from self._depth_stream.emit(row._asdict())
        if outcome.shown == "correction":
            self._latest = _Named(prefix, correction)
            self._num_kept += 1
        if outcome.verdict != "no light":
            unshaped = outcome.shown not in ("correction", "start")
            self._best_at[z] = _Named("", correction.kept) if unshaped else self._latest

    def _find_guide(self, z: float, first: bool) -> MsgGenerator[Place]:
        scanner = self._scanner
        raster = self._raster
        if first:
            yield from scanner.park(self._guide or raster.center)
            yield from scanner.find_offsets(self._corrector.uncorrected)
        if self._guide is not None:
            return self._guide
        name, latest = self._latest
        survey = yield from self._frames.take(
            raster, latest, corrected=int(bool(name)), plane=SURVEY, z=z
        )
        stars = rank_stars(survey, raster.pixel_micrometres, scanner.saturation)
        return raster.place(*best_star(stars, raster.whole) or bright_pixel(survey, raster.whole))

    def _image(self, plane: int, z: float) -> MsgGenerator[None]:
        name, self._rig.resting = self._best_near(z)
        yield from self._go_to(z)
        yield from self._rig.lit(self._scan_plane(plane, z, name))

    def _scan_plane(self, plane: int, z: float, name: str) -> MsgGenerator[None]:
        yield from self._plane_stream.emit({"plane": plane, "z": z, "correction": name})
        for corrected in sorted(self.layers):
            wavefront = self._rig.resting if corrected else self._corrector.uncorrected
            self.layers[corrected][plane] = yield from self._frames.take(
                self._raster, wavefront, corrected=int(corrected), plane=plane, z=z
            )


def _new_file(tiff: Any) -> Path:
    if not isinstance(tiff, str | os.PathLike):
        raise TypeError(f"tiff must be the path of a file, not {type(tiff).__name__}")
    path = Path(tiff).expanduser().absolute()
    if path.exists():
        raise FileExistsError(f"{path} exists already: choose another name for the stack")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise FileNotFoundError(f"the stack cannot be written into {path.parent}")
    return path
