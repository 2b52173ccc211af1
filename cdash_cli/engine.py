"""The RunEngine of a command."""

from bluesky import RunEngine

from cdash_plans import Store
from cdash_plans.views import Progress


def engine_for(store: Store) -> RunEngine:
    """One that stores its runs, shows their progress, and goes on from the store's scan ids."""
    engine = RunEngine({"scan_id": store.last_scan_id()})
    engine.subscribe(store)
    engine.subscribe(Progress())
    return engine
