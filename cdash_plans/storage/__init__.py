"""Runs on disk: a journal for each, a databroker catalog of them all, and replay."""

from .errors import ReplayError, StoreError
from .replay import load_correction, replay
from .store import Store, open_store

__all__ = ["ReplayError", "Store", "StoreError", "load_correction", "open_store", "replay"]
