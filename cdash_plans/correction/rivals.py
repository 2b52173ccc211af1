"""The wavefronts that a correction must beat, and the names under which a run stores them."""

import math
from collections.abc import Mapping

import numpy as np

from ..algorithm import Wavefront, Zernike
from ..algorithm.base import base_cycles
from ..algorithm.focus import Objective, Place

CORRECTION = "correction"
START = "start"
UNCORRECTED = "uncorrected"
WITHOUT_BASE = "without base"
# The controls, which never stay on the SLM.
MOVED = "moved"
MOVED_AGAIN = "moved again"
MOVED_WITHOUT_BASE = "moved without base"
MOVES = (MOVED, MOVED_AGAIN, MOVED_WITHOUT_BASE)
SPOILT = "spoilt"
HALF_POWER = "half power"

# In radians rms: the astigmatism that spoils a focus, and the least move that is worth a control.
_SPOILING = 3.0
_LEAST_MOVE = 0.3


def places_of(
    correction: Wavefront, uncorrected: Wavefront, objective: Objective
) -> dict[str, Place]:
    """Where each moved control goes. That without the base goes where the whole correction does."""
    own = correction.without(uncorrected.base)
    places = dict(zip((MOVED, MOVED_AGAIN), objective.focus_places(own), strict=False))
    if uncorrected.base:
        places[MOVED_WITHOUT_BASE] = objective.focus_places(correction)[0]
    return places


def controls(
    correction: Wavefront,
    uncorrected: Wavefront,
    places: Mapping[str, Place],
    objective: Objective,
    iris_radius: float | None,
) -> dict[str, Wavefront]:
    """The correction with its phase spoilt, and the uncorrected beam moved to its `places`."""
    next_order = 2 * (iris_radius or math.inf)
    room = next_order - base_cycles(correction.base)
    strength = min(_SPOILING, 0.9 * room / base_cycles((Zernike({6: 1}),)))
    base = (*correction.base, Zernike({6: strength}))
    passes = np.hypot(*correction.frequencies.T) < max(next_order - base_cycles(base), 0.5)
    shape = correction.frequencies[passes], correction.weights[passes], correction.phase_only
    found = {SPOILT: Wavefront(*shape, base=base, transmission=correction.transmission)}
    for name, place in places.items():
        kept = () if name == MOVED_WITHOUT_BASE else uncorrected.base
        moved = uncorrected.on((*kept, objective.move(place)))
        if math.hypot(*place) > _LEAST_MOVE and base_cycles(moved.base) < next_order:
            found[name] = moved
    return found
