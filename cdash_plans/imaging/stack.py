"""The plan that takes a stack of images, corrected at several depths.

The queue server reads its signature: no string annotations, and defaults that are literals.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.messages import check
from ..acquisition.preview import previewable
from ..acquisition.rig import connect_rig
from ..acquisition.runs import record_run
from ..acquisition.streams import Stream
from ..algorithm import Wavefront
from ..checks import MAX_ITERATIONS, real_number, whole_number
from ..correction.loop import CorrectionLoop
from ..correction.plans import check_correction
from ..correction.result import Correction
from ..correction.setup import Setup
from .depths import check_planes, check_stack_size, correction_depths
from .image import SURVEY, ImageStack, write_tiff
from .raster import guide_pixel, micrometres_in, pair
from .scanner import Scanner, connect_scanner, inspect_positioner

_DEPTH = {
    **dict.fromkeys(("stream_prefix", "started_from", "verdict", "shown"), str),
    **dict.fromkeys(("z", "y", "x", "enhancement"), float),
}
_PLANE = {"plane": int, "z": float, "correction": str}


@previewable
def correct_stack(
    pmt: Readable,
    slm: Movable,
    scan_y: Movable,
    scan_x: Movable,
    focus: Movable,
    *,
    planes: list[float],
    size: float | list[float],
    pixel_size: float,
    correct_at: int | list[float] | None = None,
    center: list[float] | None = None,
    guide: list[float] | None = None,
    compare: bool = False,
    tiff: Any = None,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    num_modes: int | None = None,
    num_iterations: int | None = None,
    neighbour_iterations: int = 1,
    num_steps: int = 3,
    test_fraction: float = 0.2,
    nonlinearity: float = 2,
    strategy: str = "plain",
    start: Any = None,
    base: Any = None,
    acquisition: str = "auto",
    lookahead: int = 1,
    max_signal: float | None = None,
    max_dose: float | None = None,
    scale: float | None = None,
    focus_scale: float | None = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[ImageStack]:
    """Correct at several depths, each from the last, and image every plane with the nearest.

    A plane is imaged as soon as its correction is known. A depth whose correction is no better
    serves its planes with what it began with, and one without light serves none. At the end the
    positioners go back, and the SLM shows the correction that is nearest to that depth.

    Parameters
    ----------
    pmt, slm, scan_y, scan_x, size, pixel_size, center, scale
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
        bright one.
    compare
        Take each plane uncorrected too.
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
    arguments = dict(locals())
    planes = check_planes(planes)
    depths = correction_depths(correct_at, planes)
    passes = whole_number("neighbour_iterations", neighbour_iterations, 1, MAX_ITERATIONS)
    path = None if tiff is None else _new_file(tiff)
    rig = yield from connect_rig(**arguments)
    scanner = yield from connect_scanner(rig, **arguments)
    check_stack_size(len(planes), scanner.raster.shape)
    for z in (*planes, *depths):
        yield from check(focus, z)
    place = None
    if guide is not None:
        y, x = (real_number("guide", at) for at in pair("guide", guide, repeat=False))
        yield from check(scan_y, y)
        yield from check(scan_x, x)
        place = y, x
    if focus_scale is None:
        focus_scale = micrometres_in((yield from inspect_positioner("focus", focus))[1])
    else:
        focus_scale = real_number("focus_scale", focus_scale, above=0)
    setup = Setup.of(rig, arguments)
    yield from CorrectionLoop(rig, setup).check_slm()
    if setup.start is not None:
        yield from check_correction(slm, setup.start)
    rig.resting = scanner.uncorrected = Wavefront.uniform(setup.base)

    stack = _Stack(scanner, arguments, setup.start, passes, planes, depths, place, bool(compare))
    plan_args = {
        **setup.plan_args,
        **scanner.plan_args,
        "focus": scanner.motors[2].name,
        "focus_scale": focus_scale,
        "planes": planes,
        "correct_at": depths,
        "guide": place and list(place),
        "compare": bool(compare),
        "neighbour_iterations": passes,
    }
    yield from record_run(
        rig,
        stack.take(),
        "correct_stack",
        plan_args,
        md,
        defaults={"motors": [motor.name for motor in scanner.motors]},
        reason=lambda _: f"{stack.summary} {scanner.remarks}".strip(),
        also_staged=scanner.motors,
    )
    layers = stack.layers.get(False), stack.layers[True]
    result = ImageStack(scanner.raster, *layers, np.array(planes), focus_scale)
    if path:
        write_tiff(result, path)
    return result


