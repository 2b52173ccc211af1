"""Runs on disk: a journal for each, and a databroker catalog of them all."""

import importlib
from typing import Any

from .errors import ReplayError, StoreError
from .store import Store, open_store

__all__ = ["ReplayError", "Store", "StoreError", "load_correction", "open_store", "replay"]


def __getattr__(name: str) -> Any:
    # Programs import these two from here, though storage itself knows nothing of corrections.
    if name in ("load_correction", "replay"):
        return vars(importlib.import_module("cdash_plans"))[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
