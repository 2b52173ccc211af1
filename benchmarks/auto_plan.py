"""One case of each of `auto`'s rows through the real plan, with the sawtooth hologram."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from bluesky import RunEngine

from cdash_plans import cdash, replay
from cdash_plans.algorithm import Wavefront
from cdash_plans.storage.record import RunRecord
from sim_devices import Sample, SimulatedMicroscope
from sim_devices.bench import Bench
from sim_devices.optics import ScreenSystem, System, white_screen

from .auto import FIRST_SEED
from .samples import LIVING, PERSISTENCE, make_optics

# It has 2.5 radians of Zernike aberration.
_SEED = FIRST_SEED + 5
# Smaller than the default, with the same iris.
_SLM = {"shape": (200, 200), "pattern_size": 200, "grating_period": 5}


def correct(
    name: str, system: System | None, photons: float = 30, **options: Any
) -> tuple[float, RunRecord]:
    """Print and return the true gain at equal power."""
    about: dict[str, Any] = {"system": system, "photons": photons, **_SLM}
    if name in LIVING:
        sample = Sample("bead", persistence=PERSISTENCE if name == "decorrelation" else None)
        about |= {"sample": sample, "physiology": LIVING[name]}
    rig = SimulatedMicroscope(_SEED, **about)
    before, documents = rig.truth.get(), []
    plan = cdash(rig.pmt, rig.slm, photodiode=rig.photodiode, laser=rig.laser, **options)
    engine = RunEngine(call_returns_result=True)
    found = engine(plan, lambda *document: documents.append(document)).plan_result
    after, record = rig.truth.get(), RunRecord(documents)
    gain = after.signal / before.signal * (before.pupil_power / after.pupil_power) ** 2
    print(
        f"{name}, {photons} photons, {options}: {gain:.2f}-fold, dose "
        f"{after.dose / before.pupil_power**2:.0f}, {len(record.rows('phase_steps'))} reads and "
        f"{found.weights.size} modes. {found.outcome.message}",
        flush=True,
    )
    return gain, record


def dose_to_gain(record: RunRecord, bench: Bench, gain: float) -> float:
    """Where the replayed correction first has it, with the plan's opening reads counted."""
    rows, mark = record.rows("primary"), gain * bench.score(Wavefront.uniform())
    for count in np.unique(np.geomspace(4, len(rows), 40).astype(int)).tolist():
        if bench.score(replay(record, count)) >= mark:
            return float(rows[count - 1]["dose"])
    return math.inf


def main(out: Path, quick: bool) -> None:
    correct("perfect", ScreenSystem(np.zeros((48, 48))), strategy="auto")
    for name in ("Zernike", "Zernike and fine")[: 1 if quick else 2]:
        bench = Bench(make_optics(name, _SEED))
        runs = [correct(name, bench.system, strategy=each)[1] for each in ("auto", "adaptive")]
        gain = 0.75 * bench.score(replay(runs[1])) / bench.score(Wavefront.uniform())
        print(
            "Doses to 75 % of adaptive's end:",
            [round(dose_to_gain(r, bench, gain), 0) for r in runs],
        )
    if quick:
        return
    thin = make_optics("thin", _SEED)
    _, adaptive = correct("thin", thin, strategy="adaptive")
    correct(
        "thin", thin, strategy="auto", max_dose=round(adaptive.rows("primary")[-1]["dose"]) + 36
    )
    for name in LIVING:
        correct(name, None, strategy="auto")
    screen = np.kron(white_screen(32, np.random.default_rng(_SEED)), np.ones((2, 2)))
    speckle = ScreenSystem(screen, square=True, padding=1)
    correct("speckle", speckle, 1000, strategy="adaptive", num_modes=1000, num_iterations=2)
    # At about three reads a measurement, this is 6,000 reads too.
    correct("speckle", speckle, 1000, strategy="auto", max_dose=6000, num_iterations=8)
