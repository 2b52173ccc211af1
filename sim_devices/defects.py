"""What a simulated microscope can hide from its devices. The defaults are flawless."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cdash_plans.checks import real_number, whole_number


@dataclass(frozen=True, kw_only=True)
class PanelDefects:
    """How the liquid crystal differs from what the SLM assumes.

    Attributes
    ----------
    stroke, gamma
        Grey level g gives the phase 2 pi `stroke` (g / levels) ** `gamma`.
    crosstalk
        The sigma, in pixels, of a Gaussian that blurs the phase.
    unmodulated
        The share of the amplitude that is reflected without any phase.
    response_time
        The time constant, in seconds on the clock, with which a pixel's phase follows a write.
    frame_lag
        How many more writes it takes until a frame appears.
    """

    stroke: float = 1.0
    gamma: float = 1.0
    crosstalk: float = 0.0
    unmodulated: float = 0.0
    response_time: float = 0.0
    frame_lag: int = 0

    def __post_init__(self) -> None:
        real_number("stroke", self.stroke)
        real_number("gamma", self.gamma, above=0)
        real_number("crosstalk", self.crosstalk, at_least=0)
        real_number("unmodulated", self.unmodulated, at_least=0, at_most=1)
        real_number("response_time", self.response_time, at_least=0)
        object.__setattr__(self, "frame_lag", whole_number("frame_lag", self.frame_lag, 0, 100))

    def phase(self, levels: int = 256) -> NDArray[Any]:
        """The true phase at each grey level."""
        return 2 * np.pi * self.stroke * (np.arange(levels) / levels) ** self.gamma


@dataclass(frozen=True, kw_only=True)
class Pupil:
    """Where the objective's pupil really lies on the panel: (row, column) and diameter in pixels.

    An ellipse has the size (rows, columns).
    None takes the value of the SLM's pattern as it is first configured.
    """

    center: tuple[int, int] | None = None
    size: int | tuple[int, int] | None = None


@dataclass(frozen=True, kw_only=True)
class DetectorDefects:
    """Offsets and limits of the two detectors.

    Attributes
    ----------
    pmt_dark
        The mean count of a read without the laser: dark counts and room light, with shot noise.
    pmt_saturation
        The PMT reports `pmt_saturation` tanh(counts / `pmt_saturation`). None is linear.
    photodiode_dark, photodiode_noise
        The photodiode's offset and the rms noise of a sample, in mW.
    pmt_offset, offset_drift
        The amplifier's offset in counts, and the rms by which it wanders over some 2000 reads.
    pmt_polarity
        -1 for an inverting amplifier, whose reading falls from the offset with light.
    spike_rate, spike_height
        The share of the reads that are wild, as from a cosmic ray, and the counts that they add.
    """

    pmt_dark: float = 0.0
    pmt_saturation: float | None = None
    photodiode_dark: float = 0.0
    photodiode_noise: float = 0.0
    pmt_offset: float = 0.0
    offset_drift: float = 0.0
    pmt_polarity: int = 1
    spike_rate: float = 0.0
    spike_height: float = 1e6

    def __post_init__(self) -> None:
        real_number("pmt_dark", self.pmt_dark, at_least=0)
        if self.pmt_saturation is not None:
            real_number("pmt_saturation", self.pmt_saturation, above=0)
        real_number("photodiode_dark", self.photodiode_dark)
        real_number("photodiode_noise", self.photodiode_noise, at_least=0)
        real_number("pmt_offset", self.pmt_offset)
        real_number("offset_drift", self.offset_drift, at_least=0)
        if self.pmt_polarity not in (1, -1):
            raise ValueError(f"pmt_polarity must be 1 or -1, not {self.pmt_polarity!r}")
        real_number("spike_rate", self.spike_rate, at_least=0, at_most=1)
        real_number("spike_height", self.spike_height)

    def compress(self, counts: float) -> float:
        """What the PMT reports for `counts`."""
        limit = self.pmt_saturation
        return counts if limit is None else limit * math.tanh(counts / limit)


@dataclass(frozen=True, kw_only=True)
class AttenuatorDefects:
    """How the laser's output differs from the power asked for. Both agree at the upper limit.

    Attributes
    ----------
    bend
        From 0 for a straight line to 1 for the sine squared of a wave plate or Pockels cell.
    leakage
        The share of the full power that passes at a setting of 0.
    """

    bend: float = 0.0
    leakage: float = 0.0

    def __post_init__(self) -> None:
        real_number("bend", self.bend, at_least=0, at_most=1)
        real_number("leakage", self.leakage, at_least=0, below=1)

    def output(self, setting: float, full_power: float) -> float:
        """The true power at `setting`."""
        bent = full_power * math.sin(math.pi / 2 * setting / full_power) ** 2
        power = setting + self.bend * (bent - setting)
        return power + self.leakage * (full_power - power)
