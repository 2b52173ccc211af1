"""A RunEngine that is ready for work."""

import asyncio
from collections.abc import Mapping
from typing import Any

from bluesky import RunEngine
from bluesky.run_engine import RunEngineResult

from .clock import is_coarse, timestamp
from .ctrl_c import listen_for_ctrl_c
from .storage import Store
from .storage.scan_ids import take_scan_ids_from
from .views import Progress


class _Result(RunEngineResult):
    """It also stands for its runs' uids, which is what a plain RunEngine returns."""

    def __getitem__(self, index: Any) -> Any:
        return self.run_start_uids[index]

    def __len__(self) -> int:
        return len(self.run_start_uids)


class _Engine(RunEngine):
    def __call__(self, *arguments: Any, **metadata: Any) -> Any:
        return _with_uids(super().__call__(*arguments, **metadata))

    def resume(self) -> Any:
        return _with_uids(super().resume())


def _with_uids(result: Any) -> Any:
    return _Result(**vars(result)) if isinstance(result, RunEngineResult) else result


def run_engine(
    store: Store | None = None,
    *,
    progress: bool = True,
    md: Mapping[str, Any] | None = None,
    **options: Any,
) -> RunEngine:
    """A RunEngine that stores its runs, shows their progress and returns their results.

    `RE(plan).plan_result` is what the plan returned. Ctrl-C pauses it, on Windows too.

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
    engine = _Engine(dict(md or {}), **{"call_returns_result": True, **options})
    listen_for_ctrl_c(engine)
    allow_late_statuses(engine)
    if is_coarse:
        engine.subscribe(_stamp_finely, "event")
    if store is not None:
        take_scan_ids_from(store, engine)
        engine.subscribe(store)
    if progress:
        engine.subscribe(Progress())
    return engine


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
