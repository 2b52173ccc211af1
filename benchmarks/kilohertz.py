"""Software-timed rigs at kilohertz rates: whole runs against the hardware's own time."""

import json
import logging
from pathlib import Path

from cdash_plans.algorithm import STRATEGIES

from .paths import PATHS, spread
from .release import RELEASE, in_turns
from .seconds import instant_rig, seconds_a_read

SETTLE, DWELL = 0.0007, 0.0003

# For each line of options, this prints the seconds a frame of a stored run on instant devices.
_WORKER = """
import json, logging, time
from bluesky import RunEngine
from benchmarks.seconds import instant_rig
from cdash_plans import cdash, open_store

logging.getLogger("cdash_plans").setLevel(logging.ERROR)
engine, rig = RunEngine(context_managers=[]), instant_rig()
with open_store(sys.argv[2]) as store:
    engine(cdash(**rig, num_iterations=1), store)
    for line in sys.stdin:
        frames, began = rig["slm"].frame_count.get(), time.perf_counter()
        engine(cdash(**rig, **json.loads(line)), store)
        print((time.perf_counter() - began) / (rig["slm"].frame_count.get() - frames), flush=True)
"""


def main(out: Path, quick: bool) -> None:
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    repeats, rig = 1 if quick else 5, instant_rig(settle=SETTLE, dwell=DWELL)
    for path, options in PATHS.items():
        for strategy in STRATEGIES:
            times = [seconds_a_read(rig, strategy=strategy, **options) for _ in range(repeats)]
            ratios = [each / (SETTLE + DWELL) for each in times]
            print(f"{path}, {strategy}: {spread(ratios)} times 1 ms (target 1.10)", flush=True)
        rounds = in_turns(_WORKER, repeats, ("{}", json.dumps(options)))
        ratios = [before / now for before, now in rounds]
        print(f"{path}, instant: {spread(ratios)} times the rate of {RELEASE} (target 2.5)")
