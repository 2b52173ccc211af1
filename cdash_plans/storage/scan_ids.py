"""Scan ids that do not repeat within a store."""

from collections.abc import Mapping
from typing import Any

from bluesky.run_engine import RunEngine, default_scan_id_source

from .store import Store


def take_scan_ids_from(store: Store, engine: RunEngine) -> None:
    """Let `store` number the engine's runs. A count or a source that a user has set stays."""
    last = store.last_scan_id()
    engine.md.setdefault("scan_id", last)

    def next_id(md: Mapping[str, Any]) -> int:
        nonlocal last
        if (own := int(md.get("scan_id", 0))) != last:
            return own + 1
        last = store.next_scan_id()
        return last

    if engine.scan_id_source is default_scan_id_source:
        engine.scan_id_source = next_id
