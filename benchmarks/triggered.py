"""How busy a correction keeps a panel that plays batches of 24 frames at 1.44 kHz."""

import logging
import statistics
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from bluesky import RunEngine

from cdash_plans import Wavefront, cdash, open_store
from cdash_plans.algorithm import STRATEGIES
from cdash_plans.storage.record import RunRecord
from devices.hologram import Encoder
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


def hologram_seconds(rig: TriggeredRig) -> float:
    """Tells how fast the machine is at this moment, which decides whether it keeps up."""
    encoder, beam = Encoder(rig.slm.encoding), Wavefront.uniform()
    panel = encoder.frame(beam)
    return statistics.median(timeit.repeat(lambda: encoder.draw(beam, panel), number=1, repeat=200))


def main(out: Path, quick: bool) -> None:
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    cases: list[tuple[int, dict[str, object]]] = [(1440, {"strategy": name}) for name in STRATEGIES]
    for rate, options in [*cases, (720, {"num_iterations": 1})]:
        with TriggeredRig(frame_period=1 / rate) as rig:
            runs = [idle_shares(rig, lookahead=8, **options) for _ in range(1 if quick else 5)]
            modes, whole = zip(*runs, strict=True)
            print(
                f"{rate} Hz, {options}: idle {statistics.median(modes):.1%} of the modes' time "
                f"({min(modes):.1%} to {max(modes):.1%}; target 3 % at 1440 Hz), and "
                f"{statistics.median(whole):.1%} of the whole run. "
                f"One hologram takes {hologram_seconds(rig) * 1e3:.2f} ms",
                flush=True,
            )
