"""A progress bar."""

import logging
import sys
from collections.abc import Callable
from typing import Any, TextIO

from event_model import unpack_event_page
from tqdm import tqdm

from ..diagnosis.checkup import Checkup, Finding

_PACKAGE_LOGGER = logging.getLogger("cdash_plans")
# Seconds between updates of the bar.
_ON_A_SCREEN = 0.25
_IN_A_LOG = 60.0


class Progress:
    """A Bluesky callback: a bar over a run's `primary` events, then the run's last word."""

    def __init__(self, file: TextIO | None = None) -> None:
        self._file = file
        self._bar: Any = None
        self._streams: dict[str, str] = {}
        self._findings: list[Finding] = []
        self._plan_name = ""
        self._result: dict[str, Any] = {}
        self._warnings = _Warnings(self._clear)

    def __call__(self, name: str, document: Any) -> None:
        if name == "start":
            self._begin(document)
        elif self._bar is None:
            return
        elif name == "descriptor":
            self._streams[document["uid"]] = document["name"]
        elif name == "event":
            self._note(document["descriptor"], [document["data"]])
        elif name == "event_page":
            self._note(document["descriptor"], [e["data"] for e in unpack_event_page(document)])
        elif name == "stop":
            self._close()
            if self._findings:
                print(Checkup.of(self._findings), file=self._file)
            words = self._last_word(document)
            if words and words not in self._warnings.printed:
                print(words, file=self._file)

    def _last_word(self, stop: dict[str, Any]) -> str | None:
        if stop["exit_status"] == "success":
            return stop.get("reason")
        if stop["exit_status"] == "abort":
            return self._result.get("message") or stop.get("reason")
        # The RunEngine goes on to raise the error itself.
        return f"Left on the SLM: {self._result['shown']}." if "shown" in self._result else None

    def _begin(self, start: dict[str, Any]) -> None:
        self._close()
        self._streams = {}
        self._findings = []
        self._result = {}
        self._warnings.printed.clear()
        self._plan_name = str(start.get("plan_name", ""))
        # Auto ends when more would not pay, mostly long before its limit.
        is_open_ended = start.get("plan_args", {}).get("strategy") == "auto"
        interval = _ON_A_SCREEN if _is_screen(self._file or sys.stderr) else _IN_A_LOG
        self._bar = tqdm(
            desc=self._plan_name,
            total=None if is_open_ended else start.get("num_points"),
            unit=" points",
            file=self._file,
            mininterval=interval,
            miniters=1,
        )
        if self._file is None:
            _PACKAGE_LOGGER.addHandler(self._warnings)

    def _note(self, descriptor: str, rows: list[dict[str, Any]]) -> None:
        stream = self._streams.get(descriptor)
        if stream == "primary" and rows:
            if isinstance(signal := rows[-1].get("signal"), float):
                self._bar.set_postfix_str(f"signal {signal:.4g}", refresh=False)
            self._bar.update(len(rows))
        elif stream == "findings" and self._plan_name == "check_microscope":
            self._findings += [
                Finding(row["topic"], row["verdict"], row["message"]) for row in rows
            ]
        elif stream == "correction" and rows:
            self._result = rows[-1]

    def _clear(self) -> None:
        """Take the bar off its line, until its next update."""
        if self._bar is not None:
            self._bar.clear()
            if not _is_screen(sys.stderr):  # A log keeps what a screen draws over.
                print(file=sys.stderr)

    def _close(self) -> None:
        _PACKAGE_LOGGER.removeHandler(self._warnings)
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def _is_screen(file: TextIO) -> bool:
    """Whether `file` draws a line over the last one, as a terminal or a notebook does."""
    return file.isatty() or type(file).__module__.startswith("ipykernel")


class _Warnings(logging.Handler):
    """Makes room for a plan's warnings beside the bar, and notes which reach the terminal."""

    def __init__(self, clear_bar: Callable[[], None]) -> None:
        super().__init__(logging.WARNING)
        self._clear_bar = clear_bar
        self.printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        others = [
            handler
            for handler in (*_PACKAGE_LOGGER.handlers, *logging.root.handlers)
            if not isinstance(handler, _Warnings)
        ]
        self._clear_bar()
        # With this handler in place, logging no longer falls back on its own.
        if not others:
            print(record.getMessage(), file=sys.stderr)
        if not others or any(_reaches_terminal(handler, record) for handler in others):
            self.printed.add(record.getMessage())


def _reaches_terminal(handler: logging.Handler, record: logging.LogRecord) -> bool:
    stream = handler.stream if isinstance(handler, logging.StreamHandler) else None
    return stream in (sys.stdout, sys.stderr) and record.levelno >= handler.level
