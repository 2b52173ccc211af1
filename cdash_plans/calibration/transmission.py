"""How much more light the uniform grating passes once a calibration is loaded.

The calibration is taken as the truth about the panel, and tells what the old frame really passed.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..geometry import pattern_shape
from .gratings import Gratings

Floats = NDArray[np.float64]
Configuration = Mapping[str, Any]

# Rounding to grey levels leaves about this much of the amplitude out of control.
_LEAST_STRAY = 0.01


def power_ratio(old: Configuration, new: Configuration) -> float:
    """The uniform grating's pupil power with the SLM's `new` configuration over that with `old`.

    Unmodulated light interferes with both at an unknown phase, of which the worst counts.
    """
    curve = _table(new, "efficiency_table")
    floor = max(curve["efficiency"].min() / curve["efficiency"].max(), 0) if curve else 0
    stray = max(math.sqrt(floor), _LEAST_STRAY) * np.exp(2j * np.pi * np.arange(16) / 16)

    def power(configuration: Configuration) -> Any:
        return np.mean(
            abs(np.add.outer(_amplitudes(configuration, new, floor), stray)) ** 2, axis=0
        )

    return float(np.max(power(new) / np.maximum(power(old) * _covered_share(old, new), 1e-6)))


def _amplitudes(configuration: Configuration, truth: Configuration, floor: float) -> NDArray[Any]:
    """The modulated field behind the iris, at each piston that the uniform grating has.

    `floor` is the share of the power that is not modulated.
    """
    gratings = Gratings.of(configuration)
    ramp = gratings.ramp
    asked = 2 * np.pi * _uniform_depth(configuration) * ramp
    # A flatness map shifts the grating through all pistons.
    pistons = np.pi * (1 + np.arange(16) / 8) if truth.get("flatness_map") else [np.pi]
    phases = [_true_phase(piston + asked, configuration, truth) for piston in pistons]
    fields = np.array([_in_order(phase, gratings) for phase in phases])
    if not (curve := _table(truth, "efficiency_table")):
        return fields
    # The measured curve adds what no phase table knows, such as crosstalk.
    measured = curve["efficiency"] / curve["efficiency"].max() - floor
    true_depth = np.polyfit(ramp, np.unwrap(phases[0]), 1)[0] / (2 * np.pi)
    excess = np.interp(true_depth, curve["depth"], measured - _ideal(curve["depth"], gratings))
    return np.sqrt(np.maximum(abs(fields) ** 2 + excess, 0)) * np.exp(1j * np.angle(fields))


def _uniform_depth(configuration: Configuration) -> float:
    """The sawtooth's depth in waves at which the SLM expects `power_fraction` of the peak."""
    gratings = Gratings.of(configuration)
    if curve := _table(configuration, "efficiency_table"):
        step = gratings.darkest_depth - gratings.order
        depths = curve["depth"][::step]
        efficiency = curve["efficiency"][::step]
    else:
        depths = np.array(gratings.depths(0, 1, 101))
        efficiency = _ideal(depths, gratings)
    peak = efficiency.argmax()
    falling = np.minimum.accumulate(efficiency[peak:]) / efficiency[peak]
    return float(np.interp(-gratings.power_fraction, -falling, depths[peak:]))


def _true_phase(asked: Floats, configuration: Configuration, truth: Configuration) -> Floats:
    """The phases that the panel gives when an SLM with `configuration` is asked for these."""
    grey, phase = _phase_response(configuration)
    rising = np.argsort(phase)
    shown = np.interp(asked % (2 * np.pi), phase[rising] - phase.min(), grey[rising])
    return np.interp(shown, *_phase_response(truth))


def _phase_response(configuration: Configuration) -> tuple[Floats, Floats]:
    if curve := _table(configuration, "phase_table"):
        return curve["grey"], curve["phase"]
    return np.array([0.0, 2 ** configuration["bit_depth"]]), np.array([0, 2 * np.pi])


def _in_order(phase: Floats, gratings: Gratings) -> complex:
    """The field that one period of `phase` sends into the order that the iris passes."""
    return complex(np.mean(np.exp(1j * (phase - 2 * np.pi * gratings.order * gratings.ramp))))


def _ideal(depths: Floats, gratings: Gratings) -> Floats:
    """The efficiency of a flawless sawtooth at each of `depths`."""
    return np.abs([_in_order(2 * np.pi * depth * gratings.ramp, gratings) for depth in depths]) ** 2


def _covered_share(old: Configuration, new: Configuration) -> float:
    """The share of the pupil's light that falls on the `old` pattern, outside which it is dark.

    The pupil is the ellipse in the `new` pattern. Of a flat and a Gaussian beam, the lower counts.
    """
    if all(
        np.array_equal(old.get(key, 0), new.get(key, 0))
        for key in ("pattern_size", "pattern_center")
    ):
        return 1.0
    across = np.linspace(-1, 1, 201)
    inside = []
    for axis in (0, 1):
        radius = pattern_shape(new["pattern_size"])[axis] / 2
        offset = new["pattern_center"][axis] + radius * across - old["pattern_center"][axis]
        inside.append(np.abs(offset) <= pattern_shape(old["pattern_size"])[axis] / 2)
    squared = np.add.outer(across**2, across**2)
    beams = (squared <= 1), (squared <= 1) * np.exp(-2 * squared)
    return min(float(beam[np.ix_(*inside)].sum() / beam.sum()) for beam in beams)


def _table(configuration: Configuration, name: str) -> dict[str, Floats]:
    columns = json.loads(configuration.get(name) or "{}")
    return {key: np.array(column, dtype=float) for key, column in columns.items()}
