"""Software-timed rigs at kilohertz rates: whole runs against the hardware's own time."""

import contextlib
import io
import logging
import math
import threading
import time
from pathlib import Path
from typing import Any

from bluesky import RunEngine
from bluesky.utils import RunEngineInterrupted

from cdash_plans import CorrectionError, cdash
from cdash_plans.engine import allow_late_statuses
from devices import SoftLaserPower, SoftPMT

from .paths import PATHS, spread
from .recording import RecordedRun
from .seconds import instant_rig

SETTLE, DWELL = 0.0007, 0.0003
_SLOWER = 0.003, 0.001


def seconds_to_darkness(cause: str, **options: Any) -> float:
    """From a "request_pause", an "abort" or a "saturation" in mid-run until the shutter closes."""
    engine, rig, struck, closed = RunEngine(context_managers=[]), instant_rig(settle=SETTLE), [], []
    allow_late_statuses(engine)

    def read() -> float:
        if rig["slm"].frame_count.get() >= 300 and not struck:
            struck.append(time.perf_counter())
            if cause != "saturation":
                threading.Thread(target=getattr(engine, cause)).start()
        return 1e4 if struck and cause == "saturation" else 1e3

    def write_shutter(is_open: bool) -> None:
        closed.append(time.perf_counter() if struck and not is_open else math.inf)

    rig["pmt"] = SoftPMT(read, dwell=DWELL, saturation=1e4)
    rig["laser"] = SoftLaserPower(lambda _: None, limits=(0, 50), write_shutter=write_shutter)
    rig["laser"].set(20).wait()
    with contextlib.redirect_stdout(io.StringIO()):
        with contextlib.suppress(RunEngineInterrupted, CorrectionError):
            engine(cdash(**rig, **options))
        if engine.state == "paused":
            engine.stop()
    return min(closed) - struck[0]


def main(out: Path, quick: bool) -> None:
    for noisy in ("cdash_plans", "bluesky"):
        logging.getLogger(noisy).setLevel(logging.CRITICAL)
    repeats = 1 if quick else 5
    runs = {path: RecordedRun(**options) for path, options in PATHS.items()}
    for path, timing, count, aim in (
        ("no options", (SETTLE, DWELL), repeats, " (aim 1.25)"),
        ("no options", _SLOWER, min(repeats, 3), " (aim 1.06)"),
        ("plain", (SETTLE, DWELL), min(repeats, 3), ""),
    ):
        ratios = [runs[path].seconds_a_read(*timing) / sum(timing) for _ in range(count)]
        print(f"{path}: {spread(ratios)} times {sum(timing) * 1e3:g} ms a read{aim}", flush=True)
    for cause in ("request_pause", "abort", "saturation"):
        delays = [1e3 * seconds_to_darkness(cause, **PATHS["plain"]) for _ in range(repeats)]
        print(f"{cause}: dark after {spread(delays)} ms", flush=True)
