"""The adaptive strategy: C-DASH that keeps an uncertainty with every weight.

At the dominant spot, mode n has a complex amplitude t_n, and the best correction is the best
estimate of all t_n. Inside this package, powers are relative to the initial one, so that the
detector's unit drops out.
"""

from .strategy import AdaptiveStrategy

__all__ = ["AdaptiveStrategy"]
