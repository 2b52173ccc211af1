"""A strategy and an acquisition from outside the package, and what the stepwise one yields."""

from collections import deque

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bench import Bench

from cdash_plans import replay
from cdash_plans.acquisition import ACQUISITIONS
from cdash_plans.algorithm import (
    STRATEGIES,
    Measurement,
    PhaseStep,
    Probe,
    Wavefront,
    fit_phase_steps,
    mode_frequencies,
    step_phases,
)
from cdash_plans.storage.record import RunRecord


class AgainstTheUniformBeam:
    """The classic transmission-matrix measurement."""

    excitation, stop_reason = 1.0, ""

    def __init__(self, settings, initial_power, start, base):
        self.frequencies, self.base = mode_frequencies(settings.num_modes), base
        self.weights = np.eye(1, settings.num_modes, dtype=complex)[0] * 0.4 * initial_power
        self.num_measurements = settings.num_modes - 1
        self.modes, self.asked = iter(range(1, settings.num_modes)), deque()

    @property
    def correction(self):
        return Wavefront(self.frequencies, self.weights, base=self.base)

    def ask(self):
        if (mode := next(self.modes, None)) is None:
            return None
        self.asked.append(mode)
        wave, reference = tuple(self.frequencies[mode].tolist()), Wavefront.uniform(self.base)
        return Probe(0, mode, tuple(PhaseStep(reference, wave, 0.2, at) for at in step_phases(3)))

    def tell(self, signals, excitation):
        mode, fit = self.asked.popleft(), fit_phase_steps(signals)
        self.weights[mode] = fit.weight
        return Measurement(0, mode, fit, fit.weight)


class WithPlanStubs:
    def __init__(self, slm, detectors):
        self.slm, self.detectors = slm, detectors

    def acquire(self, targets, meanwhile):
        yield from meanwhile
        yield from bps.mv(self.slm, targets[0])
        readings = {}
        for detector in self.detectors:
            yield from bps.trigger(detector, wait=True)
            readings |= yield from bps.read(detector)
        return [readings]


def test_a_strategy_is_one_entry(RE, documents, monkeypatch):
    monkeypatch.setitem(STRATEGIES, "matrix", AgainstTheUniformBeam)
    found = RE(Bench().plan(strategy="matrix")).plan_result
    assert RunRecord(documents).column("primary", "mode").tolist() == list(range(1, 9))
    assert found.enhancement > 3
    np.testing.assert_array_equal(replay(documents).weights, found.weights)


def test_an_acquisition_is_one_entry(RE, monkeypatch):
    monkeypatch.setitem(ACQUISITIONS, "stubs", WithPlanStubs)
    expected, bench, triggered = RE(Bench().plan()).plan_result, Bench(), []
    RE.msg_hook = lambda message: message.command == "trigger" and triggered.append(message.obj)
    found = RE(bench.plan(acquisition="stubs")).plan_result
    np.testing.assert_array_equal(found.weights, expected.weights)
    assert triggered.count(bench.pmt) == bench.calls["pmt"]


@pytest.mark.parametrize("option", ["strategy", "acquisition"])
def test_an_unknown_name_is_refused(RE, option):
    with pytest.raises(ValueError, match=f"{option} must be one of"):
        RE(Bench().plan(**{option: "fastest"}))


def test_stepwise_is_ordinary_messages_and_events(RE, documents):
    bench, messages = Bench(), []
    RE.msg_hook = messages.append
    RE(bench.plan(acquisition="stepwise"))
    seen = [(message.command, message.obj) for message in messages]
    assert seen.count(("trigger", bench.pmt)) == seen.count(("read", bench.pmt))
    assert seen.count(("read", bench.pmt)) == bench.calls["pmt"]
    steps = [m for m in messages if m.command == "set" and isinstance(m.args[0], PhaseStep)]
    assert [message.obj for message in steps] == [bench.slm] * (
        51 + len(RunRecord(documents).rows("controls"))
    )
    assert seen.count(("save", None)) == sum(name == "event" for name, _ in documents)
