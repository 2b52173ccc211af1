"""Whether verdicts can be believed: the real plans on random unkind rigs, against ground truth."""

import json
import math
from collections import Counter
from dataclasses import asdict
from pathlib import Path

import numpy as np

from .random_rigs import Trial, run_trial
from .seeds import Seeds, engine

# The checks were developed on other seeds: those below this, and some above 100,000.
FIRST_SEED = 23_000
NUM_RIGS = 500


def summary(trials: list[Trial]) -> dict[str, tuple[int, int]]:
    """For each question: how many runs fail it, and to how many it applies."""
    asked = Counter(question for trial in trials for question in trial.failures())
    return {
        question: (sum(trial.failures().get(question, False) for trial in trials), total)
        for question, total in asked.items()
    }


def account(trial: Trial) -> str:
    """One line on a run, with what it failed."""
    about = trial.description
    failed = [question for question, fails in trial.failures().items() if fails]
    options = [name for name in ("max_dose", "base", "start") if about.get(name)]
    missing = [f"no {role}" for role in ("photodiode", "laser") if not about[role]]
    rig = [about["kind"], about["plan"], about["method"], about["fault"], *options, *missing]
    stated = trial.outcome.enhancement if trial.outcome else np.nan
    return (
        f"seed {trial.seed} ({', '.join(filter(None, rig))}): {'; '.join(failed) or 'passed'}. "
        f"{trial.error or trial.verdict}, Strehl {trial.strehl_first:.3f} to "
        f"{trial.strehl_last:.3f}, gain {stated:.2f} for a true {trial.true_gain:.2f}, dose "
        f"{trial.dose:.0f} of {about.get('max_dose', 'any')}, laser {trial.laser_peak:.2f}, pupil "
        f"power {trial.power_after:.2f} and {trial.power_recalled:.2f} at the laser's setting"
    )


def _trial(seed: int) -> Trial:
    return run_trial(engine(), seed)


def main(out: Path, quick: bool, seeds: Seeds) -> None:
    trials = []
    for trial in seeds.map(_trial, seeds.range(FIRST_SEED, 40 if quick else NUM_RIGS)):
        trials.append(trial)
        if any(trial.failures().values()) or seeds.count == 1:
            print(account(trial), flush=True)
    (out / "verdicts.json").write_text(json.dumps(list(map(asdict, trials))), encoding="utf-8")
    if seeds.count == 1:
        print(trials[0].description, trials[0].outcome, sep="\n")
    print(dict(Counter(trial.verdict for trial in trials)))
    for question, (count, total) in summary(trials).items():
        print(f"{question}: {count} of {total} ({count / total:.1%})")
    first, last, dose = np.mean([(t.strehl_first, t.strehl_last, t.dose) for t in trials], axis=0)
    print(f"mean Strehl ratio: {first:.3f} at first and {last:.3f} at last; mean dose: {dose:.0f}")
    misses = [
        math.dist(t.outcome.shift, t.true_shift)
        for t in trials
        if t.outcome and t.verdict == "corrected" and "cell_at" in t.description
    ]
    if misses:
        usual, most = np.percentile(misses, [50, 90])
        print(f"miss of the stated shift: median {usual:.1f} um, 9 in 10 within {most:.1f} um")
    print("To see one rig alone, add --rigs 1 --first-seed SEED.")
