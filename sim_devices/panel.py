"""The SLM's liquid crystal and the fixed optics behind it: from frames to the pupil's field."""

import math
import time
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from cdash_plans.checks import whole_number
from cdash_plans.geometry import pattern_shape
from devices.hologram import Encoding
from devices.hologram.encoding import pixel_pair

from .defects import PanelDefects, Pupil
from .optics import Relay
from .optics.system import Field

# What is left of a transition after this many time constants is below single precision.
_SETTLED = 17


def _size(encoding: Encoding, pupil: Pupil) -> Any:
    size = encoding.pattern_size if pupil.size is None else pupil.size
    for side in pixel_pair("size", size) if np.ndim(size) else [size]:
        whole_number("size", side, 2)
    return size


def grating_teeth(encoding: Encoding, pupil: Pupil) -> float:
    """The grating's periods across the pupil, which is also the iris's diameter in cycles."""
    return pattern_shape(_size(encoding, pupil))[encoding.grating_axis] / encoding.grating_period


def relay_for(encoding: Encoding, pupil: Pupil, grid: int) -> Relay:
    """A relay aligned for `encoding`'s grating, which images `pupil` onto `grid` samples."""
    size = _size(encoding, pupil)
    center = encoding.pattern_center if pupil.center is None else pixel_pair("center", pupil.center)
    teeth = grating_teeth(encoding, pupil)
    relay = Relay(
        size, center, teeth / 2, grid, encoding.grating_order * teeth, encoding.grating_axis
    )
    if any(s.start < 0 or s.stop > n for s, n in zip(relay.window, encoding.shape, strict=True)):
        raise ValueError(
            f"a pupil of {size} pixels at {center} does not fit on a panel of shape "
            f"{encoding.shape}"
        )
    return relay


class Panel:
    """Shows frames, with `defects`, to the beam of `pupil`. The first frame appears at once."""

    def __init__(
        self, relay: Relay, levels: int, defects: PanelDefects, pupil: Pupil | None = None
    ) -> None:
        self._beam = None
        if pupil is not None and pupil.waist is not None:
            self._beam = pupil.beam(tuple(side.stop - side.start for side in relay.window))
        self._num_writes = 0
        self._relay = relay
        self._defects = defects
        self._phase_of_grey = defects.phase(levels).astype(np.float32)
        self._reflection_of_grey = self._reflect(self._phase_of_grey)
        self._queue: deque[NDArray[Any]] = deque(maxlen=defects.frame_lag + 1)
        self._target: NDArray[Any] | None = None
        self._lead: NDArray[Any] | float = 0.0
        self._written = -math.inf

    def write(self, frame: NDArray[Any]) -> None:
        defects = self._defects
        lit = frame[self._relay.window]
        blank = self._num_writes == defects.blank_frame
        self._num_writes += 1
        self._queue.append(np.zeros_like(lit) if blank else lit.copy())
        grey = self._queue[0]
        if not (defects.crosstalk or defects.response_time):
            self._settled = self._relayed(self._reflection_of_grey.take(grey))
            return
        target = gaussian_filter(self._phase_of_grey.take(grey), defects.crosstalk)
        self._settled = self._relayed(self._reflect(target))
        if self._target is not None:
            self._lead = self._target + self._remaining() * self._lead - target
            self._written = time.perf_counter()
        self._target = target

    def field(self) -> Field:
        """The field in the pupil's plane now, where a mirror in the panel's place gives 1."""
        if self._target is not None and (remaining := self._remaining()):
            return self._relayed(self._reflect(self._target + remaining * self._lead))
        return self._settled

    def settled_field(self) -> Field:
        """The field once the liquid crystal has come to rest."""
        return self._settled

    def _relayed(self, reflection: Field) -> Field:
        return self._relay.field(reflection if self._beam is None else reflection * self._beam)

    def _remaining(self) -> float:
        elapsed, response_time = time.perf_counter() - self._written, self._defects.response_time
        return math.exp(-elapsed / response_time) if elapsed < _SETTLED * response_time else 0.0

    def _reflect(self, phase: NDArray[Any]) -> Field:
        unmodulated = self._defects.unmodulated
        reflected = np.empty(phase.shape, np.complex64)
        reflected.real = (1 - unmodulated) * np.cos(phase) + unmodulated
        reflected.imag = (1 - unmodulated) * np.sin(phase)
        return reflected
