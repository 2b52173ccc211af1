"""Readers of calibration files, as people and vendors save them."""

from .calibrations import read_attenuator_table, read_efficiency_table, read_phase_table
from .maps import read_flatness_map

__all__ = [
    "read_attenuator_table",
    "read_efficiency_table",
    "read_flatness_map",
    "read_phase_table",
]
