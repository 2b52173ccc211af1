"""The RunEngine of a command."""

from bluesky import RunEngine

from cdash_plans import Store, run_engine
from cdash_plans.ctrl_c import listen_for_ctrl_c
from cdash_plans.engine import allow_late_statuses
from cdash_plans.storage.scan_ids import take_scan_ids_from


def engine_for(store: Store, own: RunEngine | None = None) -> RunEngine:
    """One that stores its runs and hears Ctrl-C: a startup file's `own`, or else a new one."""
    if own is None:
        return run_engine(store)
    take_scan_ids_from(store, own)
    own.subscribe(store)
    listen_for_ctrl_c(own)
    allow_late_statuses(own)
    return own
