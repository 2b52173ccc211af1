"""How busy a correction keeps a panel that plays batches of 24 frames at 1.44 kHz."""

import logging
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
from bluesky import RunEngine

from cdash_plans import cdash, open_store
from cdash_plans.storage.record import RunRecord
from sim_devices.triggered import TriggeredRig


def idle_shares(rig: TriggeredRig, **options: object) -> tuple[float, float]:
    """While the modes are measured, and over the whole run. Only a stored read counts as busy."""
    engine, period = RunEngine(context_managers=[]), rig.slm.frame_period.get()
    devices = {"photodiode": rig.photodiode, "laser": rig.laser}
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        began = time.perf_counter()
        engine(cdash(rig.pmt, rig.slm, **devices, **options), store)
        elapsed = time.perf_counter() - began
        run = RunRecord.of(store.find())
        # These are the board's own times of the gates.
        times = run.timestamps("phase_steps", rig.pmt.name)
        others = sum(run.stop["num_events"][stream] for stream in ("reference", "offset_reads"))
    return (
        1 - len(times) * period / (np.ptp(times) + period),
        1 - (len(times) + others) * period / elapsed,
    )


def main(out: Path, quick: bool) -> None:
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    with TriggeredRig() as rig:
        for strategy, lookahead in (("plain", 8), ("adaptive", 8), ("plain", 16), ("plain", 1)):
            options = {"strategy": strategy, "lookahead": lookahead}
            modes, whole = zip(
                *(idle_shares(rig, **options) for _ in range(1 if quick else 5)), strict=True
            )
            print(
                f"{strategy}, lookahead {lookahead}: idle {statistics.median(modes):.1%} of the "
                f"modes' time ({min(modes):.1%} to {max(modes):.1%}; target 3 %), and "
                f"{statistics.median(whole):.1%} of the whole run",
                flush=True,
            )
