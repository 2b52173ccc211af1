"""What a plan asks the SLM to show."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .modes import axis_wave, axis_waves, mode_frequencies


@dataclass(frozen=True, eq=False, repr=False)
class Wavefront:
    """A sum of plane waves: the paper's correction C.

    Attributes
    ----------
    frequencies
        One (row, column) pair a mode, in cycles across the pattern.
    weights
        One complex weight a mode. Their common scale does not change what is shown.
    phase_only
        Show the phase alone, as DASH does.
    """

    frequencies: NDArray[np.int64]
    weights: NDArray[np.complex128]
    phase_only: bool = False

    def __post_init__(self) -> None:
        frequencies = np.asarray(self.frequencies)
        weights = np.array(self.weights, dtype=np.complex128)
        if weights.ndim != 1 or not weights.size or frequencies.shape != (weights.size, 2):
            raise ValueError(
                "a wavefront needs one (row, column) frequency for each weight, not shapes "
                f"{frequencies.shape} and {weights.shape}"
            )
        if frequencies.dtype.kind not in "iu":
            raise ValueError("a wavefront's frequencies must be whole numbers of cycles")
        if not np.isfinite(weights).all():
            raise ValueError("a wavefront's weights must be finite")
        weights.flags.writeable = False
        object.__setattr__(self, "frequencies", frequencies.astype(np.int64, copy=False))
        object.__setattr__(self, "weights", weights)

    def __repr__(self) -> str:
        kind = "phase only" if self.phase_only else "amplitude and phase"
        return f"<{type(self).__name__} of {self.weights.size} modes, {kind}>"

    @staticmethod
    def uniform() -> "Wavefront":
        """The uncorrected beam. An SLM shows it as the uniform grating, never as a blank."""
        return Wavefront(mode_frequencies(1), np.ones(1, dtype=np.complex128))

    @cached_property
    def reach(self) -> int:
        """The highest frequency along either axis, in cycles across the pattern."""
        return int(np.abs(self.frequencies).max())

    def spectrum(self) -> NDArray[np.complex128]:
        """The weights on a square grid with piston at its centre, scaled to unit power.

        The modes are orthonormal, so this scaling is Algorithm 1's division by gamma. Weights
        that are all zero hold no correction and give the uniform beam.
        """
        reach = self.reach
        grid = np.zeros((2 * reach + 1, 2 * reach + 1), dtype=np.complex128)
        parts = self.weights.view(np.float64)
        if largest := np.abs(parts).max():
            # Dividing first keeps the squares within range in any detector's unit.
            scaled = (parts / largest).view(np.complex128)
            np.add.at(grid, tuple(self.frequencies.T + reach), scaled)
        if power := float(np.square(grid.view(np.float64)).sum()):
            return grid / math.sqrt(power)
        grid[reach, reach] = 1
        return grid

    def field(self, size: int) -> NDArray[np.complex128]:
        """The complex field on `size` x `size` pixels, with a mean intensity of 1."""
        waves = axis_waves(self.reach, size)
        field = waves.T @ self.spectrum() @ waves
        return _phase_part(field) if self.phase_only else field

    def to_dict(self) -> dict[str, Any]:
        """The wavefront in JSON's types, for metadata and the queue server."""
        return {
            "frequencies": self.frequencies.tolist(),
            "weights_real": self.weights.real.tolist(),
            "weights_imag": self.weights.imag.tolist(),
            "phase_only": self.phase_only,
        }

    @staticmethod
    def from_dict(plain: Mapping[str, Any]) -> "Wavefront":
        """The inverse of `to_dict`."""
        try:
            weights = np.array(plain["weights_real"]) + 1j * np.array(plain["weights_imag"])
            return Wavefront(np.array(plain["frequencies"]), weights, bool(plain["phase_only"]))
        except KeyError as missing:
            raise ValueError(f"a wavefront given as a dictionary needs {missing}") from None


@dataclass(frozen=True, eq=False, repr=False)
class PhaseStep:
    """The reference plus one phase-stepped test mode: Algorithm 1's U1.

    Attributes
    ----------
    frequency
        The test mode, as (row, column) cycles across the pattern.
    test_fraction
        The share of the power in the test mode (f).
    phase
        The test mode's phase in radians (phi_p).
    following
        The step that comes next, if known, so that an SLM can encode it while the panel settles.
    """

    reference: Wavefront
    frequency: tuple[int, int]
    test_fraction: float
    phase: float
    following: "PhaseStep | None" = None

    def __repr__(self) -> str:
        return f"<PhaseStep of mode {self.frequency} at {self.phase:.2f} rad>"

    @property
    def phase_only(self) -> bool:
        return self.reference.phase_only

    @property
    def reference_amplitude(self) -> float:
        return math.sqrt(1 - self.test_fraction)

    @property
    def test_amplitude(self) -> complex:
        return math.sqrt(self.test_fraction) * complex(math.cos(self.phase), math.sin(self.phase))

    def field(self, size: int) -> NDArray[np.complex128]:
        """The complex field on `size` x `size` pixels."""
        test = np.outer(*axis_wave(self.frequency, size))
        field = self.reference_amplitude * self.reference.field(size) + self.test_amplitude * test
        return _phase_part(field) if self.phase_only else field


def _phase_part(field: NDArray[np.complex128]) -> NDArray[np.complex128]:
    amplitude = np.abs(field)
    return np.divide(field, amplitude, out=np.ones_like(field), where=amplitude > 0)
