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
    blank_frame
        The number of the one write that leaves the panel blank. The rig's own first write is 0.
    """

    stroke: float = 1.0
    gamma: float = 1.0
    crosstalk: float = 0.0
    unmodulated: float = 0.0
    response_time: float = 0.0
    frame_lag: int = 0
    blank_frame: int | None = None

    def __post_init__(self) -> None:
        real_number("stroke", self.stroke)
        real_number("gamma", self.gamma, above=0)
        real_number("crosstalk", self.crosstalk, at_least=0)
        real_number("unmodulated", self.unmodulated, at_least=0, at_most=1)
        real_number("response_time", self.response_time, at_least=0)
        object.__setattr__(self, "frame_lag", whole_number("frame_lag", self.frame_lag, 0, 100))
        if self.blank_frame is not None:
            whole_number("blank_frame", self.blank_frame, 1)

    def phase(self, levels: int = 256) -> NDArray[Any]:
        """The true phase at each grey level."""
        return 2 * np.pi * self.stroke * (np.arange(levels) / levels) ** self.gamma


@dataclass(frozen=True, kw_only=True)
class Pupil:
    """Where the objective's pupil really lies on the panel: (row, column) and diameter in pixels.

    An ellipse has the size (rows, columns).
    None takes the value of the SLM's pattern as it is first configured.
    `waist` makes the beam Gaussian: it is the 1/e² radius of its intensity over the pupil's radius.
    """

    center: tuple[int, int] | None = None
    size: int | tuple[int, int] | None = None
    waist: float | None = None

    def __post_init__(self) -> None:
        if self.waist is not None:
            real_number("waist", self.waist, at_least=0.1)

    def beam(self, shape: tuple[int, ...]) -> NDArray[np.float32]:
        """The amplitude on the rectangle around the pupil. Its mean square in the pupil is 1."""
        if self.waist is None:
            return np.ones(shape, np.float32)
        y, x = ((2 * np.arange(side) + 1) / side - 1 for side in shape)
        power = -math.expm1(-2 / self.waist**2) * self.waist**2 / 2
        amplitude: NDArray[Any] = np.exp(-(y[:, None] ** 2 + x**2) / self.waist**2)
        return (amplitude / math.sqrt(power)).astype(np.float32)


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
    pmt_clip
        The most counts that the PMT reports. None is no limit.
    photodiode_sticks
        The number of the photodiode's reads after which it repeats its last value for ever.
    photodiode_gain
        The gain that the photodiode drifts to from 1, evenly over its first 500 reads.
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
    pmt_clip: float | None = None
    photodiode_sticks: int | None = None
    photodiode_gain: float = 1.0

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
        if self.pmt_clip is not None:
            real_number("pmt_clip", self.pmt_clip, above=0)
        if self.photodiode_sticks is not None:
            whole_number("photodiode_sticks", self.photodiode_sticks, 0)
        real_number("photodiode_gain", self.photodiode_gain, at_least=0)

    def compress(self, counts: float) -> float:
        """What the PMT reports for `counts`."""
        if self.pmt_saturation is not None:
            counts = self.pmt_saturation * math.tanh(counts / self.pmt_saturation)
        return counts if self.pmt_clip is None else min(counts, self.pmt_clip)


@dataclass(frozen=True, kw_only=True)
class AttenuatorDefects:
    """How the laser's output differs from the power asked for. Both agree at the upper limit.

    Attributes
    ----------
    bend
        From 0 for a straight line to 1 for the sine squared of a wave plate or Pockels cell.
    leakage
        The share of the full power that passes at a setting of 0.
    shutter_sticks
        The shutter stays open when it is told to close.
    """

    bend: float = 0.0
    leakage: float = 0.0
    shutter_sticks: bool = False

    def __post_init__(self) -> None:
        real_number("bend", self.bend, at_least=0, at_most=1)
        real_number("leakage", self.leakage, at_least=0, below=1)

    def output(self, setting: float, full_power: float) -> float:
        """The true power at `setting`."""
        bent = full_power * math.sin(math.pi / 2 * setting / full_power) ** 2
        power = setting + self.bend * (bent - setting)
        return power + self.leakage * (full_power - power)
