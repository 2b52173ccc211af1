"""What the plans need of a scanner, whichever way it takes its frames."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from ..acquisition.illumination import Illumination
from ..acquisition.messages import move
from ..acquisition.rig import Rig
from ..algorithm import Wavefront
from ..checks import real_number
from .raster import Raster

Place = tuple[float, float]


@dataclass(frozen=True)
class Frame:
    """An image as it is stored. `gain` scales its light to the pupil power of the run's first.

    Attributes
    ----------
    readings
        The raw values of the other devices, by column: one for the frame, or one for each pixel.
    """

    raster: Raster
    values: NDArray[Any]
    dark_level: float = 0.0
    gain: float = 1.0
    readings: Mapping[str, Any] = field(default_factory=dict)

    @property
    def signal(self) -> NDArray[np.float64]:
        return signal_of(self.values, self.dark_level, self.gain)


def signal_of(values: Any, dark_level: float, gain: float) -> NDArray[np.float64]:
    """A frame's light above its dark level, at the pupil power of the run's first frame."""
    return (np.asarray(values, dtype=float) - dark_level) * gain


class Scanner(ABC):
    """Parks the beam and takes frames. Use it while the rig's light is on.

    Attributes
    ----------
    devices
        Those that the run stages, beside the rig's.
    origin
        The (y, x) on which an image is centred by default.
    scale
        Micrometres in the sample for one unit of the scanner, if that is known.
    unfinished
        The pixels of a frame that a fault or an abort cut short, if any are known.
    illumination
        What moves the laser for efficient frames and with the depth, if the plan has either.
    efficient
        Whether corrected frames are efficient ones.
    scales_to_setpoint
        Whether it scales its frames by the laser's setpoint, for want of a photodiode.
    first_factor
        The first frame's measured power over its power at the focus, in any unit.
    """

    devices: list[Any]
    origin: Place
    scale: float | None
    unfinished: Frame | None = None
    illumination: Illumination | None = None
    efficient = False
    scales_to_setpoint = False
    first_factor = 0.0

    def __init__(self, rig: Rig, nonlinearity: float) -> None:
        self.rig = rig
        self.nonlinearity = real_number("nonlinearity", nonlinearity, at_least=0.5, at_most=10)
        self.num_saturated = 0
        self._depth: dict[Any, float] = {}
        self._positions: dict[Any, Any] = {}
        self._interruptions = rig.interruptions.count

    @property
    @abstractmethod
    def plan_args(self) -> dict[str, Any]:
        """The names of its devices, by their roles."""

    @property
    @abstractmethod
    def scales_to_power(self) -> bool:
        """Whether a photodiode brings its frames to one pupil power."""

    @property
    @abstractmethod
    def saturation(self) -> float | None:
        """The signal from which a pixel is saturated, if that is known."""

    @property
    def remarks(self) -> list[str]:
        """What the user should know of the frames so far."""
        return [f"{self.num_saturated} pixels saturated the PMT."] if self.num_saturated else []

    @abstractmethod
    def check(self, place: Place) -> MsgGenerator[None]:
        """Refuse a place that the scanner cannot reach. Nothing moves."""

    @abstractmethod
    def find_offsets(self, lit: Wavefront) -> MsgGenerator[None]:
        """Measure what the detectors read without light. `lit` is the beam to show meanwhile."""

    @abstractmethod
    def grab(self, raster: Raster) -> MsgGenerator[Frame]:
        """Take a frame with what the SLM shows. No pause has touched any of its pixels."""

    @abstractmethod
    def go_back(self) -> MsgGenerator[None]:
        """Return to where the plan found it, as far as that is known."""

    @abstractmethod
    def _targets(self, place: Place) -> dict[Any, Any]:
        """What each device is set to, to hold the beam at `place`."""

    def illuminate(self, efficient: bool, with_depth: bool = False) -> None:
        """Take up a plan's options for the laser, or refuse them. Nothing moves."""
        self.efficient = bool(efficient)
        if efficient or with_depth:
            self.illumination = Illumination.of(self.rig)
            if efficient:
                self.illumination.require_efficient_frames()

    def raster(self, center: Any, size: Any, pixel_size: float) -> MsgGenerator[Raster]:
        """The pixels of an image, all of which the scanner reaches."""
        middle = self.origin if center is None else center
        raster = Raster.covering(middle, size, pixel_size, self.scale)
        for end in (0, -1):
            yield from self.check(raster.place(end, end))
        return raster

    def park(self, place: Place) -> MsgGenerator[None]:
        """Hold the beam at `place`."""
        return self.rig.interruptions.undisturbed(partial(self._move, self._targets(place)))

    def focus_on(self, drive: Any, z: float) -> None:
        """From now on, every move and every frame also brings the focus `drive` to `z`."""
        self._depth = {drive: z}

    def _move(self, targets: Mapping[Any, Any]) -> MsgGenerator[None]:
        # A pause stops motors on their way, and lets the user move them.
        if self._interruptions != self.rig.interruptions.count:
            self._interruptions = self.rig.interruptions.count
            self._positions.clear()
        for device, position in {**targets, **self._depth}.items():
            if self._positions.get(device) != position:
                yield from move(device, position)
                self._positions[device] = position
