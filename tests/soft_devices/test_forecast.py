"""The next mode's first frame, shown before the plan has asked for it."""

import numpy as np
import pytest
from bench import OFFSET_READS, Bench

from cdash_plans import load_correction
from cdash_plans.algorithm import Optimiser, PhaseStep, Wavefront
from devices.acquisition import Request

# Of the fourth measurement, which has a forecast.
LAST_STEP = OFFSET_READS + 10 + 12


def run(RE, documents, bench, **options):
    documents.clear()
    RE(bench.plan(**options))
    return load_correction(documents).weights


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"num_steps": 4, "nonlinearity": 1.8},
        {"photodiode": None},
        {"photodiode": None, "laser": None},
    ],
    ids=str,
)
def test_it_is_the_frame_that_the_plan_goes_on_to_ask_for(RE, documents, monkeypatch, options):
    stepwise, fast, is_ahead, tell = Bench(), Bench(), [], Optimiser.tell
    expected = run(RE, documents, stepwise, acquisition="stepwise", **options)
    read_under = []
    fast.hooks["pmt"] = lambda _: read_under.append(len(fast.frames))

    def spy(*arguments):
        is_ahead.append(len(fast.frames) > read_under[-1])
        return tell(*arguments)

    monkeypatch.setattr(Optimiser, "tell", spy)
    assert np.array_equal(run(RE, documents, fast, acquisition="direct", **options), expected)
    # The first mode is added to a lone piston, and nothing follows the last.
    assert is_ahead[:17] == [False, *[True] * 15, False]
    # A wrong forecast would be a frame that nobody reads.
    in_modes = read_under[LAST_STEP - 12 :][: 17 * options.get("num_steps", 3)]
    assert set(np.diff(in_modes)) == {1}


@pytest.mark.parametrize(
    ("device", "reading"),
    [("pmt", 1e9), ("pmt", 1e308), ("photodiode", 0), ("photodiode", -1), ("photodiode", 1e-200)],
)
def test_a_frame_forecast_from_a_bad_reading_is_never_read(RE, documents, device, reading):
    expected, bench = run(RE, documents, Bench(), acquisition="stepwise"), Bench()
    bench.hooks[device] = lambda call: reading if call == LAST_STEP else None
    passed = []
    bench.hooks["slm"] = lambda _: passed.append(bench.transmission if bench.frames else 0)
    assert np.array_equal(run(RE, documents, bench, acquisition="direct"), expected)
    assert max(passed) < 0.3


def test_a_frame_that_someone_has_replaced_is_shown_again():
    bench, beam = Bench(), Wavefront.uniform()
    first, second, other = (PhaseStep(beam, (0, 1), 0.2, phase) for phase in range(3))
    acquisition = bench.slm.acquisition_for([bench.pmt])
    acquisition.set(Request([first], second)).wait(30)
    bench.slm.set(other).wait(30)
    acquisition.set(Request([second])).wait(30)
    assert np.array_equal(bench.frames[-1], bench.frames[1])
