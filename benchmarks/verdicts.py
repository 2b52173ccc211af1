"""Whether verdicts can be believed: the real plans on random unkind rigs, against ground truth."""

import json
import logging
from collections import Counter
from dataclasses import asdict
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from tqdm import tqdm

from cdash_plans import cdash
from cdash_plans.storage.record import RunRecord

from .random_rigs import Trial, draw_rig, run_trial

# The checks were developed on seeds below 1000.
FIRST_SEED, NUM_RIGS = 10_000, 500
# What a run reads in any case: ten times before, three to steer, and ten times after.
_UNCHECKED_READS = 23


def summary(trials: list[Trial]) -> dict[str, tuple[int, int]]:
    """For each question: how many runs it holds for, and of how many."""
    # A run that found no light or did not finish states no figure.
    judged = [t for t in trials if t.outcome.verdict in ("corrected", "no gain")]
    monitored = [t for t in judged if t.description["photodiode"]]
    gains = [t for t in trials if t.gain_over_beginning > 1.5]
    claims = [t for t in trials if t.outcome.verdict == "corrected"]
    return {
        "false claims": (sum(t.false_claim for t in claims), len(claims)),
        "figures right": (sum(t.figure_is_right for t in monitored), len(monitored)),
        "ended worse": (sum(t.ended_at < 0.9 for t in trials), len(trials)),
        "gains kept": (sum(t.ended_at > 1.5 for t in gains), len(gains)),
    }


def added_dose(engine: RunEngine, seed: int) -> float:
    """The share by which the checks raise the true dose of a default run."""
    microscope, devices, _ = draw_rig(seed, shape=(200, 240), pattern_size=160)
    documents, doses = [], []

    def note(name: str, document: dict) -> None:
        documents.append((name, document))
        if name == "event" and "mode" in document["data"] and "signal" in document["data"]:
            doses.append(microscope.truth.get().dose)

    one_read = microscope.truth.get().pupil_power ** 2
    engine(cdash(**devices), note)
    if RunRecord(documents).rows("correction")[0]["verdict"] == "no light":
        return 0.0
    modes = (doses[-1] - doses[0]) * len(doses) / (len(doses) - 1)
    return microscope.truth.get().dose / (modes + _UNCHECKED_READS * one_read) - 1


def main(out: Path, quick: bool) -> None:
    engine = RunEngine(context_managers=[])
    seeds = range(FIRST_SEED, FIRST_SEED + (40 if quick else NUM_RIGS))
    trials = [run_trial(engine, seed) for seed in tqdm(seeds)]
    (out / "verdicts.json").write_text(json.dumps(list(map(asdict, trials))), encoding="utf-8")
    print(dict(Counter(trial.outcome.verdict for trial in trials)))
    for question, (count, total) in summary(trials).items():
        print(f"{question}: {count} of {total} ({count / max(total, 1):.1%})")
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    added = [added_dose(engine, seed) for seed in seeds[: 2 if quick else 20]]
    print(f"added dose of a default run: {np.mean(added):.1%}, at most {max(added):.1%}")
