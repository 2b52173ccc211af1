"""Set up and run from a checkout.

python run.py demo        or any other `cdash` command
python run.py test        further arguments go to pytest
python run.py lint
python run.py docs        build the manual and the API reference into build/site
python run.py benchmarks

The first use makes a virtual environment in .venv, or in $CDASH_VENV, and installs into it.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = Path(os.environ.get("CDASH_VENV", ROOT / ".venv")).resolve()
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    stamps = [VENV / f"installed-{extra}" for extra in {"base", *extras.split(",")} - {""}]
    wanted = f"{ROOT}\n{(ROOT / 'setup.cfg').read_text(encoding='utf-8')}"
    if all(stamp.exists() and stamp.read_text(encoding="utf-8") == wanted for stamp in stamps):
        return
    print(f"Installing into {VENV}. This takes a few minutes, once.", flush=True)
    if not PYTHON.exists():
        venv.create(VENV, with_pip=True)
        # The pip that comes with Python gives up on conflicts that a current one resolves.
        python("-m", "pip", "install", "--quiet", "--upgrade", "pip")
    python("-m", "pip", "install", "--quiet", "-e", f".[{extras}]" if extras else ".", cwd=ROOT)
    for stamp in stamps:
        stamp.write_text(wanted, encoding="utf-8")


def python(*arguments: str, cwd: Path | None = None) -> None:
    path = os.pathsep.join([str(PYTHON.parent), os.environ.get("PATH", "")])
    process = subprocess.Popen([PYTHON, *arguments], cwd=cwd, env={**os.environ, "PATH": path})
    while process.returncode is None:
        try:
            process.wait()
        except KeyboardInterrupt:  # The child gets it too, and decides what it means.
            continue
    if process.returncode:
        sys.exit(process.returncode)


def main(command: str = "--help", *arguments: str) -> None:
    if command in ("-h", "--help"):
        print(__doc__)
    elif command == "test":
        install("test")
        # Three workers on two cores, since many tests wait for a server or a device.
        # Files go in the order of collection, since xdist would put the few long tests last.
        workers = ("-n", "3", "--dist", "loadfile", "--no-loadscope-reorder")
        python("-m", "pytest", *workers, *arguments, cwd=ROOT)
    elif command == "lint":
        install("test,lint")
        python("-m", "ruff", "check", cwd=ROOT)
        python("-m", "ruff", "format", "--check", cwd=ROOT)
        python("-m", "mypy", cwd=ROOT)
    elif command == "docs":
        install("docs")
        strictly = ("--fail-on-warning", "--fresh-env", "--quiet")
        python("-m", "sphinx", *strictly, "-c", "docs", ".", "build/site", *arguments, cwd=ROOT)
        print(f"Open {ROOT / 'build/site/index.html'}")
    elif command == "benchmarks":
        install("benchmarks")
        python("-m", "benchmarks", *arguments, cwd=ROOT)
    else:
        install("")
        python("-P", "-m", "cdash_cli", command, *arguments)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("cdash-plans needs Python 3.11 or later.")
    main(*sys.argv[1:])
