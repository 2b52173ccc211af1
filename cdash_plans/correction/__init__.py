"""`cdash`, `dash` and tracking, their result, and how a run stores and replays it."""

from .result import Correction, Outcome

__all__ = ["Correction", "Outcome"]
