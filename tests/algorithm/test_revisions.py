"""Simulated counts and the weights that each revision made of them. Never make these files anew.

Each holds a dim run and a bright one. A measurement is its excitation, followed by its counts.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from cdash_plans.algorithm import Optimiser, Settings, Wavefront
from cdash_plans.algorithm.settings import LATEST_REVISION


@pytest.mark.parametrize("revision", range(1, LATEST_REVISION + 1))
def test_a_released_revision_keeps_its_arithmetic(revision):
    settings = Settings(strategy="adaptive", num_modes=100, num_iterations=2, revision=revision)
    dim, bright = json.loads(
        Path(__file__).with_name(f"adaptive_revision_{revision}.json").read_bytes()
    )
    for run in (dim, bright):
        optimiser = Optimiser(settings, run["initial_signal"])
        for excitation, *counts in run["measurements"]:
            optimiser.tell(np.divide(counts, excitation), excitation)
        assert optimiser.ask() is None
        expected = np.array(run["weights"]).view(complex)
        np.testing.assert_allclose(optimiser.correction.weights, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("case", ["", "_in_speckle", "_in_focus", "_with_pulse"])
def test_the_auto_strategy_makes_the_same_of_stored_choices(case):
    run = json.loads(Path(__file__).with_name(f"auto_choices{case}.json").read_bytes())
    settings = Settings(strategy="auto", pattern_size=32, iris_radius=20, revision=2)
    optimiser = Optimiser(settings, run["initial_signal"])
    for choice, signals, excitation in run["measurements"]:
        optimiser.ask(choice)
        optimiser.tell(signals, excitation)
    expected = Wavefront.from_dict(run["correction"])
    np.testing.assert_allclose(optimiser.correction.weights, expected.weights, atol=1e-7)
    np.testing.assert_allclose(optimiser.correction.field(32), expected.field(32), atol=1e-4)


def test_an_unknown_revision_is_refused():
    with pytest.raises(ValueError, match="revision"):
        Settings(strategy="adaptive", revision=LATEST_REVISION + 1)
