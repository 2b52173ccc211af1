"""Puts a calibration into the devices, through their configuration signals."""

import json
import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.preprocessors import rewindable_wrapper
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.laser import LaserControl
from ..acquisition.messages import configuration, move
from ..geometry import pattern_shape
from .result import Calibration, CalibrationError, as_calibration
from .transmission import power_ratio

logger = logging.getLogger(__name__)

_SHAPE_THE_LIGHT = frozenset({"phase_table", "efficiency_table", "pattern_size", "pattern_center"})
_NEGLIGIBLE_RATIO = 1.02


def apply_calibration(
    calibration: Any,
    *,
    slm: Movable | None = None,
    pmt: Readable | None = None,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
) -> MsgGenerator[None]:
    """Load a calibration into the devices that are given. Later runs record its name.

    The pupil power never rises: where the calibrated grating passes more than the old one, the
    laser is lowered to match. If a device refuses a value, all devices keep their old ones.

    Parameters
    ----------
    calibration
        From a plan, load_calibration or read_calibration, or its to_dict().
    slm, pmt, photodiode, laser
        The devices to load. Each takes the settings that the calibration has for it. Pass the
        laser whenever it has been set, since otherwise the plan can only warn of more light.
    """
    found = as_calibration(calibration)
    given = {"slm": slm, "pmt": pmt, "photodiode": photodiode, "laser": laser}
    yield from load_settings(found, given, hold_power=True)


def load_settings(
    calibration: Calibration, devices: Mapping[str, Any], *, hold_power: bool
) -> MsgGenerator[None]:
    """Set all of a calibration's signals or none. `devices` go by role, and some may be None."""
    jobs = {role: values for role, values in calibration.settings.items() if devices[role]}
    if not jobs:
        roles = " and ".join(calibration.settings)
        raise ValueError(f"{calibration!r} is for the {roles}: pass that device")
    old = {}
    for role, values in jobs.items():
        require_signals(devices[role], *values)
        old[role] = yield from configuration(devices[role])
    if "slm" in jobs:
        _require_same_panel(calibration, devices["slm"].name, old["slm"])

    def load() -> MsgGenerator[None]:
        undo = {}
        try:
            for role, values in jobs.items():
                if "calibration" in old[role]:
                    names = json.loads(old[role]["calibration"] or "{}")
                    names |= dict.fromkeys(values, calibration.name)
                    values = {**values, "calibration": json.dumps(names)}
                undo[role] = {key: old[role][key] for key in values if key in old[role]}
                yield from configure(devices[role], values)
            # No frame has been written since, so the light is still the old one.
            if hold_power and not _SHAPE_THE_LIGHT.isdisjoint(jobs.get("slm", ())):
                ratio = power_ratio(old["slm"], (yield from configuration(devices["slm"])))
                yield from _lower_laser(devices["laser"], ratio)
        except Exception:
            for role, values in undo.items():
                yield from configure(devices[role], values)
            raise

    yield from rewindable_wrapper(load(), False)


def _require_same_panel(calibration: Calibration, name: str, slm: Mapping[str, Any]) -> None:
    for key, value in calibration.panel.items():
        if key in slm and not np.array_equal(slm[key], value):
            raise ValueError(
                f"{calibration!r} was measured with the {key} {value}, but {name} has {slm[key]}, "
                "with which it would give the wrong power. Calibrate again"
            )


def _lower_laser(device: Any, ratio: float) -> MsgGenerator[None]:
    """Make up for a grating that passes `ratio` times the light."""
    if ratio <= _NEGLIGIBLE_RATIO:
        return
    finding = f"The calibrated grating passes up to {ratio:.3g} times the light of the old one"
    if device is None:
        logger.warning("%s, from the next frame on. Lower the laser by that factor.", finding)
        return
    laser = LaserControl(device)
    yield from laser.connect()
    if not laser.adjustable:
        return
    before = laser.power
    if before / ratio < laser.low:
        raise CalibrationError(
            f"{finding}, and {device.name} cannot go from {before:.3g} down to "
            f"{before / ratio:.3g}. Nothing was loaded: load it before you set the laser"
        )
    yield from laser.set(before / ratio)
    logger.warning("%s, so the laser went from %.3g to %.3g.", finding, before, laser.power)


def require_signals(device: Any, *settings: str) -> None:
    for setting in settings:
        signal = getattr(device, setting, None)
        if not (isinstance(signal, Movable) and getattr(signal, "write_access", True)):
            raise ValueError(
                f"{device.name} has no signal {setting!r} that a plan can set. Measure with "
                "load=False, and configure the device where it is made"
            )


def configure(device: Any, values: Mapping[str, Any]) -> MsgGenerator[None]:
    """Set configuration signals, in an order that keeps the pattern on the panel throughout."""
    if {"pattern_size", "pattern_center"} <= set(values):
        old = pattern_shape((yield from configuration(device))["pattern_size"])
        rows, columns = map(min, old, pattern_shape(values["pattern_size"]))
        if (rows, columns) != old:
            yield from move(device.pattern_size, rows if rows == columns else [rows, columns])
    for setting in sorted(values, key=lambda key: (key == "calibration", key == "pattern_size")):
        yield from move(getattr(device, setting), values[setting])
