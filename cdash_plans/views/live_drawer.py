"""The process behind `LivePlot`.

It reads batches of documents from standard input. After each picture it prints the uid of the run
that it has finished with, or an empty line while one goes on.
"""

import contextlib
import os
import queue
import sys
import threading
import time
from pathlib import Path
from typing import Any

from ..captions import as_text, heading
from ..correction.plots import CorrectionPanels
from ..correction.prefixes import stream_prefixes
from ..correction.replay import replay
from ..storage import ReplayError
from ..storage.codec import decode
from ..storage.record import RunRecord

_PERIOD = 0.2


class _Canvas:
    """A window or, with a `path`, a file."""

    def __init__(self, path: Path | None) -> None:
        from matplotlib import pyplot

        self._pyplot, self._path = pyplot, path
        self._figure: Any = None

    def draw(self, record: RunRecord) -> None:
        *_, prefix = "", *stream_prefixes(record)
        try:
            correction = replay(record, stream_prefix=prefix)
        except ReplayError:  # Another kind of run, or one that has not begun to measure.
            return
        if self._figure is None or not self._pyplot.fignum_exists(self._figure.number):
            self._figure, axes = self._pyplot.subplots(
                1, 3, figsize=(11, 3.4), width_ratios=[1.4, 1, 1], layout="constrained"
            )
            self._panels = CorrectionPanels(*axes)
            if self._path is None:
                self._figure.show()
        self._figure.suptitle("").set(**as_text(heading(record, prefix)))
        self._panels.show(record, correction, prefix)
        if self._path is None:
            self._figure.canvas.draw_idle()
            self._figure.canvas.flush_events()
            return
        # Renamed into place, so that a viewer never reads half a picture.
        draft = self._path.with_name(f".{self._path.name}")
        self._figure.savefig(draft, format="png", dpi=80)
        with contextlib.suppress(PermissionError):
            draft.replace(self._path)

    def idle(self, seconds: float) -> None:
        if self._path is None and self._figure and self._pyplot.fignum_exists(self._figure.number):
            self._figure.canvas.start_event_loop(seconds)
        else:
            time.sleep(seconds)


def main(path: str) -> None:
    if hasattr(os, "nice"):
        os.nice(19)
    canvas = _Canvas(Path(path) if path else None)
    batches: queue.SimpleQueue[str | None] = queue.SimpleQueue()

    def receive() -> None:
        for line in sys.stdin:
            batches.put(line)
        batches.put(None)

    threading.Thread(target=receive, daemon=True).start()
    print("ready", flush=True)
    record, ended = None, False
    while not ended:
        began, changed = time.monotonic(), False
        while not (ended or batches.empty()):
            if (batch := batches.get()) is None:
                ended = True
            for name, document in decode(batch or "[]"):
                changed = True
                if name == "start":
                    record = RunRecord([(name, document)])
                elif record is not None:
                    with contextlib.suppress(KeyError):  # Of an outer run, around this one.
                        record.add(name, document)
        if changed and record is not None:
            canvas.draw(record)
            print(record.uid if record.stop else "", flush=True)
        if not ended:
            # However slow drawing is, it takes at most a third of one core.
            canvas.idle(max(_PERIOD, 2 * (time.monotonic() - began)))


if __name__ == "__main__":
    main(sys.argv[1])
