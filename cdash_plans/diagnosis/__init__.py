"""What is wrong with a rig or held a run back, in plain sentences."""

from .checkup import Checkup, Finding, load_checkup
from .wording import last_word, limits

__all__ = ["Checkup", "Finding", "last_word", "limits", "load_checkup"]
