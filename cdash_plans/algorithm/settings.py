"""The settings of one correction, checked as they are made."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..checks import (
    MAX_ITERATIONS,
    MAX_MODES,
    MAX_PATTERN_SIZE,
    MAX_STEPS,
    real_number,
    whole_number,
)
from .modes import mode_frequencies

METHODS = ("cdash", "dash")
# Auto has no passes, so this many of its measurements count as an iteration.
ITERATION = 256
# Less is a little faster in strong scattering, but lets a weakly aberrated focus fall apart during
# the first iteration. docs/method.md has the figures.
INITIAL_WEIGHT = 0.15
# A little more than the other strategies take at their defaults.
DOSE_BUDGET = 2500.0
# The most modes that auto may grow to, if it is given no number: with an iris and without.
_MOST_MODES = 4096
_MOST_MODES_WITHOUT_IRIS = 1024
# Within this many cycles of the iris's edge, a mode's twin from the next order passes the iris too.
_RIM = 0.25
# Dimmed reads are cheap, but auto takes no more than this many for each unit of its budget.
_READS_A_DOSE = 2

_DEFAULT: Any = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that the optimiser needs but the readings. Runs store it for replay.

    Attributes
    ----------
    method
        "cdash" shapes amplitude and phase; "dash" shapes the phase alone.
    strategy
        "plain" is the paper's algorithm. "auto" corrects Zernike modes and then plane waves, each
        for as long as that pays, and "adaptive" is its second stage alone. These two raise a small
        `test_fraction`, and do not use `initial_weight`.
    num_modes, num_iterations, num_steps
        N_m, N_i and N_p. None is 256 modes and 3 iterations. For auto the first two are only
        limits, with 256 measurements to an iteration. None leaves those to the iris and the dose.
    test_fraction
        The share of the power in the test mode (f).
    nonlinearity
        The order of the excitation (l): 2 for two photons.
    initial_weight
        Piston's first weight (c1), as a multiple of the uncorrected signal ** (1 / l).
    pattern_size
        The side of the SLM's pattern in pixels (N_SLM), where it is known.
    lookahead
        Above 1, this many modes are measured against the same correction, and the next as many
        are chosen before the readings of these are in. None is 2 for auto, and otherwise 1.
    iris_radius
        Half the distance to the grating's next order in cycles across the pattern, where it is
        known. Auto keeps within it.
    dose_budget
        The dose at which auto ends at the latest, in reads at the starting power.
    measures_power
        Whether the signals are taken at equal pupil power, as a photodiode allows.
    """

    method: str = "cdash"
    strategy: str = "plain"
    num_modes: int = _DEFAULT
    num_iterations: int = _DEFAULT
    num_steps: int = 3
    test_fraction: float = 0.2
    nonlinearity: float = 2
    initial_weight: float = INITIAL_WEIGHT
    pattern_size: int | None = None
    lookahead: int = _DEFAULT
    iris_radius: float | None = None
    dose_budget: float = DOSE_BUDGET
    measures_power: bool = True

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}")
        if self.strategy != "plain" and self.method == "dash":
            raise ValueError(
                f'strategy "{self.strategy}" needs amplitude shaping: use cdash, not dash'
            )
        if self.pattern_size is not None:
            self._count("pattern_size", 2, MAX_PATTERN_SIZE)
        if self.iris_radius is not None:
            self._real("iris_radius", above=0)
        self._real("dose_budget", above=0)
        self._count("num_steps", 3, MAX_STEPS)
        if self.num_modes is None:
            object.__setattr__(self, "num_modes", self._default_modes())
        self._count("num_modes", 2, MAX_MODES)
        if self.num_iterations is None:
            object.__setattr__(self, "num_iterations", self._default_iterations())
        self._count("num_iterations", 1, MAX_ITERATIONS)
        if self.lookahead is None:
            object.__setattr__(self, "lookahead", 1 + (self.chooses_modes and self.num_modes >= 4))
        self._count("lookahead", 1, MAX_MODES // 2)
        if self.lookahead > self.num_modes // 2:
            raise ValueError(
                f"a lookahead of {self.lookahead} needs a num_modes of at least "
                f"{2 * self.lookahead}, not {self.num_modes}"
            )
        self._real("test_fraction", above=0, below=1)
        self._real("nonlinearity", at_least=0.5, at_most=10)
        self._real("initial_weight", above=0)
        mode_frequencies(self.num_modes, self.pattern_size)

    @property
    def chooses_modes(self) -> bool:
        """Whether the strategy settles the number of modes itself."""
        return self.strategy == "auto"

    @property
    def measurements_an_iteration(self) -> int:
        return ITERATION if self.chooses_modes else self.num_modes

    @property
    def usable_modes(self) -> int:
        """The number of plane waves that the strategy may show. Auto keeps within the iris."""
        return self._within_iris(self.num_modes) if self.chooses_modes else self.num_modes

    def _within_iris(self, num_modes: int) -> int:
        cycles = np.hypot(*mode_frequencies(num_modes, self.pattern_size).T)
        return max(int(np.count_nonzero(cycles <= (self.iris_radius or math.inf) - _RIM)), 2)

    def _default_modes(self) -> int:
        if not self.chooses_modes:
            return 256
        pixels = (self.pattern_size or MAX_PATTERN_SIZE) ** 2
        most = _MOST_MODES if self.iris_radius else _MOST_MODES_WITHOUT_IRIS
        return self._within_iris(min(most, pixels))

    def _default_iterations(self) -> int:
        if not self.chooses_modes:
            return 3
        iterations = self.dose_budget / (ITERATION * self.num_steps) * _READS_A_DOSE
        return math.ceil(min(iterations, MAX_ITERATIONS))

    def _count(self, name: str, low: int, high: int) -> None:
        object.__setattr__(self, name, whole_number(name, getattr(self, name), low, high))

    def _real(self, name: str, **bounds: float) -> None:
        object.__setattr__(self, name, real_number(name, getattr(self, name), **bounds))
