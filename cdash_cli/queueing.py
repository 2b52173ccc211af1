"""What a queue server's worker holds: the rig, the store, and plans that JSON can describe."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bluesky import RunEngine
from bluesky.utils import MsgGenerator

from cdash_plans import Store, load_calibration, load_correction, open_store, plans

from .engine import engine_for
from .rigs import load_rig

# Arguments that JSON cannot carry, and how each is made from a stored run.
_FROM_RUN: dict[str, Callable[[Any], Any]] = {
    "run": lambda run: run,
    "correction": load_correction,
    "start": load_correction,
    "base": load_correction,
    "calibration": load_calibration,
}


def worker_namespace() -> dict[str, Any]:
    startup, prefix = os.environ.get("CDASH_STARTUP"), os.environ.get("CDASH_PREFIX")
    if startup and prefix:
        raise ValueError("set CDASH_STARTUP or CDASH_PREFIX, not both")
    if prefix:
        from devices.epics import connect

        rig = connect(prefix)
    else:
        rig = load_rig(Path(startup) if startup else None)
    store = open_store(os.environ.get("CDASH_STORE", "runs"))
    engine = engine_for(store, rig.get("RE") or RunEngine({}))
    if rig.get("interlock") is not None:
        engine.install_suspender(rig["interlock"])
    ours = {name: getattr(plans, name) for name in plans.__all__}
    queueable = {
        name: with_stored_runs(plan, store)
        for name, plan in ours.items()
        if inspect.isgeneratorfunction(plan)
    }
    return {**rig, **queueable, "RE": engine, "store": store}


def with_stored_runs(
    plan: Callable[..., MsgGenerator[Any]], store: Store
) -> Callable[..., MsgGenerator[Any]]:
    """`plan`, but taking "last", a scan id or the start of a uid for what a run holds."""
    signature = inspect.signature(plan)

    @functools.wraps(plan)
    def queueable(*arguments: Any, **options: Any) -> MsgGenerator[Any]:
        call = signature.bind(*arguments, **options)
        for name, value in call.arguments.items():
            if name in _FROM_RUN and isinstance(value, str | int):
                run = store.find(value)
                by_place = name == "correction" and call.arguments.get("at") is not None
                call.arguments[name] = run if by_place else _FROM_RUN[name](run)
        return (yield from plan(*call.args, **call.kwargs))

    return queueable
