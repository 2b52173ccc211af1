"""Runs the examples of a page of the manual, in order, as a reader would.

- A `python` block runs in the page's session. The README and the tutorial begin with an empty
  one, and the other pages with that of `cdash shell`, on a small simulated panel.
- A `python` block whose first line is `# NAME.py` is saved as that file.
- An `sh` block holds `cdash` commands. After `cdash shell`, the session is that shell's.
- A block under `<!-- needs WHAT -->` is only parsed.
"""

import argparse
import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
from typing import NamedTuple

from cdash_cli.commands import shell
from cdash_cli.engine import engine_for
from cdash_cli.main import main
from cdash_cli.rigs import load_rig
from cdash_plans import open_store
from sim_devices import SimulatedMicroscope

BLOCK = re.compile(r"^(<!-- needs [^\n]+ -->\n)?```(python|sh)\n(.*?)^```", re.M | re.S)
STAND_ALONE = ("README.md", "tutorial.md")


class Block(NamedTuple):
    line: int
    language: str
    text: str
    runs: bool


def blocks(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(text.count("\n", 0, match.start(3)), match[2], match[3], not match[1])
        for match in BLOCK.finditer(text)
    ]


def run_page(page, folder):
    with contextlib.chdir(folder), contextlib.ExitStack() as stack:
        session = Session(stack)
        if page.name not in STAND_ALONE:
            session.open_shell(small_rig())
        for block in blocks(page):
            if block.language == "python":
                code = compile("\n" * block.line + block.text, page, "exec")
                if name := re.match(r"# (\w+\.py)\n", block.text):
                    (folder / name[1]).write_text(block.text, encoding="utf-8")
                elif block.runs:
                    exec(code, session.names)
            elif block.runs:
                for line in block.text.splitlines():
                    session.command(*shlex.split(line, comments=True))


def small_rig():
    microscope = SimulatedMicroscope(shape=(200, 240), pattern_size=160, grating_period=8)
    roles = ("pmt", "slm", "photodiode", "laser", "scanner")
    return {"microscope": microscope, **{role: getattr(microscope, role) for role in roles}}


class Session:
    def __init__(self, stack):
        self.names, self._stack = {}, stack

    def open_shell(self, rig):
        store = self._stack.enter_context(open_store("runs"))
        self.names = shell.namespace(rig, engine_for(store, rig.get("RE")), store, store.catalog)

    def command(self, program, *arguments):
        assert program == "cdash", f"say what the block with {program!r} needs"
        if arguments[0] == "shell":
            parser = argparse.ArgumentParser()
            shell.configure(parser)
            self.open_shell(load_rig(parser.parse_args(arguments[1:]).startup))
        elif arguments[0] == "ioc":
            self._serve(arguments)
        else:
            assert main(list(arguments)) == 0, arguments

    def _serve(self, arguments):
        command = [sys.executable, "-m", "cdash_cli", *arguments]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        ioc = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        self._stack.enter_context(ioc)
        self._stack.callback(ioc.send_signal, signal.SIGTERM)
        assert ioc.stdout.readline(), "the IOC did not start"
