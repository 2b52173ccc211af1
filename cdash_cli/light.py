"""Whether light reaches the sample, in words."""

from typing import Any

from bluesky.protocols import Configurable

from cdash_plans.acquisition.readings import main_fields
from cdash_plans.protocols import HasShutter


def describe_light(laser: Any) -> str:
    """From the device itself, since a plan that was not given the laser has left it alone."""
    if laser is None:
        return "This rig has no laser to turn off: the light is as it was."
    name = laser.name
    try:
        power = f"{_value(laser):g} {_units(laser)}".strip()
        if not isinstance(laser, HasShutter):
            return f"{name} has no shutter, and is at {power}."
        if _value(laser.shutter):
            return f"The shutter is OPEN, and {name} is at {power}."
        closed = "The shutter is closed"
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
