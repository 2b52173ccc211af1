"""The auto strategy: Zernike modes while they pay, then the adaptive strategy on top of them.

A run stores each measurement's choice, and replay follows those. So only the way from readings to
a correction is frozen into the format: `stages` and what it imports. What the other modules
choose to measure, with how much light and for how long, may change from release to release.
"""

from .strategy import AutoStrategy

__all__ = ["AutoStrategy"]
