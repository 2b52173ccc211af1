"""What a wavefront's amplitude does to the aperture and the power, worked out without a reading.

A real beam's profile is not known, so these figures cover an even beam and a narrow Gaussian one.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .modes import axis_waves
from .wavefront import PhaseStep, Wavefront

# The narrowest beam that is allowed for: its 1/e^2 radius over the pupil's. An even beam in a pupil
# of this share of the pattern has the same rms radius.
NARROWEST_WAIST = 0.7
# An efficient frame keeps this share of the focus that the ordinary one gives.
_LEAST_FOCUS = 0.92
# The power fractions that are tried for it. The SLM's clamp falls short of them, so some exceed 1.
_FRACTIONS = np.arange(0.05, 1.51, 0.05)


def open_share(wavefront: Wavefront) -> float:
    """The share of the aperture that carries light. The Strehl ratio can be no higher."""
    intensity, (even, _) = _intensity_and_beams(wavefront)
    return float(np.vdot(even, np.sqrt(intensity)) ** 2 / np.vdot(even, intensity))


def pupil_power_range(wavefront: Wavefront) -> tuple[float, float]:
    """The least and the most power in the pupil, over that of the uniform beam.

    The SLM holds the power over its square pattern, and a correction moves it into the middle.
    """
    sums = (wavefront, *(each for each in wavefront.base if isinstance(each, Wavefront)))
    if all(each.phase_only or not each.reach for each in sums):
        return wavefront.transmission, wavefront.transmission
    intensity, beams = _intensity_and_beams(wavefront)
    powers = [float(np.vdot(beam, intensity)) for beam in beams]
    return min(powers), max(powers)


def most_step_power(step: PhaseStep) -> float:
    """The most power that a phase step can put into the pupil, over that of the uniform beam."""
    intensity, beams = _intensity_and_beams(step.reference, step)
    return max(float(np.vdot(beam, intensity)) for beam in beams) / float(intensity.mean())


def at_safe_power(wavefront: Wavefront) -> Wavefront:
    """`wavefront`, dimmed so that no beam gives the pupil more than the uniform beam does."""
    most = pupil_power_range(wavefront)[1]
    return wavefront.dimmed(1 / most) if most > 1 else wavefront


class Clipped(NamedTuple):
    """What an SLM makes of a wavefront, since no pixel can pass more than all its light.

    Attributes
    ----------
    powers
        The pupil power over that of the uniform grating, for an even and for a narrow beam.
    overlaps
        For each, the share of that power that is in the wavefront's own shape, and so in its focus.
    """

    powers: NDArray[np.float64]
    overlaps: NDArray[np.float64]


def clipped(wavefront: Wavefront, power_fraction: float) -> Clipped:
    """Follow Algorithm 1's three rounds of clamping and adjusting."""
    return _clipped(*_intensity_and_beams(wavefront), power_fraction)


def most_efficient(
    wavefront: Wavefront, power_fraction: float, most: NDArray[np.float64] | float
) -> Wavefront:
    """`wavefront` at the highest transmission that keeps its focus, and powers up to `most`."""
    intensity, beams = _intensity_and_beams(wavefront)
    best = wavefront
    ordinary = last = _clipped(intensity, beams, power_fraction)
    for factor in _FRACTIONS / (power_fraction * wavefront.transmission):
        found = _clipped(factor * intensity, beams, power_fraction)
        if np.any(found.overlaps < _LEAST_FOCUS * ordinary.overlaps) or np.any(found.powers > most):
            break
        if np.all(found.powers > 1.001 * last.powers):
            best = wavefront.dimmed(float(factor))
            last = found
    return best


def _clipped(
    intensity: NDArray[np.float64], beams: NDArray[np.float64], power_fraction: float
) -> Clipped:
    wanted = power_fraction * intensity.mean()
    shown = np.minimum(power_fraction * intensity, 1)
    for _ in range(2):
        shown = np.minimum(shown * wanted / shown.mean(), 1)
    powers, ideal, shared = (
        np.tensordot(beams, each) for each in (shown, intensity, np.sqrt(shown * intensity))
    )
    return Clipped(powers / power_fraction, shared**2 / (powers * ideal))


def hot_spot_gain(wavefront: Wavefront, nonlinearity: float) -> float:
    """The most that the amplitude alone can multiply the signal by, at equal pupil power.

    Dye at the tissue's surface gains this much whatever the phase, and dye in a volume gains less.
    """
    intensity, beams = _intensity_and_beams(wavefront)
    gains = [
        np.sum((beam * intensity / np.vdot(beam, intensity)) ** nonlinearity)
        / np.sum(beam**nonlinearity)
        for beam in beams
    ]
    return float(max(gains))


def flattened(wavefront: Wavefront, exponent: float, frequencies: NDArray[np.int64]) -> Wavefront:
    """The same phase with the amplitude raised to `exponent`, as far as `frequencies` can draw it.

    The weights have unit power.
    """
    reach = int(np.abs(frequencies).max())
    size = _side(max(reach, wavefront.reach), 3)
    waves = _single_waves(wavefront.reach, size)
    field = waves.T @ wavefront.spectrum().astype(np.complex64) @ waves
    intensity = field.real**2 + field.imag**2
    field *= (intensity + np.float32(1e-12)) ** np.float32((exponent - 1) / 2)
    waves = _single_waves(reach, size).conj()
    weights = (waves @ field @ waves.T)[tuple(frequencies.T + reach)].astype(np.complex128)
    return Wavefront(frequencies, weights / np.linalg.norm(weights), base=wavefront.base)


def _side(reach: int, samples_a_cycle: int) -> int:
    return max(32, samples_a_cycle * (reach + 1))


@lru_cache(maxsize=16)
def _single_waves(reach: int, size: int) -> NDArray[np.complex64]:
    return axis_waves(reach, size).astype(np.complex64)


def _intensity_and_beams(
    wavefront: Wavefront, step: PhaseStep | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    factors = [each.reach for each in wavefront.base if isinstance(each, Wavefront)]
    size = _side(max([wavefront.reach, *factors]), 4)
    return np.abs((step or wavefront).field(size)) ** 2 + 1e-12, _beams(size)


@lru_cache(maxsize=8)
def _beams(size: int) -> NDArray[np.float64]:
    """The intensity of the even and of the narrow beam in the pupil, each with a sum of 1."""
    position = (2 * np.arange(size) + 1) / size - 1
    squared = position[:, None] ** 2 + position**2
    beams = np.array([squared <= 1, (squared <= 1) * np.exp(-2 * squared / NARROWEST_WAIST**2)])
    return beams / beams.sum(axis=(1, 2), keepdims=True)
