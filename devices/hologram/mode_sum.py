"""The part of a phase step's field that is summed once, and the plane waves that a frame adds."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import PhaseStep

# Where the beams cancel, what is left is rounding. This floor keeps it from being scaled up.
_CANCELLED = 1e-9
_FAINTEST_REFERENCE = 1e-6
# A weight that outweighs all others by more than this is summed with them, to stay in range.
_LARGEST_LATEST = 1e3


class ModeSum:
    """A step's reference without its `latest` mode, which need not be known yet.

    Attributes
    ----------
    spectrum
        As `Wavefront.spectrum` gives it.
    lacking
        The frequency of the mode that is left out.
    """

    def __init__(self, step: PhaseStep, key: object) -> None:
        reference, self._key, self.lacking = step.reference, key, step.frequency
        if (latest := step.latest) is not None:
            row, column = reference.frequencies[latest].tolist()
            reference, self.lacking = reference.with_weight(latest, 0), (row, column)
        self._asked_for: object = None
        self.spectrum, self._norm = reference.spectrum_and_norm()
        # The phase of a sum cannot be taken before the sum is whole.
        self._most = 0 if reference.phase_only else _LARGEST_LATEST * self._norm

    @staticmethod
    def of(step: PhaseStep, last: "ModeSum | None") -> "ModeSum":
        """The `last` one, if that is the same sum."""
        if not (last and last._asked_for == (step.reference, step.latest)):
            key = step.known_modes()
            last = last if last and last._key == key else ModeSum(step, key)
            last._asked_for = step.reference, step.latest
        return last

    def can_take(self, weight: complex) -> bool:
        return abs(weight) <= self._most

    def beams(
        self, steps: Sequence[PhaseStep]
    ) -> Callable[[complex], tuple[NDArray[np.float64], complex]]:
        """A function from the lacking weight to the `steps` and `latest` of `write_steps`."""
        # The modes are orthonormal, so two beams interfere only in a mode that both hold.
        own = self._weight_at(self.lacking).conjugate()
        tests = [
            (
                step.test_amplitude / max(step.reference_amplitude, _FAINTEST_REFERENCE),
                self._weight_at(step.frequency),
                step.frequency == self.lacking,
            )
            for step in steps
        ]
        rows = np.empty((len(steps), 3))

        def with_weight(weight: complex) -> tuple[NDArray[np.float64], complex]:
            weight = weight and weight / self._norm
            power = max(1 + abs(weight) ** 2 + 2 * (own * weight).real, _CANCELLED)
            for number, (share, shared, is_lacking) in enumerate(tests):
                test, both = share * math.sqrt(power), shared + is_lacking * weight
                mean = power + abs(test) ** 2 + 2 * (both.conjugate() * test).real
                rows[number] = test.real, test.imag, max(mean, _CANCELLED * power)
            return rows, weight

        return with_weight

    def _weight_at(self, frequency: tuple[int, int]) -> complex:
        (row, column), reach = frequency, len(self.spectrum) // 2
        inside = abs(row) <= reach and abs(column) <= reach
        return complex(self.spectrum.item(row + reach, column + reach)) if inside else 0j


def latest_weight(step: PhaseStep) -> complex:
    return 0j if step.latest is None else complex(step.reference.weights.item(step.latest))


def without_latest(step: PhaseStep, weight: complex) -> PhaseStep:
    """The step with that `weight`, as one whose modes are all summed together."""
    return dataclasses.replace(step.completed(weight), latest=None)
