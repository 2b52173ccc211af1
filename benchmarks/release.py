"""The same few lines run on the first release and on this tree, in turns."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "89c17ff"

_PREAMBLE = "import sys, cdash_plans; assert cdash_plans.__file__.startswith(sys.argv[1])\n"


def in_turns(worker: str, rounds: int, requests: tuple[str, str] = ("", "")) -> list[list[float]]:
    """For each round, the release's figure and ours. A change in the load meets both alike.

    The program `worker` prints a figure for each line that it is sent, the release's being the
    first of `requests`. It finds an empty folder in `sys.argv[2]`.
    """
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        processes = [
            stack.enter_context(_start(worker, source, scratch / f"runs{number}"))
            for number, source in enumerate((_unpack_release(scratch / "release"), ROOT))
        ]
        return [list(map(_ask, processes, requests)) for _ in range(rounds)]


def _unpack_release(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _start(worker: str, source: Path, folder: Path) -> "subprocess.Popen[str]":
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _PREAMBLE + worker, source, folder],
        env=os.environ | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(process: "subprocess.Popen[str]", request: str) -> float:
    assert process.stdin and process.stdout
    print(request, file=process.stdin, flush=True)
    return float(process.stdout.readline())
