"""Thin drivers for the soft devices. Each imports its vendor's library when it is made.

None of them has been run against its hardware yet.
"""

from .attenuators import half_wave_plate, pockels_cell
from .mai_tai import MaiTai, MaiTaiStatus
from .ni import NiAnalogInput, NiAnalogOutput, NiCounter
from .pm100 import PM100
from .suite import slmsuite_slm, strict_slmsuite

__all__ = [
    "PM100",
    "MaiTai",
    "MaiTaiStatus",
    "NiAnalogInput",
    "NiAnalogOutput",
    "NiCounter",
    "half_wave_plate",
    "pockels_cell",
    "slmsuite_slm",
    "strict_slmsuite",
]
