"""How many plane waves the iris lets auto use."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..base import Base, base_cycles
from ..modes import mode_frequencies

if TYPE_CHECKING:
    from ..settings import Settings

# Within this many cycles of the iris's edge, a mode's twin from the next order passes the iris too.
_RIM = 0.25


def modes_within(settings: "Settings", cycles: float) -> int:
    """Of the `num_modes` of the settings, those with at most `cycles` across the pattern."""
    frequencies = mode_frequencies(settings.num_modes, settings.pattern_size)
    return int(np.count_nonzero(np.hypot(*frequencies.T) <= cycles))


def most_cycles(settings: "Settings", base: Base) -> float:
    """A base shifts part of a mode's light out of the iris, but none may reach the next order."""
    iris = settings.iris_radius or math.inf
    return min(iris - _RIM, 2 * iris - base_cycles(base) - 1e-6)


def most_modes(settings: "Settings", base: Base) -> int:
    return modes_within(settings, most_cycles(settings, base))
