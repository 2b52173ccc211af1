"""The method, in NumPy alone and without I/O.

C-DASH is due to Sohmen, Borozdova, Ritsch-Marte and Jesacher, "Complex-valued scatter
compensation in nonlinear microscopy". Docstrings give that paper's symbols.
"""

from .base import PhaseMap
from .contract import Strategy
from .modes import mode_frequencies
from .optimiser import Optimiser, optimise
from .phase_stepping import PhaseFit, fit_phase_steps, step_phases
from .probes import Measurement, Probe
from .settings import Settings
from .strategies import STRATEGIES
from .wavefront import PhaseStep, Wavefront
from .zernike import Zernike

__all__ = [
    "STRATEGIES",
    "Measurement",
    "Optimiser",
    "PhaseFit",
    "PhaseMap",
    "PhaseStep",
    "Probe",
    "Settings",
    "Strategy",
    "Wavefront",
    "Zernike",
    "fit_phase_steps",
    "mode_frequencies",
    "optimise",
    "step_phases",
]
