"""The settings of one correction, checked as they are made."""

from dataclasses import dataclass

from ..checks import (
    MAX_ITERATIONS,
    MAX_MODES,
    MAX_PATTERN_SIZE,
    MAX_STEPS,
    real_number,
    whole_number,
)
from .modes import mode_frequencies
from .strategies import STRATEGIES

METHODS = ("cdash", "dash")
LATEST_REVISION = 2
# Less is a little faster in strong scattering, but lets a weakly aberrated focus fall apart during
# the first iteration. docs/method.md has the figures.
INITIAL_WEIGHT = 0.15


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that the optimiser needs but the readings. Runs store it for replay.

    Attributes
    ----------
    method
        "cdash" shapes amplitude and phase; "dash" shapes the phase alone.
    strategy
        "plain" is the paper's algorithm. "adaptive" is C-DASH that spends reads and light where
        they pay. It raises `test_fraction` in dim light, and does not use `initial_weight`.
    num_modes, num_iterations, num_steps
        N_m, N_i and N_p.
    test_fraction
        The share of the power in the test mode (f).
    nonlinearity
        The order of the excitation (l): 2 for two photons.
    initial_weight
        Piston's first weight (c1), as a multiple of the uncorrected signal ** (1 / l).
    pattern_size
        The side of the SLM's pattern in pixels (N_SLM), where it is known.
    revision
        Of the adaptive strategy's arithmetic. Stored runs replay and resume by their own.
    lookahead
        Above 1, this many modes are measured against the same correction, and the next as many
        are chosen before the readings of these are in.
    """

    method: str = "cdash"
    strategy: str = "plain"
    num_modes: int = 256
    num_iterations: int = 3
    num_steps: int = 3
    test_fraction: float = 0.2
    nonlinearity: float = 2
    initial_weight: float = INITIAL_WEIGHT
    pattern_size: int | None = None
    revision: int = LATEST_REVISION
    lookahead: int = 1

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}")
        if not (isinstance(self.strategy, str) and self.strategy in STRATEGIES):
            raise ValueError(f"strategy must be one of {tuple(STRATEGIES)}, not {self.strategy!r}")
        if self.strategy != "plain" and self.method == "dash":
            raise ValueError(
                f'strategy "{self.strategy}" needs amplitude shaping: use cdash, not dash'
            )
        self._count("num_modes", 2, MAX_MODES)
        self._count("num_iterations", 1, MAX_ITERATIONS)
        self._count("num_steps", 3, MAX_STEPS)
        self._count("revision", 1, LATEST_REVISION)
        self._count("lookahead", 1, self.num_modes // 2)
        self._real("test_fraction", above=0, below=1)
        self._real("nonlinearity", at_least=0.5, at_most=10)
        self._real("initial_weight", above=0)
        if self.pattern_size is not None:
            self._count("pattern_size", 2, MAX_PATTERN_SIZE)
        mode_frequencies(self.num_modes, self.pattern_size)

    def _count(self, name: str, low: int, high: int) -> None:
        object.__setattr__(self, name, whole_number(name, getattr(self, name), low, high))

    def _real(self, name: str, **bounds: float) -> None:
        object.__setattr__(self, name, real_number(name, getattr(self, name), **bounds))
