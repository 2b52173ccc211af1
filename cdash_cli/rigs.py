"""Where the commands get their devices."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from cdash_plans import light


def load_rig(startup: Path | None) -> dict[str, Any]:
    """The names that a startup file defines or, without one, a simulated microscope's devices."""
    if startup is None:
        from sim_devices import SimulatedMicroscope

        microscope = SimulatedMicroscope()
        roles = ("pmt", "slm", "photodiode", "laser", "scanner")
        return {"microscope": microscope, **{role: getattr(microscope, role) for role in roles}}
    if not startup.is_file():
        raise FileNotFoundError(f"there is no startup file {startup}")
    # A lab's own driver modules usually lie beside its startup file.
    sys.path.append(str(startup.resolve().parent))
    try:
        namespace = runpy.run_path(str(startup))
    except Exception as error:
        frames = [
            f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(startup)
        ]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise ValueError(f"{startup}{line}: {type(error).__name__}: {error}") from error
    if missing := [role for role in ("pmt", "slm") if role not in namespace]:
        raise ValueError(f"{startup} must define {' and '.join(missing)}")
    if namespace.get("laser") is not None:
        light.watch(namespace["laser"], namespace["slm"])
    return {name: value for name, value in namespace.items() if not name.startswith("__")}
