"""Auto behind speckle, a thick medium and an absorber, with the dye in one plane.

This file stands alone, so that it can measure another checkout too:
PYTHONPATH=CHECKOUT python -P benchmarks/scattering.py [NUMBER_OF_SEEDS [FIRST_SEED]]
"""

import logging
import sys
from typing import Any, NamedTuple

import numpy as np
from bluesky import RunEngine

from cdash_plans import cdash
from sim_devices import SimulatedMicroscope
from sim_devices.optics import (
    Grid,
    ScreenSystem,
    System,
    VolumeSystem,
    random_blocks,
    smooth_screen,
    thick_medium,
)

FIRST_SEED = 20_000
NUM_SEEDS = 8
PANEL: dict[str, Any] = {"shape": (200, 240), "pattern_size": 160, "grating_period": 8}
CASES = [
    (medium, sample, photons)
    for medium in ("speckle", "thick medium", "absorber")
    for sample, photons in (("layer", 300), ("bead", 30))
]
HEADING = "| Medium | Sample | Photons | Strehl before | after | Signal gain | Dose |"


class Result(NamedTuple):
    """The truth about one run. The gain is at equal pupil power, and the dose is in reads."""

    strehl_before: float
    strehl_after: float
    gain: float
    dose: float


def result_of(before: Any, after: Any) -> Result:
    """From two readings of a two-photon rig's truth."""
    gain = after.signal / before.signal * (before.pupil_power / after.pupil_power) ** 2
    return Result(before.strehl, after.strehl, gain, after.dose / before.pupil_power**2)


def run_auto(engine: RunEngine, rig: SimulatedMicroscope) -> Result:
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    before = rig.truth.get()
    engine(cdash(rig.pmt, rig.slm, photodiode=rig.photodiode, laser=rig.laser, strategy="auto"))
    rig.laser.shutter.put(1)
    return result_of(before, rig.truth.get())


def make_rig(medium: str, sample: str, photons: float, seed: int) -> SimulatedMicroscope:
    rng = np.random.default_rng(seed)
    system: System
    if medium == "speckle":
        system = ScreenSystem(smooth_screen(48, 2.5, 0.08, rng))
    elif medium == "thick medium":
        system = VolumeSystem(thick_medium(Grid(96, 0.7, 2.2), rng))
    else:
        phase = smooth_screen(48, 1.0, 0.08, rng)
        system = ScreenSystem(phase, absorber=1.0 - random_blocks(48, 6, rng))
    return SimulatedMicroscope(seed, sample=sample, system=system, photons=photons, **PANEL)


def row(case: tuple[Any, ...], results: list[Result]) -> str:
    before, after, gain, dose = np.mean(results, axis=0)
    cells = [*map(str, case), f"{before:.2f}", f"{after:.2f}", f"{gain:.1f}", f"{dose:.0f}"]
    return f"| {' | '.join(cells)} |"


def _main(count: int = NUM_SEEDS, first: int = FIRST_SEED) -> None:
    engine = RunEngine(context_managers=[])
    print(HEADING)
    for case in CASES:
        results = [run_auto(engine, make_rig(*case, seed)) for seed in range(first, first + count)]
        print(row(case, results), flush=True)


if __name__ == "__main__":
    _main(*map(int, sys.argv[1:]))
