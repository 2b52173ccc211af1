"""Indexing a default run into the catalog, against the first release in the same run."""

import statistics
from pathlib import Path

from .release import RELEASE, in_turns

# For each line that it is sent, this makes a default run and prints the seconds that indexing took.
_WORKER = """
import time
from bluesky import RunEngine
from cdash_plans import cdash, open_store
from sim_devices import SimulatedMicroscope

engine = RunEngine(context_managers=[])
with open_store(sys.argv[2]) as store:
    engine.subscribe(store)
    store.catalog
    for seed, _ in enumerate(sys.stdin):
        rig = SimulatedMicroscope(seed)
        (uid,) = engine(cdash(rig.pmt, rig.slm, photodiode=rig.photodiode, laser=rig.laser))
        began = time.perf_counter()
        catalog = store.catalog
        len(catalog)
        seconds = time.perf_counter() - began
        assert catalog[uid].primary.read()["mode"].size == 767
        print(seconds, flush=True)
"""


def main(out: Path, quick: bool) -> None:
    rounds = in_turns(_WORKER, 2 if quick else 5)
    before, now = (statistics.median(column) for column in zip(*rounds, strict=True))
    ratios = [first / second for first, second in rounds]
    print(
        f"A default run (target 4 times): {now:.2f} s against {before:.2f} s in {RELEASE}, "
        f"{statistics.median(ratios):.1f} times faster ({min(ratios):.1f} to {max(ratios):.1f})"
    )
