"""The startup file of the IOCs under test. Files in $RIG_FOLDER switch its faults on."""

import os
import sys
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from bench import Bench

folder = Path(os.environ["RIG_FOLDER"])


class LoggedBench(Bench):
    def write_shutter(self, is_open):
        super().write_shutter(is_open)
        (folder / "shutter").write_text("open" if is_open else "closed")


def pmt_fault(_):
    if (folder / "broken").exists():
        raise OSError("cable unplugged")
    if (folder / "dark").exists():
        return 0.0
    # A sample that answers to the power alone.
    return 100 * (bench.light * bench.transmission) ** 2 if (folder / "flat").exists() else None


def attenuator_fault(_):
    while (folder / "stuck").exists():
        time.sleep(0.01)


bench = LoggedBench()
bench.hooks.update(pmt=pmt_fault, laser=attenuator_fault)
pmt, slm, photodiode, laser = bench.pmt, bench.slm, bench.photodiode, bench.laser

if "RIG_INTERLOCK" in os.environ:
    from devices.epics import Interlock

    interlock = Interlock(os.environ["RIG_INTERLOCK"])
