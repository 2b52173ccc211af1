"""A small version of the benchmark `verdicts`."""

from benchmarks.random_rigs import run_trial
from benchmarks.verdicts import FIRST_SEED, summary


def test_verdicts_on_random_unkind_rigs(RE):
    counts = summary([run_trial(RE, FIRST_SEED + number) for number in range(40)])
    assert counts["false claims"][0] == counts["ended worse"][0] == 0
    assert counts["false claims"][1] > 15
    for question in ("figures right", "gains kept"):
        count, total = counts[question]
        assert count >= 0.9 * total > 10