class _Stack:
    """The work of `correct_stack`, whose arguments have been checked."""

    def __init__(
        self,
        scanner: Scanner,
        arguments: Mapping[str, Any],
        start: Wavefront | None,
        passes: int,
        planes: list[float],
        depths: list[float],
        guide: tuple[float, float] | None,
        compare: bool,
    ) -> None:
        self._scanner, self._rig, self._arguments = scanner, scanner.rig, arguments
        self._passes, self._planes, self._depths, self._guide = passes, planes, depths, guide
        shape = len(planes), *scanner.raster.shape
        self.layers = {corrected: np.full(shape, np.nan) for corrected in {not compare, True}}
        self._depth_stream = Stream("depths", _DEPTH, hinted=["enhancement"])
        self._plane_stream = Stream("planes", _PLANE)
        # Each wavefront goes with its stream prefix, or "start", or nothing if it is uncorrected.
        self._uncorrected = "", scanner.uncorrected
        self._latest = self._uncorrected if start is None else ("start", start)
        self._best_at: dict[float, tuple[str, Wavefront]] = {}
        self._num_kept = 0

    @property
    def summary(self) -> str:
        return f"Kept the correction at {self._num_kept} of {len(self._depths)} depths."

    def take(self) -> MsgGenerator[None]:
        rig, scanner = self._rig, self._scanner
        waiting = dict(enumerate(self._planes))
        for number, z in enumerate(self._depths):
            yield from self._correct(number, z)
            untried = self._depths[number + 1 :]
            for plane, depth in list(waiting.items()):
                if self._nearest(depth, untried) not in untried:
                    yield from self._image(plane, waiting.pop(plane))
        *place, z = scanner.origin
        scanner.select_plane(SURVEY, z)
        _, rig.resting = self._best_near(z)
        yield from rig.lit(scanner.go_to(*place))

    def _nearest(self, z: float, untried: list[float]) -> float | None:
        return min([*self._best_at, *untried], key=lambda other: abs(other - z), default=None)

    def _best_near(self, z: float) -> tuple[str, Wavefront]:
        nearest = self._nearest(z, [])
        return self._uncorrected if nearest is None else self._best_at[nearest]

    def _correct(self, number: int, z: float) -> MsgGenerator[None]:
        rig, scanner, prefix = self._rig, self._scanner, f"depth_{number}_"
        started_from, rig.resting = self._latest
        scanner.select_plane(SURVEY, z)
        place = yield from rig.lit(self._go_to_guide(first=number == 0))
        warm = {"start": rig.resting, "num_iterations": self._passes} if started_from else {}
        setup = Setup.of(rig, {**self._arguments, **warm})
        correction: Correction = yield from CorrectionLoop(rig, setup, prefix).correct()
        outcome = correction.outcome
        assert outcome is not None
        values = prefix, started_from, outcome.verdict, outcome.shown, z, *place
        yield from self._depth_stream.emit(
            dict(zip(_DEPTH, (*values, outcome.enhancement), strict=True))
        )
        if outcome.shown == "correction":
            self._latest = prefix, correction
            self._num_kept += 1
        if outcome.verdict != "no light":
            self._best_at[z] = self._uncorrected if outcome.shown == "uncorrected" else self._latest

    def _go_to_guide(self, first: bool) -> MsgGenerator[tuple[float, float]]:
        scanner, (name, latest) = self._scanner, self._latest
        place = self._guide or scanner.raster.center
        if first:
            yield from scanner.go_to(*place)
            yield from scanner.find_offsets()
        if self._guide is None:
            yield from scanner.scan(latest if name else None)
            whole = slice(0, None), slice(0, None)
            row, column = guide_pixel(abs(scanner.images[bool(name)]), whole)
            ys, xs = scanner.raster.positions(0), scanner.raster.positions(1)
            place = float(ys[row]), float(xs[column])
        yield from scanner.go_to(*place)
        return place

    def _image(self, plane: int, z: float) -> MsgGenerator[None]:
        name, self._rig.resting = self._best_near(z)
        self._scanner.select_plane(plane, z)
        yield from self._rig.lit(self._scan_plane(plane, z, name))

    def _scan_plane(self, plane: int, z: float, name: str) -> MsgGenerator[None]:
        yield from self._plane_stream.emit({"plane": plane, "z": z, "correction": name})
        for corrected, layer in sorted(self.layers.items(), key=lambda item: item[0]):
            yield from self._scanner.scan(self._rig.resting if corrected else None)
            layer[plane] = self._scanner.images[corrected]


def _new_file(tiff: Any) -> Path:
    if not isinstance(tiff, str | os.PathLike):
        raise TypeError(f"tiff must be the path of a file, not {type(tiff).__name__}")
    path = Path(tiff).expanduser().absolute()
    if path.exists():
        raise FileExistsError(f"{path} exists already: choose another name for the stack")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise FileNotFoundError(f"the stack cannot be written into {path.parent}")
    return path
