"""Indexing a default run into the catalog, against the first release in the same run."""

import contextlib
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "89c17ff"

# For each line that it is sent, this makes a default run and prints the seconds that indexing took.
_WORKER = """
import sys, time
from bluesky import RunEngine
import cdash_plans
from cdash_plans import cdash, open_store
from sim_devices import SimulatedMicroscope

assert cdash_plans.__file__.startswith(sys.argv[1])
engine = RunEngine(context_managers=[])
with open_store(sys.argv[2]) as store:
    engine.subscribe(store)
    store.catalog
    for seed, _ in enumerate(sys.stdin):
        rig = SimulatedMicroscope(seed)
        (uid,) = engine(cdash(rig.pmt, rig.slm, photodiode=rig.photodiode, laser=rig.laser))
        began = time.perf_counter()
        catalog = store.catalog
        seconds = time.perf_counter() - began
        assert catalog[uid].primary.read()["mode"].size == 767
        print(seconds, flush=True)
"""


def _unpack_release(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _start_worker(source: Path, store: Path) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _WORKER, source, store],
        env=os.environ | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _seconds(worker: "subprocess.Popen[str]") -> float:
    assert worker.stdin and worker.stdout
    print(file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main(out: Path, quick: bool) -> None:
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        sources = (_unpack_release(scratch / "release"), ROOT)
        workers = [
            stack.enter_context(_start_worker(source, scratch / f"runs{number}"))
            for number, source in enumerate(sources)
        ]
        # In turns, so that a change in the machine's load meets both alike.
        rounds = [[_seconds(worker) for worker in workers] for _ in range(2 if quick else 5)]
    before, now = (statistics.median(column) for column in zip(*rounds, strict=True))
    ratios = [first / second for first, second in rounds]
    print(
        f"A default run (target 4 times): {now:.2f} s against {before:.2f} s in {RELEASE}, "
        f"{statistics.median(ratios):.1f} times faster ({min(ratios):.1f} to {max(ratios):.1f})"
    )
