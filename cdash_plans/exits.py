"""The ways in which a process ends in the middle of a run. Each leaves the sample dark."""

import atexit
import contextlib
import ctypes
import io
import signal
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from functools import cache
from typing import Any

from bluesky import RunEngine
from bluesky.utils import DuringTask, RequestAbort

from .light import darken_all

_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
# Windows' events for a console that is closed, a user who logs off, and a shutdown.
_CONSOLE_EVENTS = (2, 5, 6)
# Seconds for which an ending process waits for the darkness, and for a plan's clean-up.
_PATIENCE = 30.0

_engines: "weakref.WeakSet[RunEngine]" = weakref.WeakSet()


def end_in_the_dark(engine: RunEngine) -> None:
    """Darken the sample and abort `engine`'s run if the process is told to end, or exits.

    A signal that the program handles or ignores is left to it.
    """
    if engine not in _engines:
        _engines.add(engine)
        _pass_on_exits(engine)
    if threading.current_thread() is threading.main_thread():
        for number in (getattr(signal, name) for name in _SIGNALS if hasattr(signal, name)):
            if signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, _on_signal)
    _watch_console()


def _pass_on_exits(engine: RunEngine) -> None:
    """Turn `sys.exit` in a callback into an abort, and raise it again in the engine's caller.

    Otherwise it would end the engine's thread, and the caller would wait for ever.
    """
    process = engine.dispatcher.process
    exits: list[SystemExit] = []

    def dispatch(name: Any, document: Any) -> None:
        try:
            process(name, document)
        except SystemExit as request:
            exits.append(request)
            if len(exits) == 1:
                raise RequestAbort from None

    @contextlib.contextmanager
    def raising_exits(_: RunEngine) -> Iterator[None]:
        try:
            yield
        finally:
            if exits:
                request = exits[0]
                exits.clear()
                raise request

    engine.dispatcher.process = dispatch  # type: ignore[method-assign]
    engine.context_managers = [*engine.context_managers, raising_exits]


def _on_signal(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_DFL)
    _end(signal.Signals(number).name)
    signal.raise_signal(number)


@cache
def _watch_console() -> object:
    """Windows ends a process whose console is closed before Python could run a signal handler."""
    if sys.platform != "win32":
        return None

    @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)
    def handler(event: int) -> int:
        if event in _CONSOLE_EVENTS:
            _end("the console was closed")
        return 0

    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, 1)
    return handler  # The cache keeps it alive.


def _end(reason: str) -> None:
    """Darken and abort on another thread, since this one may have been stopped holding a lock."""
    _in_time(darken_all)
    if busy := [engine for engine in _engines if engine.state != "idle"]:
        # The RunEngine prints as it aborts, which fails once the terminal is gone.
        with contextlib.redirect_stdout(io.StringIO()):
            for engine in busy:
                _in_time(_abort, engine, reason)
        _in_time(darken_all)


def _abort(engine: RunEngine, reason: str) -> None:
    # Its signal handler and its way of waiting are for the main thread.
    engine.context_managers = []
    engine._during_task = DuringTask()
    with contextlib.suppress(Exception):  # It has ended meanwhile, or its clean-up has failed.
        engine.abort(reason)
    while engine.state not in ("idle", "panicked"):
        time.sleep(0.01)


def _in_time(action: Any, *arguments: object) -> None:
    thread = threading.Thread(target=action, args=arguments, daemon=True)
    thread.start()
    thread.join(_PATIENCE)


@atexit.register
def _at_exit() -> None:
    """Store what a paused or abandoned run has measured. `light` darkens an idle rig."""
    if any(engine.state != "idle" for engine in _engines):
        _end("Python exited")
