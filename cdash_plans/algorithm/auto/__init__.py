"""The auto strategy: Zernike modes while they pay, and then plane waves on top of them.

`strategy` says in which order its parts work. Each part proposes `Trial`s and learns from them.
"""

from .strategy import AdaptiveStrategy, AutoStrategy

__all__ = ["AdaptiveStrategy", "AutoStrategy"]
