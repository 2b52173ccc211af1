"""Ctrl-C on Windows, which cannot interrupt the way that a RunEngine waits by default.

Bluesky has no public way to see or change how an existing engine waits, hence `_during_task`.
"""

import logging
import sys
import threading
import traceback
import weakref

from bluesky import RunEngine
from bluesky.utils import DefaultDuringTask, DuringTask, SigintHandler

logger = logging.getLogger(__name__)

_WAIT_STEP = 0.02
_warned: "weakref.WeakSet[RunEngine]" = weakref.WeakSet()


class _PolledEvent:
    def __init__(self, event: threading.Event) -> None:
        self._event = event

    def wait(self) -> None:
        # Python runs its signal handlers between the steps.
        while not self._event.wait(_WAIT_STEP):
            pass


class _PollingTask(DefaultDuringTask):
    """Keeps Qt's windows alive as the default does, and otherwise waits in short steps."""

    def block(self, blocking_event: threading.Event) -> None:
        super().block(_PolledEvent(blocking_event))


def listen_for_ctrl_c(engine: RunEngine) -> None:
    """Let Ctrl-C reach `engine` on Windows. A `during_task` of the user's own is kept."""
    if _on_windows() and type(engine._during_task) in (DuringTask, DefaultDuringTask):
        engine._during_task = _PollingTask()


def warn_if_ctrl_c_is_lost() -> None:
    """Call this from a plan. It warns once for each RunEngine that Ctrl-C cannot pause."""
    if not _on_windows():
        return
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(None))
    engine = next((caller for caller in callers if isinstance(caller, RunEngine)), None)
    # An engine without that handler, such as the IOC's, is not meant to hear the keyboard.
    if engine is None or engine in _warned or SigintHandler not in engine.context_managers:
        return
    waits = type(engine._during_task)
    if waits is DuringTask or (waits is DefaultDuringTask and not _runs_qt()):
        _warned.add(engine)
        logger.warning(
            "On Windows, Ctrl-C cannot pause this RunEngine, so the shutter stays open until the "
            "plan ends. Make the engine with cdash_plans.run_engine()."
        )


def _on_windows() -> bool:
    return sys.platform == "win32"


def _runs_qt() -> bool:
    matplotlib = sys.modules.get("matplotlib")
    return matplotlib is not None and "qt" in matplotlib.get_backend().lower()
