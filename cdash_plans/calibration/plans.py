"""The plans that calibrate a rig with its own detectors.

The queue server reads these signatures: no string annotations, and defaults that are literals.
"""

import json
import logging
import reprlib
import time
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.preview import previewable
from ..acquisition.rig import connect_rig
from ..acquisition.runs import record_run
from ..acquisition.streams import Stream
from ..checks import real_number, whole_number
from . import sweeps
from .apply import load_settings, require_signals
from .power_limiter import PupilPowerLimiter
from .result import Calibration

logger = logging.getLogger(__name__)

# What each step sets, in an order in which each may rely on those before it.
_STEPS = {
    "dark": {"pmt": ["dark_level"], "photodiode": ["dark_level"]},
    "timing": {"slm": ["settle_time", "frame_lag"]},
    "attenuator": {"laser": ["attenuator_table"]},
    "phase": {"slm": ["phase_table"]},
    "pupil": {"slm": ["pattern_size", "pattern_center"]},
    "efficiency": {"slm": ["efficiency_table"]},
}
_SWEEPS = {step: vars(sweeps)[step] for step in _STEPS}
# The steps that change the light, and the part of the SLM's configuration that each holds for.
_CHANGE_THE_LIGHT = {"phase": "bit_depth", "pupil": "shape", "efficiency": "grating_order"}


@previewable
def calibrate(
    pmt: Readable,
    slm: Movable,
    *,
    photodiode: Readable,
    laser: Movable,
    steps: list[str] | None = None,
    num_reads: int = 3,
    max_settle_time: float = 0.2,
    max_pupil_power: float | None = None,
    load: bool = True,
    name: str | None = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Calibration]:
    """Calibrate the rig, one run a step, and return all that was found.

    The laser is lowered so that no frame passes more than the uniform grating did. It comes back
    to its power or, where the calibrated grating passes more, to the same pupil power. The SLM is
    left uncorrected.

    Parameters
    ----------
    pmt
        Reads the fluorescence. Only its dark level is used, so no sample is needed.
    slm
        Shows whole-panel frames.
    photodiode
        Reads the power behind the iris and, for the step "pupil", behind the pupil's stop.
    laser
        The laser's power, set to what you work at.
    steps
        Some of "dark", "timing", "attenuator", "phase", "pupil" and "efficiency"; by default all.
        They run in that order.
    num_reads
        Reads to average for each frame. Raise it for a noisy photodiode.
    max_settle_time
        Seconds for which the light is watched after a frame: twice the slowest that you expect.
    max_pupil_power
        The most that the photodiode may read above its dark level. By default, what it reads now.
    load
        Load each result into its device, so that the next step builds on it.
    name
        What later runs call this calibration. By default the date and time.
    pmt_field, photodiode_field
        The field to use, of a detector that has several.
    md
        Metadata for the runs.
    """
    chosen = _chosen_steps(steps)
    found = Calibration(time.strftime("%Y-%m-%d %H:%M:%S") if name is None else name, {})
    if max_pupil_power is not None:
        max_pupil_power = real_number("max_pupil_power", max_pupil_power, above=0)
    plan_args: dict[str, Any] = {
        "num_reads": whole_number("num_reads", num_reads, 1, 10_000),
        "max_settle_time": real_number("max_settle_time", max_settle_time, above=0, at_most=60),
        "max_pupil_power": max_pupil_power,
        "load": bool(load),
    }
    devices: dict[str, Any] = {"pmt": pmt, "slm": slm, "photodiode": photodiode, "laser": laser}

    def connect() -> MsgGenerator[PupilPowerLimiter]:
        rig = yield from connect_rig(pmt, slm, photodiode, laser, pmt_field, photodiode_field)
        return PupilPowerLimiter(rig, max_pupil_power, plan_args["max_settle_time"])

    _check((yield from connect()).laser, devices, chosen, load)
    share_left = 1.0
    for step in chosen:
        limiter = yield from connect()
        result = yield from _run_step(limiter, step, found.name, plan_args, md)
        logger.info("%s", result.summary)
        found |= result
        if load and step in _CHANGE_THE_LIGHT:
            limiter = yield from connect()
            loading = limiter.reconfiguring(load_settings(result, devices, hold_power=False))
            yield from limiter.rig.lit(limiter.rig.at_own_power(loading))
        elif load:
            yield from load_settings(result, devices, hold_power=False)
        share_left *= limiter.laser.power / limiter.full_power
    if share_left < 0.98:
        power = limiter.laser.power
        note = (
            f"The grating now passes more, so the laser went from {power / share_left:.3g} "
            f"to {power:.3g}. Raise it if the sample can take that."
        )
        logger.warning("%s", note)
        found |= Calibration(found.name, {}, note)
    return found


def _chosen_steps(steps: Any) -> list[str]:
    """The steps that were asked for, in the order in which they run."""
    asked = list(_STEPS) if steps is None else [steps] if isinstance(steps, str) else steps
    if not (asked and all(isinstance(step, str) and step in _STEPS for step in asked)):
        raise ValueError(f"steps must be some of {list(_STEPS)}, not {reprlib.repr(steps)}")
    return [step for step in _STEPS if step in asked]


def _check(laser: Any, devices: Mapping[str, Any], steps: list[str], load: bool) -> None:
    """Refuse now what would fail in a later step."""
    for step in steps:
        # The timing can only be measured with the SLM's own waiting turned off.
        if load or step == "timing":
            for role, settings in _STEPS[step].items():
                require_signals(devices[role], *settings)
    if "dark" in steps and laser.low > 0 and not laser.has_shutter:
        raise ValueError(
            f"{laser.device.name} has no shutter and goes no lower than {laser.low:g}, so there "
            'is no dark to measure: leave "dark" out of steps'
        )


def _run_step(
    limiter: PupilPowerLimiter, step: str, name: str, plan_args: Mapping[str, Any], md: Any
) -> MsgGenerator[Calibration]:
    def measure() -> MsgGenerator[Calibration]:
        settings, summary = yield from _SWEEPS[step](limiter, plan_args["num_reads"])
        panel = {}
        if key := _CHANGE_THE_LIGHT.get(step):
            panel[key] = np.asarray(limiter.rig.slm_configuration[key]).tolist()
        result = Calibration(name, settings, summary, panel)
        row = {"calibration": json.dumps(result.to_dict())}
        yield from Stream("calibration", {"calibration": str}).emit(row)
        return result

    plan_args = {**plan_args, "steps": [step], "name": name}
    reason = attrgetter("summary")
    defaults = {"calibration": name}
    return record_run(limiter.rig, measure(), "calibrate", plan_args, md, reason, defaults)
