"""Runs on disk: a journal for each, and a databroker catalog of them all."""

from .errors import ReplayError, StoreError
from .opening import open_store
from .store import Store

__all__ = ["ReplayError", "Store", "StoreError", "open_store"]
