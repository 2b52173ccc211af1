"""Time and memory, each as a ratio within this run."""

import logging
import multiprocessing
import random
import statistics
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from bluesky import RunEngine

from cdash_plans import cdash, open_store
from cdash_plans.algorithm import PhaseStep, Wavefront, mode_frequencies
from devices import SoftLaserPower, SoftPhotodiode, SoftPMT, SoftSLM
from devices.hologram import Encoder

from .literal import literal_plan, plain_phi_slm

PANEL = (1152, 1920)
# The yardstick is Algorithm 1, and auto would soon give up on random counts.
_PLAIN: dict[str, Any] = {"strategy": "plain"}


def instant_rig(
    size: int = 400, period: int = 10, settle: float = 0, dwell: float = 0
) -> dict[str, Any]:
    """Devices whose functions cost nothing. Random counts give a speckled correction."""
    rng = random.Random(0)
    slm = SoftSLM(
        lambda _: None,
        PANEL,
        pattern_size=size,
        grating_period=period,
        settle_time=settle,
        name="slm",
    )
    laser = SoftLaserPower(lambda _: None, limits=(0, 50))
    laser.set(20).wait()
    pmt = SoftPMT(lambda: rng.uniform(500, 1500), dwell=dwell)
    return {"pmt": pmt, "slm": slm, "photodiode": SoftPhotodiode(lambda: 4.0), "laser": laser}


def seconds_a_read(rig: dict[str, Any], *callbacks: Any, **options: Any) -> float:
    """A whole stored run, from the call to its return, over the frames that it showed."""
    engine = RunEngine(context_managers=[])
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        frames, began = rig["slm"].frame_count.get(), time.perf_counter()
        engine(cdash(**rig, **options), [store, *callbacks])
        return float((time.perf_counter() - began) / (rig["slm"].frame_count.get() - frames))


def hologram(size: int, repeats: int) -> str:
    from devices.hologram import kernels

    weights = np.random.default_rng(0).normal(size=(256, 2)) @ [1, 1j]
    step = PhaseStep(Wavefront(mode_frequencies(256), weights), (2, 3), 0.2, 1.0)
    encoder = Encoder(instant_rig(size)["slm"].encoding)
    panel, field, phi_slm = encoder.frame(step), step.field(size), plain_phi_slm(size)

    def one_mode() -> None:
        # Of what the three steps share, this much is the clamp's work and not the field's.
        kernels.find_peaks(*encoder._scratch[:2])
        for _ in range(3):
            encoder.draw(step, panel)

    plain, ours = _medians(
        repeats * 15,
        lambda: timeit.timeit(lambda: phi_slm(field), number=2) / 2,
        lambda: timeit.timeit(one_mode, number=15) / 45,
    )
    return f"{plain / ours:.0f} times faster ({ours * 1e3:.3f} ms against {plain * 1e3:.1f} ms)"


def one_read(repeats: int) -> str:
    from bluesky_tiled_plugins import TiledWriter

    rig = instant_rig()

    def literal(panel: tuple[int, int] | None) -> float:
        modes = 31
        plan = literal_plan([rig["pmt"], rig["photodiode"]], modes, 400, panel)
        engine, events = RunEngine(context_managers=[]), []
        engine.subscribe(TiledWriter(store.catalog))
        # From the first event to the last: a short run would overstate the writer's fixed cost.
        engine(plan, {"event": lambda *_: events.append(time.perf_counter())})
        return (events[-1] - events[0]) / (len(events) - 1)

    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        whole, window, ours = _medians(
            repeats,
            lambda: literal(PANEL),
            lambda: literal(None),
            lambda: seconds_a_read(rig, **_PLAIN),
        )
    return (
        f"{whole / ours:.0f} times faster ({ours * 1e3:.2f} ms against {whole * 1e3:.1f} ms); "
        f"{window / ours:.0f} times if the yardstick sends the pattern ({window * 1e3:.1f} ms)"
    )


def many_modes(repeats: int) -> str:
    # 2,560 modes need a finer grating to pass the iris; both runs get it.
    rig = instant_rig(period=5)
    few, many = _medians(
        repeats,
        lambda: seconds_a_read(rig, num_modes=256, num_iterations=10, **_PLAIN),
        lambda: seconds_a_read(rig, num_modes=2560, num_iterations=1, **_PLAIN),
    )
    growth = _in_new_process(_peak_megabytes, 2560) - _in_new_process(_peak_megabytes, 256)
    return (
        f"{many / few:.2f} times a read ({many * 1e3:.2f} ms against {few * 1e3:.2f} ms); "
        f"peak memory {growth:+.0f} MB"
    )


def large_store(repeats: int, num_runs: int) -> str:
    rig, engine = instant_rig(), RunEngine(context_managers=[])
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        for folder, count in ((small, 5), (large, num_runs)):
            with open_store(folder) as store:
                for index in range(count):
                    # The last run is of full size, the others short, or indexing would take long.
                    size = {} if index == count - 1 else {"num_modes": 16, "num_iterations": 1}
                    engine(cdash(**rig, **size, **_PLAIN), store)
                assert len(store.catalog) == count
        few, many = _medians(
            repeats,
            lambda: _in_new_process(_open_and_read, small),
            lambda: _in_new_process(_open_and_read, large),
        )
    return f"{many / few:.2f} times ({many:.2f} s against {few:.2f} s, in a new process)"


def _open_and_read(folder: str) -> float:
    began = time.perf_counter()
    with open_store(folder) as store:
        store.catalog[-1].primary.read()
        return time.perf_counter() - began


def _peak_megabytes(num_modes: int) -> float:
    import psutil

    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    process, sizes = psutil.Process(), []

    def sample(name: str, document: dict[str, Any]) -> None:
        if document.get("seq_num", 0) % 100 == 0:
            sizes.append(process.memory_info().rss)

    seconds_a_read(instant_rig(period=5), sample, num_modes=num_modes, **_PLAIN)
    return max(sizes) / 1e6


def _in_new_process(function: Callable[..., float], *arguments: Any) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _medians(repeats: int, *measures: Callable[[], float]) -> list[float]:
    """Taken in turns, so that a change in the machine's load meets all alike."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def main(out: Path, quick: bool) -> None:
    # Random counts cannot be corrected, and each run would say so.
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    repeats, num_runs = (1, 20) if quick else (5, 500)
    for label, target, measure in (
        ("One hologram, 400x400", "80 times", lambda: hologram(400, repeats)),
        ("One hologram, 1152x1152", "50 times", lambda: hologram(1152, repeats)),
        ("One read, instant devices", "30 times", lambda: one_read(repeats)),
        ("2,560 modes over 256", "1.2, 100 MB", lambda: many_modes(repeats)),
        (f"A store of {num_runs} runs over 5", "1.5", lambda: large_store(repeats, num_runs)),
    ):
        print(f"{label} (target {target}): {measure()}", flush=True)
