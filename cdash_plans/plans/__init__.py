"""Bluesky plans. They ask of a device only what Bluesky's protocols name."""

from .correcting import apply_correction, cdash, dash, resume_correction

__all__ = ["apply_correction", "cdash", "dash", "resume_correction"]
