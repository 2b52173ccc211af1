"""The RunEngine of a command."""

from bluesky import RunEngine

from cdash_plans import Store, run_engine
from cdash_plans.engine import prepare_engine
from cdash_plans.storage.scan_ids import take_scan_ids_from


def engine_for(store: Store, own: RunEngine | None = None) -> RunEngine:
    """An engine that stores its runs: a startup file's `own`, or else a new one."""
    if own is None:
        return run_engine(store)
    take_scan_ids_from(store, own)
    own.subscribe(store)
    prepare_engine(own)
    return own
