import numpy as np
import pytest

from cdash_plans.algorithm import STRATEGIES, Optimiser, Settings, Wavefront, optimise
from sim_devices.bench import Bench
from sim_devices.optics import ScreenSystem, smooth_screen


def bench(seed):
    return Bench(ScreenSystem(smooth_screen(32, 2.5, 0.08, np.random.default_rng(seed))))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_looking_ahead_costs_little(strategy):
    def score(each, lookahead):
        """At equal pupil power, as a photodiode has it."""
        settings = Settings(strategy=strategy, num_modes=200, num_iterations=3, lookahead=lookahead)
        return each.score(optimise(lambda step: each.read(step) / each.power(step) ** 2, settings))

    ends = {n: np.mean([score(each, n) for each in map(bench, range(2))]) for n in (1, 8)}
    assert ends[8] > 0.93 * ends[1] > 0.5


@pytest.mark.parametrize("strategy", ["plain", "adaptive"])
def test_a_whole_batch_is_known_before_the_one_in_hand_is_told(strategy):
    read = bench(0).read
    settings = Settings(strategy=strategy, num_modes=40, num_iterations=1, lookahead=4)
    optimiser = Optimiser(settings, read(Wavefront.uniform()))
    for _ in range(20):
        known = list(optimiser.upcoming())
        assert len({probe.mode for probe in known}) == len(known) > 4
        optimiser.tell([read(step) for step in known[0].steps])
        assert list(optimiser.upcoming())[: len(known) - 1] == known[1:]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_choices_do_not_depend_on_whether_they_are_asked_for_early(strategy):
    def weights(looks):
        read = bench(0).read
        settings = Settings(strategy=strategy, num_iterations=1, lookahead=3)
        optimiser = Optimiser(settings, read(Wavefront.uniform()))
        while probe := optimiser.ask():
            if looks(optimiser.num_done):
                optimiser.upcoming()
            optimiser.tell([read(step) for step in probe.steps])
        return optimiser.correction.weights

    always = weights(lambda _: True)
    np.testing.assert_array_equal(weights(lambda _: False), always)
    np.testing.assert_array_equal(weights(lambda done: done % 5 == 0), always)
