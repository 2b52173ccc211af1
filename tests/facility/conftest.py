import contextlib
import os
import signal
import socket
import subprocess
import time

import pytest


@pytest.fixture(scope="session")
def until():
    def wait_until(condition, timeout=90):
        deadline = time.monotonic() + timeout
        while not (result := condition()):
            assert time.monotonic() < deadline, "waited in vain"
            time.sleep(0.05)
        return result

    return wait_until


class Server:
    """A command that listens on a private port of loopback, which replaces {port} in it."""

    def __init__(self, command, folder, until, **environment):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self._command = [str(word).replace("{port}", str(self.port)) for word in command]
        self._folder, self._until, self._environment = folder, until, environment
        self.log = folder / f"{self.port}.log"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                self._command,
                cwd=self._folder,
                env=os.environ | self._environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            self._until(self._listens)
        except BaseException:
            self.kill()
            raise

    def _listens(self):
        assert self.process.poll() is None, self.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        """With the processes that it started."""
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


@pytest.fixture(scope="module")
def serve(tmp_path_factory, until):
    if not hasattr(os, "killpg"):
        pytest.skip("these servers are run on POSIX")
    with contextlib.ExitStack() as stack:
        folder = tmp_path_factory.mktemp("servers")
        yield lambda *command, **env: stack.enter_context(Server(command, folder, until, **env))
