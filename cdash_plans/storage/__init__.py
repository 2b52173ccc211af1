"""Runs on disk: a journal for each, and a databroker catalog of them all."""

from .errors import ReplayError, StoreError
from .store import Store, open_store

__all__ = ["ReplayError", "Store", "StoreError", "open_store"]
