"""Puts a calibration into the devices, through their configuration signals."""

import json
from collections.abc import Mapping
from typing import Any

from bluesky.preprocessors import rewindable_wrapper
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.messages import configuration, move
from ..geometry import pattern_shape
from .result import as_calibration


def apply_calibration(
    calibration: Any,
    *,
    slm: Movable | None = None,
    pmt: Readable | None = None,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
) -> MsgGenerator[None]:
    """Load a calibration into the devices that are given. Later runs record its name.

    No light changes now, but the SLM's next frame may pass more than the last: load before you
    raise the laser. If a device refuses a value, all devices keep their old ones.

    Parameters
    ----------
    calibration
        From a plan, load_calibration or read_calibration, or its to_dict().
    slm, pmt, photodiode, laser
        The devices to load. Each takes the settings that the calibration has for it.
    """
    found = as_calibration(calibration)
    given = {"slm": slm, "pmt": pmt, "photodiode": photodiode, "laser": laser}
    jobs = [(given[role], values) for role, values in found.settings.items() if given[role]]
    if not jobs:
        raise ValueError(f"{found!r} is for the {' and '.join(found.settings)}: pass that device")
    for device, values in jobs:
        require_signals(device, *values)

    def load() -> MsgGenerator[None]:
        undo = []
        try:
            for device, values in jobs:
                old = yield from configuration(device)
                if "calibration" in old:
                    names = json.loads(old["calibration"] or "{}") | dict.fromkeys(
                        values, found.name
                    )
                    values = {**values, "calibration": json.dumps(names)}
                undo.append((device, {key: old[key] for key in values if key in old}))
                yield from configure(device, values)
        except Exception:
            for device, values in undo:
                yield from configure(device, values)
            raise

    yield from rewindable_wrapper(load(), False)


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
