"""What the plans that take images share: their scanner, their corrections and their run."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from ..acquisition.illumination import Illumination
from ..acquisition.rig import Rig
from ..acquisition.runs import record_run
from ..algorithm import Wavefront
from ..checks import MAX_ITERATIONS, whole_number
from ..correction.given import Options
from ..correction.loop import CorrectionLoop
from ..correction.parked import correct_at
from ..correction.result import Correction
from ..correction.review import Reviewer
from ..correction.rivals import UNCORRECTED
from ..scanning.frame_scanner import connect_frame_scanner
from ..scanning.positioners import connect_positioners
from ..scanning.raster import Raster
from ..scanning.scanner import Place, Scanner


def connect_scanner(
    rig: Rig, nonlinearity: float, scanner: Any, scan_y: Any, scan_x: Any, scale: float | None
) -> MsgGenerator[Scanner]:
    """The frame scanner or the two positioners that a plan was given. Nothing moves."""
    if scanner is None and scan_y is None and scan_x is None:
        raise TypeError("an image needs a scanner, or the two positioners scan_y and scan_x")
    if scanner is None:
        return (yield from connect_positioners(rig, nonlinearity, scan_y, scan_x, scale))
    if not (scan_y is None and scan_x is None and scale is None):
        raise TypeError("a scanner works in micrometres, and takes no scan_y, scan_x or scale")
    return (yield from connect_frame_scanner(rig, nonlinearity, scanner))


class Corrector:
    """Makes corrections at several places in one run, all with the same `options` of `cdash`.

    Attributes
    ----------
    uncorrected, start
        The beam without a correction, on the options' base, and the options' own start.
    """

    def __init__(self, reviewer: Reviewer, options: Options, neighbour_passes: Any) -> None:
        self._reviewer = reviewer
        self._rig = reviewer.scanner.rig
        self._options = options
        self._passes = whole_number("neighbour_iterations", neighbour_passes, 1, MAX_ITERATIONS)
        self._setup = options.setup(self._rig)
        self.uncorrected = self._setup.rivals[UNCORRECTED]
        self.start = self._setup.start

    @property
    def plan_args(self) -> dict[str, Any]:
        return self._setup.plan_args | {"neighbour_iterations": self._passes}

    def check_slm(self) -> MsgGenerator[None]:
        """Let the SLM refuse the modes, before anything moves."""
        yield from CorrectionLoop(self._rig, self._setup).check_slm()
        self._rig.resting = self.uncorrected

    def correct(
        self, prefix: str, place: Place, start: Wavefront | None
    ) -> MsgGenerator[Correction]:
        """Correct at `place`, in fewer passes if there is a `start`. It turns the light on."""
        options = self._options
        if start is not None:
            options = replace(options, start=start, num_iterations=self._passes)
        loop = CorrectionLoop(self._rig, options.setup(self._rig), prefix)
        return correct_at(loop, self._reviewer, place, prefix)


def record_images(
    scanner: Scanner,
    raster: Raster,
    plan: MsgGenerator[None],
    plan_name: str,
    plan_args: Mapping[str, Any],
    md: Mapping[str, Any] | None,
    summary: Callable[[], str],
    also_staged: Sequence[Any] = (),
) -> MsgGenerator[None]:
    """Wrap `plan` in a run, whose last word is its `summary` and the scanner's remarks."""
    field = {
        "center": list(raster.center),
        "size": list(raster.size),
        "pixel_size": raster.pixel_size,
        "scale": raster.scale,
        "nonlinearity": scanner.nonlinearity,
        "efficient": scanner.efficient,
    }

    def with_last_frame() -> MsgGenerator[None]:
        yield from plan
        if scanner.illumination:
            yield from scanner.illumination.set_level(1)
        if scanner.illumination and scanner.efficient:
            yield from scanner.rig.lit(_rest_efficiently(scanner.rig, scanner.illumination))

    moved = [*scanner.devices, *also_staged]
    yield from record_run(
        scanner.rig,
        with_last_frame(),
        plan_name,
        {**plan_args, **scanner.plan_args, **field},
        md,
        defaults={"motors": [device.name for device in moved]},
        reason=lambda _: " ".join(filter(None, [summary(), *scanner.remarks])),
        also_staged=moved,
    )


def _rest_efficiently(rig: Rig, illumination: Illumination) -> MsgGenerator[None]:
    rig.resting = yield from illumination.show_efficient(rig.resting)
    illumination.report(rig.resting)


def remarks_on(scanner: Scanner, layers: Iterable[NDArray[np.float64]]) -> str:
    """What the user should know of a run's finished images."""
    layers = list(layers)
    lowest = min(np.nanmin(layer, initial=0) for layer in layers)
    highest = max(np.nanmax(layer, initial=0) for layer in layers)
    remarks = []
    if lowest < -10 * highest:
        remarks.append(
            "The image is negative. The PMT's polarity is found only for two positioners, with a "
            "pair of images or a correction, and at a bright place; or let its reader change the "
            "sign."
        )
    if len(layers) > 1 and not scanner.scales_to_power:
        remarks.append(
            "No photodiode measured the two images' pupil power, so they are not scaled."
        )
    return " ".join(remarks)
