"""What an efficient frame passes of the laser, and what it keeps of the true focus."""

import logging
from pathlib import Path

from bluesky import RunEngine

from cdash_plans import apply_correction, cdash
from sim_devices import SimulatedMicroscope

from .paths import spread

_PANEL = {"shape": (200, 240), "pattern_size": 160, "grating_period": 8}
_ABERRATIONS = {"mild": 1.0, "speckle": 4.0}


def main(out: Path, quick: bool) -> None:
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    engine = RunEngine(call_returns_result=True, context_managers=[])
    for name, aberration in _ABERRATIONS.items():
        figures: dict[str, list[float]] = {"passes": [], "Strehl": [], "pupil power": []}
        for seed in range(1, 3 if quick else 6):
            rig = SimulatedMicroscope(seed, sample="bead", aberration=aberration, drift=0, **_PANEL)
            plan = cdash(rig.pmt, rig.slm, photodiode=rig.photodiode, laser=rig.laser)
            correction = engine(plan).plan_result.kept
            before = rig.truth.get()
            engine(apply_correction(rig.slm, correction, efficient=True, laser=rig.laser))
            after = rig.truth.get()
            figures["passes"].append(after.pupil_power / after.laser_power)
            figures["Strehl"].append(after.strehl / before.strehl)
            figures["pupil power"].append(after.pupil_power / before.pupil_power)
        print(f"{name}:", "; ".join(f"{what} {spread(each)}" for what, each in figures.items()))
