"""The true Strehl ratio that auto reaches through the real plan, and classic sensorless AO's."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sim_devices import Pupil, Sample, SimulatedMicroscope

from . import scattering, sensorless
from .scattering import Result, result_of, row, run_auto
from .seeds import Seeds, engine

_MEDIA = {
    "0.7 rad of low orders": {"aberration": 0.0, "low_orders": 0.7},
    "1.5 rad of low orders": {"aberration": 0.0, "low_orders": 1.5},
    "speckle": {"aberration": 2.5},
}
_SAMPLES = {
    "cell": Sample("cell"),
    "volume": Sample("volume"),
    "neurons": Sample("neurons", cell_at=(0, 0, 4)),
    "cell and surface": Sample("cell", surface=1),
}
_DEEP_CASES = [
    *(("1.5 rad of low orders", sample, 100) for sample in _SAMPLES),
    ("1.5 rad of low orders", "cell", 10),
    ("0.7 rad of low orders", "cell", 100),
    *(("speckle", sample, 300) for sample in ("cell", "volume", "cell and surface")),
]


def _in_depth(case: tuple[str, str, int], seed: int) -> tuple[Result, Result]:
    """Auto's result, and classic AO's on the same rig with the dose that auto took."""
    medium, sample, photons = case
    options: dict[str, Any] = {**_MEDIA[medium], **scattering.PANEL, "photons": photons}
    make = partial(SimulatedMicroscope, seed, sample=_SAMPLES[sample], pupil=Pupil(waist=1.0))
    auto = run_auto(engine(), make(**options))
    rig = make(**options, shot_noise=False)
    before = rig.truth.get()
    sensorless.correct(rig, auto.dose, np.random.default_rng(seed))
    return auto, result_of(before, rig.truth.get())


def _in_a_plane(case: tuple[str, str, int], seed: int) -> Result:
    return run_auto(engine(), scattering.make_rig(*case, seed))


def _run(job: partial[Any]) -> Any:
    return job()


def main(out: Path, quick: bool, seeds: Seeds) -> None:
    chosen = seeds.range(scattering.FIRST_SEED, 2 if quick else scattering.NUM_SEEDS)
    jobs = [partial(_in_depth, case, seed) for case in _DEEP_CASES for seed in chosen]
    jobs += [partial(_in_a_plane, case, seed) for case in scattering.CASES for seed in chosen]
    results = seeds.map(_run, jobs)
    print(f"Means over {len(chosen)} seeds. In a volume, with a Gaussian beam:")
    print(f"{scattering.HEADING} Classic AO's Strehl | and gain |")
    for case in _DEEP_CASES:
        auto, classic = zip(*(next(results) for _ in chosen), strict=True)
        _, strehl, gain, _ = np.mean(classic, axis=0)
        print(f"{row(case, list(auto))} {strehl:.2f} | {gain:.1f} |", flush=True)
    print(f"In a plane:\n{scattering.HEADING}")
    for case in scattering.CASES:
        print(row(case, [next(results) for _ in chosen]), flush=True)
