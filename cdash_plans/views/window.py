"""A figure in a window of its own process.

A window in this one would need an event loop, and Tk ends Python if one of its objects is collected
on a device's thread, in the middle of a run.
"""

import atexit
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from .live import has_display

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 150


def show(figure: "Figure") -> None:
    """Open `figure` in a window, and return. Where none can open, say which file has it."""
    with tempfile.NamedTemporaryFile(prefix="cdash-", suffix=".png", delete=False) as file:
        figure.savefig(file, format="png", dpi=_DPI)
    title = figure.get_suptitle().partition("\n")[0].replace("\0", "")
    if has_display() and _open_window(file.name, title):
        Path(file.name).unlink()
    else:
        print(f"No window can open here, so the picture is in {file.name}")


def _open_window(picture: str, title: str) -> bool:
    viewer = subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("viewer.py"), picture, title],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        # Ctrl-C is meant for the RunEngine.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    atexit.register(viewer.terminate)
    assert viewer.stdout is not None
    with viewer.stdout as pipe:
        return pipe.readline().strip() == b"shown"
