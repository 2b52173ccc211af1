"""What a plan needs to know of any Bluesky readable to use it as a detector."""

from dataclasses import dataclass
from typing import Any

from bluesky.protocols import Readable
from bluesky.utils import MsgGenerator

from .messages import ask, configuration
from .readings import DetectorField, main_fields


@dataclass(frozen=True)
class Detector:
    """A device, the field that carries its light, and the data keys of all its numbers.

    That field is `configured` by the device, and `main` has the offset that was measured since.
    """

    device: Any
    configured: DetectorField
    main: DetectorField
    keys: dict[str, dict[str, Any]]


def inspect_detector(role: str, device: Any, field: str | None) -> MsgGenerator[Detector]:
    """Dark level and saturation come from the configuration, if the device has them there."""
    if not isinstance(device, Readable):
        raise TypeError(f"{role} must be a Bluesky readable, not {type(device).__name__}")
    described = yield from ask(device.describe)
    # All floats: the catalog refuses a float in a column that began with an integer.
    keys = {
        name: {"source": key["source"], "dtype": "number", "shape": []}
        | {extra: key[extra] for extra in ("units", "precision") if key.get(extra) is not None}
        for name, key in described.items()
        if key["dtype"] in ("number", "integer") and "external" not in key
    }
    if not keys and any(key["dtype"] == "array" for key in described.values()):
        raise ValueError(f"{device.name} reads only arrays: wrap a camera in devices.CameraRegion")
    if field is None:
        candidates = main_fields(device, keys)
        field = candidates[0] if len(candidates) == 1 else None
    if field is None or field not in keys:
        problem = f"has no number called {field!r}" if field else "has no single main field"
        raise ValueError(f"{device.name} {problem}: set {role}_field to one of {sorted(keys)}")
    config = yield from configuration(device)
    main_field = DetectorField(
        field, float(config.get("dark_level", 0)), float(config.get("saturation", 0))
    )
    return Detector(device, main_field, main_field, keys)
