"""From the true light to what the PMT and the photodiode report."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .defects import DetectorDefects
from .physiology import wander

FULL_SCALE = 2**16 - 1
_OFFSET_READS = 2000
_GAIN_READS = 500


class Photomultiplier:
    """Adds shot noise, dark counts, compression and the amplifier's defects."""

    def __init__(
        self,
        defects: DetectorDefects,
        shot_noise: np.random.Generator | None,
        amplifier: np.random.Generator,
    ) -> None:
        self._defects = defects
        self._shot_noise = shot_noise
        self._amplifier = amplifier
        self._offset_drift = 0.0

    def read(self, mean: float, duration: float) -> float:
        """For a `mean` count of fluorescence, in `duration` times the starting dwell."""
        defects = self._defects
        rng = self._amplifier
        mean += duration * defects.pmt_dark
        if self._shot_noise is None:
            counts = defects.compress(mean)
        else:
            counts = round(defects.compress(self._shot_noise.poisson(mean)))
        self._offset_drift = wander(
            self._offset_drift, defects.offset_drift, 1 / _OFFSET_READS, rng.normal()
        )
        counts += defects.spike_height * (rng.random() < defects.spike_rate)
        return float(defects.pmt_offset + self._offset_drift + defects.pmt_polarity * counts)

    def read_frame(self, mean: NDArray[Any], duration: float) -> NDArray[Any]:
        """The counts of a scanner's own digitiser, which has none of the amplifier's defects."""
        mean = mean + duration * self._defects.pmt_dark
        if self._shot_noise is None:
            return mean.astype(np.float32)
        return np.minimum(self._shot_noise.poisson(mean), FULL_SCALE).astype(np.uint16)


class Photodiode:
    """Adds an offset and noise, and can drift or stick."""

    def __init__(self, defects: DetectorDefects, rng: np.random.Generator) -> None:
        self._defects = defects
        self._rng = rng
        self._num_reads = 0
        self._last = 0.0

    def read(self, power: float) -> float:
        defects = self._defects
        if defects.photodiode_sticks is None or self._num_reads < defects.photodiode_sticks:
            gain = 1 + (defects.photodiode_gain - 1) * min(self._num_reads / _GAIN_READS, 1)
            noise = defects.photodiode_noise * self._rng.normal()
            self._last = gain * power + defects.photodiode_dark + noise
        self._num_reads += 1
        return self._last
