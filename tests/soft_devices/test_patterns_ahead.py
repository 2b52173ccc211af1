"""Frames that another core draws ahead are those that a fresh encoder makes."""

import threading

import numpy as np
import pytest
from bench import Bench, linked_steps

from cdash_plans.algorithm import Wavefront, mode_frequencies
from devices import FlatnessMap, SoftSLM
from devices.hologram import Encoder

SHAPE = 70, 90


def coming(modes=4):
    """Several modes' steps, each on a base of its own, and then a dimmed wavefront."""
    rng, targets = np.random.default_rng(0), []
    for mode in range(1, modes + 1):
        weights = rng.normal(size=(21, 2)) @ [1, 1j]
        reference = Wavefront(mode_frequencies(21), weights, base={4: 0.3 * (mode % 5)})
        targets += linked_steps(reference, mode, 0.2, [0, 2, 4, 4][: 3 + mode % 2])
    return [*targets, reference.dimmed(0.5)]


@pytest.fixture
def drawn_here(monkeypatch):
    """The targets that this thread had to draw itself."""
    targets, here = [], threading.current_thread()

    def draw(encoder, target, panel, draw=Encoder.draw):
        if threading.current_thread() is here:
            targets.append(target)
        draw(encoder, target, panel)

    monkeypatch.setattr(Encoder, "draw", draw)
    return targets


def assert_as_fresh(slm, targets, frames):
    for target, frame in zip(targets, frames, strict=True):
        np.testing.assert_array_equal(frame, Encoder(slm.encoding).frame(target))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pattern_size": (40, 52), "pattern_center": (25, 60), "bit_depth": 12},
        {"pattern_size": 47, "bit_depth": 4, "grating_axis": 0},
        {"pattern_size": 50, "flatness_map": FlatnessMap(np.linspace(0, 3, 6300).reshape(SHAPE))},
    ],
    ids=["default", "off centre", "dithered", "bent"],
)
def test_all_but_the_first_mode_are_drawn_elsewhere_and_the_same(options, drawn_here):
    slm, targets, frames = SoftSLM(lambda _: None, SHAPE, name="slm", **options), coming(), []
    for number, target in enumerate(targets):
        slm.expect(targets[number:])
        frames.append(slm.encode(target))
    assert drawn_here == targets[:4]
    assert_as_fresh(slm, targets, frames)


def test_a_new_encoding_gets_none_of_the_old_patterns():
    slm, targets = SoftSLM(lambda _: None, SHAPE, name="slm"), coming()
    slm.expect(targets)
    slm.reconfigure(grating_period=7)
    assert_as_fresh(slm, targets, list(map(slm.encode, targets)))


def test_a_mode_that_fails_elsewhere_is_drawn_here(monkeypatch, drawn_here):
    slm, targets = SoftSLM(lambda _: None, SHAPE, name="slm"), coming()

    def prepare(encoder, steps, prepare=Encoder.prepare_patterns):
        if steps[0] is targets[4]:
            raise MemoryError
        return prepare(encoder, steps)

    monkeypatch.setattr(Encoder, "prepare_patterns", prepare)
    slm.expect(targets)
    frames = list(map(slm.encode, targets))
    assert drawn_here == targets[:7]
    assert_as_fresh(slm, targets, frames)


def test_a_long_lookahead_is_not_all_held_in_memory(drawn_here):
    slm, targets = SoftSLM(lambda _: None, SHAPE, name="slm"), coming(20)
    slm.expect(targets)
    slm.encode(targets[-2])
    assert drawn_here == [targets[-2]]


@pytest.mark.parametrize("strategy", ["plain", "adaptive", "auto"])
def test_a_run_shows_the_same_frames_as_one_that_draws_each_in_turn(RE, monkeypatch, strategy):
    ahead, in_turn, drawn = Bench(), Bench(), []

    def prepare(encoder, steps, prepare=Encoder.prepare_patterns):
        drawn.extend(steps)
        return prepare(encoder, steps)

    options = {"strategy": strategy, "lookahead": 2}
    monkeypatch.setattr(Encoder, "prepare_patterns", prepare)
    RE(ahead.plan(**options))
    monkeypatch.setattr(SoftSLM, "expect", lambda *_: None)
    RE(in_turn.plan(**options))
    assert len(drawn) > 20
    np.testing.assert_array_equal(ahead.frames, in_turn.frames)
