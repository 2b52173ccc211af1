"""Real processes for the tests."""

import os
import subprocess
import sys
from pathlib import Path


def start_python(code, *arguments, **options):
    """Run `code` in a new interpreter that can import this checkout and the tests' helpers."""
    path = os.pathsep.join(map(str, Path(__file__).parents[:2]))
    environment = {**os.environ, "PYTHONPATH": path, "PYTHONUTF8": "1"}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", code, *map(str, arguments)],
        env=environment | options.pop("env", {}),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        **options,
    )


def finish(process, text=None):
    """The output of a process that must succeed."""
    output, errors = process.communicate(text, timeout=240)
    assert process.returncode == 0, errors
    return output
