"""A small version of the benchmark `verdicts`."""

import pytest

from benchmarks.random_rigs import run_trial
from benchmarks.verdicts import FIRST_SEED, summary

SEEDS = range(FIRST_SEED, FIRST_SEED + 40)
_trials = {}


def trial(RE, seed):
    if seed not in _trials:
        _trials[seed] = run_trial(RE, seed)
    return _trials[seed]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_false_claim_and_no_worse_end_on_a_random_unkind_rig(RE, seed):
    counts = summary([trial(RE, seed)])
    assert counts["false claims"][0] == counts["ended worse"][0] == 0


def test_those_rigs_keep_their_gains_and_state_them_rightly(RE):
    counts = summary([trial(RE, seed) for seed in SEEDS])
    assert counts["false claims"][1] > 15
    for question in ("figures right", "gains kept"):
        count, total = counts[question]
        assert count >= 0.9 * total > 10
