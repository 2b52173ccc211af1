"""A RunEngine that is ready for work."""

import asyncio
from collections.abc import Mapping
from typing import Any

from bluesky import RunEngine

from .clock import is_coarse, timestamp
from .ctrl_c import listen_for_ctrl_c
from .exits import end_in_the_dark
from .storage import Store
from .storage.scan_ids import take_scan_ids_from
from .views import Progress


def run_engine(
    store: Store | None = None,
    *,
    progress: bool = True,
    md: Mapping[str, Any] | None = None,
    **options: Any,
) -> RunEngine:
    """A RunEngine that stores its runs, shows their progress and returns their results.

    `RE(plan).plan_result` is what the plan returned. Ctrl-C pauses it, on Windows too. If the
    process is told to end, the sample goes dark and the run is aborted first.

    Parameters
    ----------
    store
        From `open_store`. Scan ids go on from its last. Without one, nothing is stored.
    progress
        Show a progress bar and each run's last word.
    md
        Metadata for every run.
    **options
        For `bluesky.RunEngine`.
    """
    if not (store is None or isinstance(store, Store)):
        raise TypeError(f"store must be what open_store gives, not {store!r}")
    engine = RunEngine(dict(md or {}), **{"call_returns_result": True, **options})
    prepare_engine(engine)
    if is_coarse:
        engine.subscribe(_stamp_finely, "event")
    if store is not None:
        take_scan_ids_from(store, engine)
        engine.subscribe(store)
    if progress:
        engine.subscribe(Progress())
    return engine


def prepare_engine(engine: RunEngine) -> None:
    """Make any RunEngine hear Ctrl-C, pause quietly, and leave the sample dark at an exit."""
    listen_for_ctrl_c(engine)
    allow_late_statuses(engine)
    end_in_the_dark(engine)


def allow_late_statuses(engine: RunEngine) -> None:
    """Bluesky 1.16 logs a traceback when a move or a read ends after a pause has ended its wait.

    It has already noted a failure by then, so nothing is lost with that traceback.
    """

    def report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        of_status = "_status_object_completed" in context["message"]
        if not (of_status and isinstance(context.get("exception"), asyncio.InvalidStateError)):
            loop.default_exception_handler(context)

    if engine.loop.get_exception_handler() is None:
        engine.loop.set_exception_handler(report)


def _stamp_finely(_: str, event: dict[str, Any]) -> None:
    """Bluesky gives many events one time on Windows. Later subscribers get the changed event."""
    event["time"] = timestamp()
