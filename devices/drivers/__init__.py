"""Thin drivers for the soft devices. Each imports its vendor's library when it is made.

None of them has been run against its hardware yet.
"""

from .attenuators import half_wave_plate, pockels_cell
from .mai_tai import MaiTai, MaiTaiStatus
from .meadowlark import meadowlark_slm
from .micromanager import micromanager_scanner, micromanager_shutter, micromanager_slm
from .ni import NiAnalogInput, NiAnalogOutput, NiCounter
from .ni_clocked import NiBoard
from .plm import plm_slm
from .pm100 import PM100
from .scanimage import scanimage_scanner
from .suite import slmsuite_slm, strict_slmsuite

__all__ = [
    "PM100",
    "MaiTai",
    "MaiTaiStatus",
    "NiAnalogInput",
    "NiAnalogOutput",
    "NiBoard",
    "NiCounter",
    "half_wave_plate",
    "meadowlark_slm",
    "micromanager_scanner",
    "micromanager_shutter",
    "micromanager_slm",
    "plm_slm",
    "pockels_cell",
    "scanimage_scanner",
    "slmsuite_slm",
    "strict_slmsuite",
]
