"""Runs studies in parallel, and writes their figures and results.json."""

import dataclasses
import json
import multiprocessing
import os
import signal
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from scipy import fft
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from cdash_plans.checks import whole_number

from .study import DEFAULT, METHOD_NAMES, Result, Row, Scale, Study, Trial
from .trials import overlap, run_directly, run_in_engine

Job = tuple[Study, Trial]

# A worker takes several hundred megabytes.
_DEFAULT_JOBS_AT_MOST = 8
_SAME_CORRECTION = 0.999


def reproduce(
    studies: Sequence[Study],
    out: Path,
    scale: Scale = DEFAULT,
    *,
    seeds: int | None = None,
    jobs: int | None = None,
) -> list[Row]:
    """Write each study's picture into `out` as it finishes, and all rows so far as results.json.

    `seeds` replaces each study's own number of scatterers. `jobs` is the number of processes;
    cores that are left over go to the FFTs.
    """
    seeds = scale.max_seeds if seeds is None else whole_number("seeds", seeds, 1, 10_000)
    jobs = (
        min(_cores(), _DEFAULT_JOBS_AT_MOST) if jobs is None else whole_number("jobs", jobs, 1, 256)
    )
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK):
        raise PermissionError(f"cannot write into {out}")
    trials = {study.name: _trials(study, seeds or study.num_seeds) for study in studies}
    work = [(study, trial) for study in studies for trial in trials[study.name]]
    finished: dict[str, dict[Trial, Any]] = {name: {} for name in trials}
    rows: dict[str, list[Row]] = {name: [] for name in trials}
    progress = tqdm(_run_all(work, scale, jobs), total=len(work), unit="run", mininterval=1)
    for (study, trial), result in progress:
        progress.set_description(study.name, refresh=False)
        finished[study.name][trial] = result
        if len(finished[study.name]) == len(trials[study.name]):
            rows[study.name] = _conclude(study, finished.pop(study.name), out)
            plain = [dataclasses.asdict(row) for some in rows.values() for row in some]
            (out / "results.json").write_text(json.dumps(plain, indent=1) + "\n", encoding="utf-8")
    return [row for some in rows.values() for row in some]


def _trials(study: Study, num_seeds: int) -> list[Trial]:
    direct = [
        Trial(variant, method, seed)
        for variant in study.variants
        for method in METHOD_NAMES
        for seed in range(study.seeds_of(variant, num_seeds))
    ]
    return [dataclasses.replace(direct[0], engine=True), *direct]


def _run_all(work: list[Job], scale: Scale, jobs: int) -> Iterator[tuple[Job, Any]]:
    threads = max(_cores() // jobs, 1)
    if jobs == 1:
        yield from ((job, _run(*job, scale, threads)) for job in work)
        return
    pool = ProcessPoolExecutor(
        jobs,
        multiprocessing.get_context("spawn"),
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        futures = {pool.submit(_run, *job, scale, threads): job for job in work}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _run(study: Study, trial: Trial, scale: Scale, threads: int) -> Any:
    # Threads pay only from the paper's grid on, and never for these small matrix products.
    with threadpool_limits(1), fft.set_workers(threads if scale.grid.samples >= 256 else 1):
        return (run_in_engine if trial.engine else run_directly)(study, trial, scale)


def _conclude(study: Study, finished: dict[Trial, Any], out: Path) -> list[Row]:
    def results(variant: str, method: str) -> list[Result]:
        wanted = (Trial(variant, method, seed) for seed in range(len(finished)))
        return [finished[trial] for trial in wanted if trial in finished]

    figure = Figure(figsize=(11, 6), layout="constrained")
    figure.suptitle(study.title)
    study.draw(figure, results)
    figure.savefig(out / f"{study.name}.png", dpi=90)

    in_engine = next(result for trial, result in finished.items() if trial.engine)
    agreement = overlap(in_engine, results(study.variants[0], "cdash")[0].correction)
    check = study.row("overlap of the RunEngine's correction with the direct one", [agreement])
    verdict = "agrees" if agreement > _SAME_CORRECTION else "misses"
    return [*study.rows(results), dataclasses.replace(check, verdict=verdict)]


def _cores() -> int:
    usable = getattr(os, "sched_getaffinity", None)
    return len(usable(0)) if usable else os.cpu_count() or 1
