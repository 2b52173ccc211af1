"""What a plan asks the SLM to show."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import real_number
from .base import Base, PhaseMap, base_field
from .modes import axis_wave, axis_waves, mode_frequencies
from .zernike import Zernike

# A table of Zernike terms has up to three columns, or rows: one or two indices, and a coefficient.
_NARROWEST_MAP = 4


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
    base
        Factors that multiply the sum. It takes all that `as_base` does.
    transmission
        The share of the usual power that the SLM is to pass. A correction carries the one at which
        the pupil gets the uncorrected beam's power.
    """

    frequencies: NDArray[np.int64]
    weights: NDArray[np.complex128]
    phase_only: bool = False
    _: KW_ONLY
    base: Base = ()
    transmission: float = 1.0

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
        object.__setattr__(self, "base", as_base(self.base))
        if self.transmission != 1:
            real_number("transmission", self.transmission, above=0)

    def __repr__(self) -> str:
        kind = "phase only" if self.phase_only else "amplitude and phase"
        on_base = ", on a base" if self.base else ""
        return f"<{type(self).__name__} of {self.weights.size} modes, {kind}{on_base}>"

    @staticmethod
    def uniform(base: Any = ()) -> "Wavefront":
        """The uncorrected beam. An SLM shows it as the uniform grating, never as a blank."""
        return Wavefront(mode_frequencies(1), np.ones(1, dtype=np.complex128), base=base)

    def dimmed(self, share: float) -> "Wavefront":
        """The same shape at that `share` of its power."""
        shape = self.frequencies, self.weights, self.phase_only
        return Wavefront(*shape, base=self.base, transmission=share * self.transmission)

    def on(self, base: Base) -> "Wavefront":
        """The same sum on another base."""
        shape = self.frequencies, self.weights, self.phase_only
        return Wavefront(*shape, base=base, transmission=self.transmission)

    def without(self, given: Base) -> "Wavefront":
        """The same, less the `given` factors with which its base begins."""
        return self.on(self.base[len(given) :])

    def has_sum_of(self, other: "Wavefront") -> bool:
        """Whether `sum_of_modes` is the very same for both."""
        return self is other or (
            self.phase_only == other.phase_only
            and self.weights.tobytes() == other.weights.tobytes()
            and self.frequencies.tobytes() == other.frequencies.tobytes()
        )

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

    def weights_on(self, frequencies: NDArray[np.int64]) -> NDArray[np.complex128]:
        """The unit-power weights on `frequencies`; other modes are dropped."""
        reach = max(self.reach, int(np.abs(frequencies).max()))
        spectrum = np.pad(self.spectrum(), reach - self.reach)
        return spectrum[tuple(frequencies.T + reach)]

    def field(self, size: int) -> NDArray[np.complex128]:
        """The complex field on `size` x `size` pixels, with `transmission` as mean intensity."""
        return math.sqrt(self.transmission) * times_base(self.sum_of_modes(size), self.base)

    def sum_of_modes(self, size: int) -> NDArray[np.complex128]:
        """The field without its base, with a mean intensity of 1."""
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
            **({"base": base_to_list(self.base)} if self.base else {}),
            **({"transmission": self.transmission} if self.transmission != 1 else {}),
        }

    @staticmethod
    def from_dict(plain: Mapping[str, Any]) -> "Wavefront":
        """The inverse of `to_dict`."""
        try:
            weights = np.array(plain["weights_real"]) + 1j * np.array(plain["weights_imag"])
            shape = np.array(plain["frequencies"]), weights, bool(plain["phase_only"])
        except KeyError as missing:
            raise ValueError(f"a wavefront given as a dictionary needs {missing}") from None
        more = {key: plain[key] for key in ("base", "transmission") if key in plain}
        return Wavefront(*shape, **more)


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
        field = self.reference_amplitude * self.reference.sum_of_modes(size)
        field += self.test_amplitude * test
        return times_base(_phase_part(field) if self.phase_only else field, self.reference.base)


def as_base(value: Any) -> Base:
    """The factors of a base, from any form in which a user may give one.

    Those are a `Zernike` or its coefficients, a `PhaseMap` or its array, a correction, the
    `to_dict()` of any of these, and a list of several.
    """
    if type(value) is tuple and all(map(_is_factor, value)):
        return value
    if value is None or isinstance(value, Zernike | PhaseMap):
        return () if value is None else (value,)
    if isinstance(value, Wavefront):
        return (*value.base, value.on(())) if value.reach else value.base
    if isinstance(value, Mapping):
        if "frequencies" in value:
            return as_base(Wavefront.from_dict(value))
        if "phase_map" in value:
            return (PhaseMap.from_dict(value),)
        return (Zernike(value.get("zernike", value)),)
    if not isinstance(value, list | tuple | np.ndarray):
        raise TypeError(
            "base must be Zernike coefficients, a phase map or a correction, "
            f"not {type(value).__name__}"
        )
    if all(isinstance(each, Zernike | PhaseMap | Wavefront | Mapping) for each in value):
        return tuple(factor for each in value for factor in as_base(each))
    array = np.asarray(value)
    if array.ndim == 1:
        return (Zernike(list(value)),)
    if array.ndim == 2 and min(array.shape) < _NARROWEST_MAP:
        raise ValueError(
            f"base has the shape {array.shape}, which is a table and no map of phases. Give "
            "Zernike coefficients as a dictionary by Noll's index: dict(rows), for rows of index "
            "and radians rms"
        )
    return (PhaseMap(value),)


def base_to_list(base: Base) -> list[dict[str, Any]]:
    """A base in JSON's types, which `as_base` takes."""
    return [factor.to_dict() for factor in base]


def times_base(field: NDArray[Any], base: Base) -> NDArray[Any]:
    """The product, at the power that `field` had."""
    if not base:
        return field
    product = field * base_field(base, len(field))
    power = np.vdot(product, product).real
    return product * math.sqrt(np.vdot(field, field).real / power) if power else product


def _is_factor(value: object) -> bool:
    return isinstance(value, Zernike | PhaseMap) or (type(value) is Wavefront and not value.base)


def _phase_part(field: NDArray[np.complex128]) -> NDArray[np.complex128]:
    amplitude = np.abs(field)
    return np.divide(field, amplitude, out=np.ones_like(field), where=amplitude > 0)
