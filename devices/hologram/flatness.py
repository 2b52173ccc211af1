"""The phase that flattens a panel."""

import base64
import zlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

_STEPS = 2**16


class FlatnessMap:
    """A `phase` in radians for each pixel, which is added to every frame.

    It is held to 1/65536 of a wave, so that a run's record of it is small and exact.
    """

    def __init__(self, phase: ArrayLike) -> None:
        phase = np.asarray(phase, dtype=np.float64)
        if phase.ndim != 2 or not np.isfinite(phase).all():
            raise ValueError("a flatness map must be a 2D array of finite phases")
        self._steps = (np.rint(phase / (2 * np.pi) * _STEPS) % _STEPS).astype("<u2")
        self._text: str | None = None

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
