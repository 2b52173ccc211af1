"""A live plot that is drawn by another process, so that it never holds the RunEngine's GIL."""

import atexit
import contextlib
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections import deque
from pathlib import Path
from typing import Any, Self

from ..storage.codec import encode

logger = logging.getLogger(__name__)

_SEND_PERIOD = 0.1


def has_display() -> bool:
    """Whether a window could open here."""
    if os.environ.get("MPLBACKEND", "").lower() == "agg":
        return False
    screens = ("DISPLAY", "WAYLAND_DISPLAY")
    return sys.platform in ("win32", "darwin") or any(map(os.environ.get, screens))


class LivePlot:
    """A Bluesky callback that plots the signal, phase and amplitude of each correction.

    It opens a window or, in a notebook, shows a picture below the running cell. With `path` it
    keeps that PNG file current instead. Whatever befalls the plot, the run goes on.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self._scratch = None
        self._in_notebook = path is None and _in_notebook()
        if path is None and (self._in_notebook or not has_display()):
            self._scratch = Path(tempfile.mkdtemp(prefix="cdash-live-"))
            path = self._scratch / "live.png"
            if not self._in_notebook:
                logger.warning("There is no display, so the live plot goes to %s", path)
        self.path = None if path is None else Path(path).resolve()
        if self.path is not None and not self.path.parent.is_dir():
            raise FileNotFoundError(f"there is no folder {self.path.parent} for the live plot")
        self._waiting: deque[tuple[str, Any]] = deque()
        self._closing = threading.Event()
        self._drawn = threading.Event()
        self._awaited = "ready"
        self._display: Any = None
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        if self.path is not None:
            environment["MPLBACKEND"] = "Agg"
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "cdash_plans.views.live_drawer", str(self.path or "")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            # Ctrl-C is meant for the RunEngine.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
            | getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
        )
        self._threads = [
            threading.Thread(target=f, daemon=True) for f in (self._send, self._listen)
        ]
        for thread in self._threads:
            thread.start()
        atexit.register(self.close)

    def __call__(self, name: str, document: dict[str, Any]) -> None:
        if self._closing.is_set():
            return
        if name == "start":
            self._awaited = document["uid"]
            self._drawn.clear()
            if self._in_notebook:
                from IPython.display import DisplayHandle

                self._display = DisplayHandle()
                self._display.display({"text/plain": ""}, raw=True)
        self._waiting.append((name, document))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def wait(self, timeout: float | None = 60) -> bool:
        """Block until the plot is ready and has drawn the end of the latest run."""
        return self._drawn.wait(timeout)

    def close(self) -> None:
        """Draw what is left, and end the plot."""
        atexit.unregister(self.close)
        self._closing.set()
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        for thread in self._threads:
            thread.join()
        if self._scratch is not None:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _send(self) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError), self._process.stdin as pipe:
            closing = False
            while not closing:
                closing = self._closing.wait(_SEND_PERIOD)
                if batch := [self._waiting.popleft() for _ in range(len(self._waiting))]:
                    pipe.write(encode(batch).encode() + b"\n")
                    pipe.flush()
        self._closing.set()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as pipe:
            for line in pipe:
                if self._display is not None and self.path is not None and self.path.exists():
                    from IPython.display import Image

                    self._display.update(Image(self.path.read_bytes()))
                if line.decode().strip() == self._awaited:
                    self._drawn.set()
        self._drawn.set()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")
