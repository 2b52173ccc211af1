"""Readers of calibration files, as people and vendors save them."""

from .calibrations import read_efficiency_table, read_phase_table
from .images import read_flatness_map

__all__ = ["read_efficiency_table", "read_flatness_map", "read_phase_table"]
