"""Small stubs for a user's own run. They stage nothing and open no run."""

from ..correction.plans import correct_wavefront
from ..correction.stubs import measure_mode, measure_signal

__all__ = ["correct_wavefront", "measure_mode", "measure_signal"]
