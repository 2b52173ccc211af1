"""The phase that flattens a panel."""

import base64
import copy
import logging
import zlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

logger = logging.getLogger(__name__)

_STEPS = 2**16


class FlatnessMap:
    """A `phase` in radians for each pixel, which is added to every frame.

    It is held to 1/65536 of a wave, so that a run's record of it is small and exact.

    Attributes
    ----------
    levels
        How many grey levels made one wave, if the map was made of grey levels.
    """

    def __init__(self, phase: ArrayLike) -> None:
        phase = np.asarray(phase, dtype=np.float64)
        if phase.ndim != 2 or not np.isfinite(phase).all():
            raise ValueError("a flatness map must be a 2D array of finite phases")
        self._steps = (np.rint(phase / (2 * np.pi) * _STEPS) % _STEPS).astype("<u2")
        self._text: str | None = None
        self.levels: int | None = None
        self._falls = False

    @staticmethod
    def of_grey(grey: ArrayLike, levels: int) -> "FlatnessMap":
        """A vendor's map: grey levels to add, whether the phase rises or falls with them."""
        flatness = FlatnessMap(np.asarray(grey) * (2 * np.pi / levels))
        flatness.levels = levels
        return flatness

    def for_panel(self, shape: tuple[int, int], phase_falls: bool) -> "FlatnessMap":
        """The map as phases of a panel of `shape`, if it fits."""
        steps = self._steps
        if self.levels and phase_falls != self._falls:
            steps = -steps
        # Hamamatsu's panels have 792 or 1272 columns, and are driven as displays of 800 or 1280.
        if (self.shape, shape) in (((600, 792), (600, 800)), ((1024, 1272), (1024, 1280))):
            steps = np.pad(steps, ((0, 0), (0, 8)), mode="edge")
            logger.warning(
                "The flatness map is padded with 8 columns on the right. If your panel does not "
                "begin at the display's left edge, pad the image yourself."
            )
        if steps is self._steps:
            return self
        fitted = copy.copy(self)
        fitted._steps, fitted._falls, fitted._text = steps, phase_falls, None
        return fitted

    def __repr__(self) -> str:
        return f"<FlatnessMap of {self.shape[0]}x{self.shape[1]} pixels>"

    @property
    def shape(self) -> tuple[int, ...]:
        return self._steps.shape

    @property
    def waves(self) -> NDArray[np.float32]:
        """The map in waves, from 0 up to 1."""
        return self._steps / np.float32(_STEPS)

    def to_text(self) -> str:
        """Differences along each row as little-endian 16-bit words, deflated, in base64."""
        if self._text is None:
            differences = np.diff(self._steps, axis=1, prepend=np.uint16(0)).astype("<u2")
            self._text = base64.b64encode(zlib.compress(differences.tobytes())).decode()
        return self._text

    @staticmethod
    def from_text(text: str, shape: tuple[int, int]) -> "FlatnessMap":
        """The inverse of `to_text`."""
        packed = zlib.decompressobj().decompress(base64.b64decode(text), 2 * shape[0] * shape[1])
        steps = np.frombuffer(packed, "<u2").reshape(shape).cumsum(axis=1, dtype=np.uint16)
        return FlatnessMap(steps * (2 * np.pi / _STEPS))
