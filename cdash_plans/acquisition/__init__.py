"""From wavefronts to checked, time-stamped readings, with the laser and the streams around them."""

from .stepwise import ACQUISITIONS

__all__ = ["ACQUISITIONS"]
