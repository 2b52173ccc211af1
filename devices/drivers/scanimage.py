"""ScanImage, through a shared MATLAB session. It is written against the source of version 5.7."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.checks import whole_number

from ..driver import current_call
from ..scanner import Pair, Shape, SoftScanner
from .extras import import_extra

_POLL_PERIOD = 0.01
_CAN_PARK = "isa(hSI.hScan2D, 'scanimage.components.scan2d.LinScan')"
_IS_ALIGNED = "isequal(hSI.hScan2D.scannerToRefTransform, eye(3))"
# For one frame. The first two would tie the two sides together, so they go first and return last.
_ONE_PLAIN_FRAME = {
    "hRoiManager.forceSquarePixelation": False,
    "hRoiManager.forceSquarePixels": False,
    "hRoiManager.scanRotation": 0,
    "hRoiManager.scanZoomFactor": 1,
    "hRoiManager.scanAngleShiftSlow": 0,
    "hRoiManager.scanAngleShiftFast": 0,
    "hRoiManager.scanAngleMultiplierSlow": 1,
    "hRoiManager.scanAngleMultiplierFast": 1,
    "hStackManager.enable": False,
    "hStackManager.framesPerSlice": 1,
    "hChannels.loggingEnable": False,
    "extTrigEnable": False,
}
_PIXELS = ("hRoiManager.linesPerFrame", "hRoiManager.pixelsPerLine")


def scanimage_scanner(
    matlab: Any = None, *, channel: int = 1, beam: int | None = 1, **options: Any
) -> SoftScanner:
    """A `SoftScanner` on ScanImage's current imaging system, which must be a pair of galvos.

    It has met only a stand-in for ScanImage. Micrometres follow `hSI.objectiveResolution`.
    ScanImage's own settings come back after each frame.

    Parameters
    ----------
    matlab
        A MATLAB engine, or the name of a session in which `matlab.engine.shareEngine` has run.
        By default, the only shared session.
    channel
        The channel to take, which ScanImage must be displaying.
    beam
        The beam to turn on, at its own power setting, while parked. None if ScanImage has none.
    **options
        Those of `SoftScanner`.
    """
    channel = whole_number("channel", channel, 1)
    beam = None if beam is None else whole_number("beam", beam, 1)
    if matlab is None or isinstance(matlab, str):
        engines = import_extra("matlab.engine", "scanimage")
        shared = engines.find_matlab()
        # Otherwise connect_matlab would start a new MATLAB, without ScanImage.
        if matlab is None and len(shared) != 1:
            raise ValueError(
                f"{len(shared)} MATLAB sessions are shared: run matlab.engine.shareEngine in "
                "ScanImage's, and pass its name"
            )
        matlab = engines.connect_matlab(matlab or shared[0])
    scanimage = _ScanImage(matlab, channel, beam)
    options = {"reach": scanimage.reach(), **options}
    return SoftScanner(scanimage.grab, scanimage.park, halt=scanimage.halt, **options)


class _ScanImage:
    def __init__(self, matlab: Any, channel: int, beam: int | None) -> None:
        self._matlab = matlab
        self._channel = channel
        self._beam = beam
        self._is_parked = False

    def _check(self) -> None:
        if not self._ask(_CAN_PARK):
            raise ValueError(
                "ScanImage's imaging system is no pair of linear galvos (LinScan). A resonant "
                "scanner cannot park the beam, which a correction needs"
            )
        if not self._ask(_IS_ALIGNED):
            raise ValueError(
                "ScanImage's imaging system is aligned to another scanner, so it would park in "
                "other coordinates than its images have"
            )

    def reach(self) -> Pair:
        self._require_idle()
        with self._one_plain_frame():
            middle, whole = self._field()
        y, x = (whole / 2 - np.abs(middle)).tolist()
        return y, x

    def park(self, y: float, x: float) -> None:
        if not self._is_parked:
            self._require_idle()
            self._is_parked = True
            self._do("hSI.scanPointBeam()")
        degree = self._ask("hSI.objectiveResolution")
        self._do(f"hSI.hScan2D.pointScanner({x / degree!r}, {y / degree!r})")
        self._light(True)

    def halt(self) -> None:
        if self._is_parked:
            try:
                self._light(False)
            finally:
                self._do("hSI.abort()")
            self._is_parked = False

    def grab(self, center: Pair, size: Pair, shape: Shape) -> NDArray[Any]:
        self.halt()
        self._require_idle()
        displayed = np.ravel(self._ask("hSI.hChannels.channelDisplay")).tolist()
        if self._channel not in displayed:
            raise ValueError(f"ScanImage does not display channel {self._channel}")
        with self._one_plain_frame():
            self._frame_on(np.array(center), np.array(size), shape)
            self._scan()
            number = displayed.index(self._channel) + 1
            return np.array(self._ask(f"hSI.hDisplay.lastFrame{{{number}}}"))

    @contextmanager
    def _one_plain_frame(self) -> Iterator[None]:
        found = {name: self._ask(f"hSI.{name}") for name in (*_ONE_PLAIN_FRAME, *_PIXELS)}
        try:
            self._set(_ONE_PLAIN_FRAME)
            yield
        finally:
            # The shifts come back after the zoom, since a wide field has no room for them.
            shifts = {name: value for name, value in found.items() if "Shift" in name}
            self._set(dict(reversed(found.items())))
            self._set(shifts)

    def _frame_on(self, center: NDArray[Any], size: NDArray[Any], shape: Shape) -> None:
        middle, whole = self._field()
        shift = (center - middle) / self._ask("hSI.objectiveResolution")
        for axis, name in enumerate(("Slow", "Fast")):
            self._set({f"hRoiManager.scanAngleMultiplier{name}": size[axis] / whole[axis]})
        for axis, name in enumerate(("Slow", "Fast")):
            self._set(
                {f"hRoiManager.scanAngleShift{name}": shift[axis], _PIXELS[axis]: shape[axis]}
            )
        # ScanImage silently moves a field into its range. It also rounds shifts to 0.001 degrees.
        slack = size / shape / 2 + 0.001 * self._ask("hSI.objectiveResolution")
        actual = self._field()
        if (np.abs(np.subtract(actual, (center, size))) > slack).any():
            raise ValueError(
                f"ScanImage cannot scan {size.tolist()} µm around {center.tolist()}, and offers "
                f"{actual[1].round(1).tolist()} around {actual[0].round(1).tolist()}"
            )

    def _field(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The centre and the size, from the (x, y) of the corners."""
        corners = np.array(self._ask("hSI.hRoiManager.imagingFovUm"))[:, ::-1]
        return corners.mean(axis=0), np.ptp(corners, axis=0)

    def _scan(self) -> None:
        self._do("hSI.startGrab()")
        while self._ask("hSI.acqState") != "idle":
            if current_call().done:
                self._do("hSI.abort()")
            time.sleep(_POLL_PERIOD)
        # After an abort at ScanImage's own panel, its last frame is an old one.
        if self._ask("hSI.hStackManager.framesDone") < 1:
            raise RuntimeError("ScanImage ended its acquisition without a frame")

    def _require_idle(self) -> None:
        self._check()
        state = self._ask("hSI.acqState")
        if state != "idle":
            raise RuntimeError(f"ScanImage is busy ({state}): stop it first")

    def _light(self, is_on: bool) -> None:
        if self._beam is not None:
            self._set({f"hBeams.directMode({self._beam})": is_on})

    def _set(self, settings: dict[str, Any]) -> None:
        for name, value in settings.items():
            text = str(value).lower() if isinstance(value, bool) else repr(float(value))
            self._do(f"hSI.{name} = {text}")

    def _ask(self, expression: str) -> Any:
        return self._matlab.eval(expression, nargout=1)

    def _do(self, statement: str) -> None:
        self._matlab.eval(f"{statement};", nargout=0)
