"""What is wrong with a rig or held a run back, in plain sentences."""

from .checkup import Checkup, Finding, load_checkup
from .wording import limits

__all__ = ["Checkup", "Finding", "limits", "load_checkup"]
