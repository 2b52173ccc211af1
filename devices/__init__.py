"""ophyd devices for C-DASH. The `Soft...` classes wrap a lab's own driver functions."""

from .attenuator import AttenuatorTable
from .camera import CameraRegion
from .detectors import SoftPhotodiode, SoftPMT
from .driver import DeviceError, DeviceTimeout
from .files import read_attenuator_table, read_efficiency_table, read_flatness_map, read_phase_table
from .hologram import EfficiencyTable, FlatnessMap, PhaseTable
from .laser import SoftLaserPower
from .scanner import SoftScanner
from .slm import SoftSLM

__all__ = [
    "AttenuatorTable",
    "CameraRegion",
    "DeviceError",
    "DeviceTimeout",
    "EfficiencyTable",
    "FlatnessMap",
    "PhaseTable",
    "SoftLaserPower",
    "SoftPMT",
    "SoftPhotodiode",
    "SoftSLM",
    "SoftScanner",
    "read_attenuator_table",
    "read_efficiency_table",
    "read_flatness_map",
    "read_phase_table",
]
