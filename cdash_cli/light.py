"""Whether light reaches the sample, in words."""

from typing import Any

from bluesky.protocols import Configurable

from cdash_plans.acquisition.readings import main_fields
from cdash_plans.light import shutter_of


def describe_light(laser: Any) -> str:
    """Say what the laser reports. A plan that was not given the laser has left it alone."""
    if laser is None:
        return "This rig has no laser to turn off: the light is as it was."
    name = laser.name
    try:
        power = f"{_value(laser):g} {_units(laser)}".strip()
        if (shutter := shutter_of(laser)) is None:
            return f"{name} has no shutter, and is at {power}."
        if hasattr(laser, "shutter_is_known") and not laser.shutter_is_known.get():
            return f"The shutter may be OPEN, since it has confirmed no move. {name} is at {power}."
        if _value(shutter):
            return f"The shutter is OPEN, and {name} is at {power}."
        closed = "The shutter was told to close, and reports no fault"
        if isinstance(laser, Configurable):
            configuration: Any = laser.read_configuration()
            if not configuration.get(f"{name}_has_shutter", {"value": True})["value"]:
                closed = f"There is no shutter, so {name} is turned down to {power}"
    except Exception as error:
        return f"{name} cannot be read, so the light may be ON: {error}"
    return f"{closed}. A plan that is given the laser brings the light back."


def _value(device: Any) -> float:
    readings = device.read()
    return float(readings[main_fields(device, readings)[0]]["value"])


def _units(device: Any) -> str:
    described = device.describe()
    return str(described[main_fields(device, described)[0]].get("units") or "")
