"""What makes IPython a microscope's console: short errors, pictures, and word of the light."""

import sys
import traceback
from types import TracebackType
from typing import Any

from bluesky import RunEngine
from bluesky.run_engine import RunEngineResult
from bluesky.utils import FailedStatus, RunEngineInterrupted
from IPython.core.interactiveshell import InteractiveShell
from matplotlib.figure import Figure

from cdash_plans.acquisition.rig import describe_fault
from cdash_plans.views import show

from .light import describe_light
from .text import printable

# What these raise of the errors below is worded for users. Anything else is a bug, or theirs.
_PACKAGES = {"cdash_plans", "cdash_cli", "devices", "sim_devices"}
_PACKAGES |= {"bluesky", "bluesky_tiled_plugins", "ophyd", "tiled"}
_WORDED = (ValueError, TypeError, LookupError, OSError, RuntimeError, FailedStatus)


class Console:
    def __init__(self, shell: InteractiveShell, engine: RunEngine, laser: Any) -> None:
        self._engine, self._laser = engine, laser
        self._ended_badly = self._was_paused = False
        engine.subscribe(self._note_stop, "stop")
        shell.set_custom_exc((*_WORDED, RunEngineInterrupted), self._show_error)
        shell.events.register("post_run_cell", self._after_cell)
        as_text = shell.display_formatter.formatters["text/plain"]  # type: ignore[union-attr]
        as_text.for_type(Figure, _show_figure)
        as_text.for_type(RunEngineResult, _describe_result)

    def _note_stop(self, _: str, stop: Any) -> None:
        self._ended_badly |= stop["exit_status"] != "success"

    def _after_cell(self, _: object) -> None:
        paused = self._engine.state == "paused"
        if self._ended_badly or paused != self._was_paused:
            print(describe_light(self._laser))
        self._ended_badly, self._was_paused = False, paused

    def _show_error(
        self,
        shell: InteractiveShell,
        kind: type[BaseException],
        error: BaseException,
        trace: TracebackType,
        tb_offset: int | None = None,
    ) -> None:
        *_, (frame, _) = traceback.walk_tb(trace)
        if isinstance(error, RunEngineInterrupted):
            if self._engine.state == "paused":
                print("\nPaused. RE.resume() goes on, and RE.abort() ends the run.")
        elif frame.f_globals.get("__name__", "").partition(".")[0] in _PACKAGES:
            sys.last_type, sys.last_value, sys.last_traceback = kind, error, trace
            shown = (
                error.__cause__ if isinstance(error, FailedStatus) and error.__cause__ else error
            )
            lines = [f"{type(shown).__name__}: {describe_fault(shown)}"]
            lines += getattr(error, "__notes__", ())
            print(*map(printable, lines), "(%tb shows the traceback.)", sep="\n", file=sys.stderr)
        else:
            shell.showtraceback((kind, error, trace), tb_offset=tb_offset)


def _show_figure(figure: Figure, printer: Any, _: bool) -> None:
    show(figure)
    printer.text(repr(figure))


def _describe_result(result: RunEngineResult, printer: Any, _: bool) -> None:
    runs = ", ".join(uid[:8] for uid in result.run_start_uids)
    words = [f"run {runs}" if runs else "no run"]
    # Bluesky's "success" is no verdict: a run that found no light has it too.
    if result.exit_status != "success":
        words.append(result.exit_status)
    if not result.interrupted and result.plan_result is not None:
        words.append(f"plan_result={printable(repr(result.plan_result))[:200]}")
    printer.text(f"<{', '.join(words)}>")
