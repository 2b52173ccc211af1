"""A simulated microscope, and the optics behind it."""

from typing import TYPE_CHECKING, Any

from .defects import AttenuatorDefects, DetectorDefects, PanelDefects, Pupil
from .physiology import Physiology
from .specimen import Sample

if TYPE_CHECKING:
    from .microscope import SimulatedMicroscope

__all__ = [
    "AttenuatorDefects",
    "DetectorDefects",
    "PanelDefects",
    "Physiology",
    "Pupil",
    "Sample",
    "SimulatedMicroscope",
]


def __getattr__(name: str) -> Any:
    # On demand, so that the optics can be used without ophyd.
    if name == "SimulatedMicroscope":
        from .microscope import SimulatedMicroscope

        return SimulatedMicroscope
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
