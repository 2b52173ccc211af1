"""Devices over Channel Access: the rig that `cdash ioc` serves, and a facility's own records."""

from .correction import EpicsCorrection
from .interlock import Interlock
from .records import AnalogInput, Motor, Output, Scaler
from .served import EpicsLaserPower, EpicsPhotodiode, EpicsPMT, EpicsSLM, connect

__all__ = [
    "AnalogInput",
    "EpicsCorrection",
    "EpicsLaserPower",
    "EpicsPMT",
    "EpicsPhotodiode",
    "EpicsSLM",
    "Interlock",
    "Motor",
    "Output",
    "Scaler",
    "connect",
]
