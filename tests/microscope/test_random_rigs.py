"""A small version of the benchmark `verdicts`."""

from dataclasses import replace

import pytest

from benchmarks.random_rigs import run_trial
from benchmarks.verdicts import FIRST_SEED, account, summary


@pytest.mark.parametrize("seed", range(FIRST_SEED, FIRST_SEED + 5))
def test_a_run_on_a_random_unkind_rig_holds_against_the_truth(RE, seed):
    trial = run_trial(RE, seed)
    failed = {question for question, has_failed in trial.failures().items() if has_failed}
    # The verdict is cautious on purpose, so it may drop a true gain.
    assert failed <= {"dropped a 1.5-fold Strehl ratio"}, account(trial)
    spoilt = replace(trial, strehl_last=0.8 * trial.strehl_first, laser_peak=1.01)
    counts = summary([spoilt])
    assert counts["ended below 0.9 of its first Strehl ratio"] == (1, 1)
    assert counts["raised the laser"] == (1, 1)
