"""Complex fields as sawtooth holograms for a phase-only panel."""

from .efficiency import EfficiencyTable, grating_efficiency
from .encoder import Encoder
from .encoding import Encoding
from .flatness import FlatnessMap
from .phase_table import PhaseTable

__all__ = [
    "EfficiencyTable",
    "Encoder",
    "Encoding",
    "FlatnessMap",
    "PhaseTable",
    "grating_efficiency",
]
