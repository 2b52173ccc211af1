import contextlib
import os
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path

import caproto
import ophyd
import pytest
from bench import Bench

from devices.epics.link import link_to

HERE = Path(__file__).parent


def wait_until(condition, timeout=30):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


@pytest.fixture
def until():
    return wait_until


def search_socket():
    """caproto's own may share its port with any other such socket, which then gets the replies."""
    return socket.socket(type=socket.SOCK_DGRAM)


@pytest.fixture(scope="session")
def ports():
    """Private ports, one for each IOC that runs at a time. libca reads its list only once."""
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(7)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        repeater, *free = (each.getsockname()[1] for each in sockets)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EPICS_CA_ADDR_LIST", " ".join(f"127.0.0.1:{port}" for port in free))
        patch.setenv("EPICS_CA_REPEATER_PORT", str(repeater))
        patch.setenv("EPICS_CAS_BEACON_PORT", str(repeater))
        patch.setattr(caproto, "bcast_socket", search_socket)
        yield free


class IocProcess:
    """An IOC in a process of its own. `get` and `put` are an operator's, through pyepics."""

    def __init__(self, ports, folder, script=None, **environment):
        self.prefix = f"T{uuid.uuid4().hex[:6]}:"
        self.folder, self.store = folder, folder / "runs"
        self._ports, self.port = ports, ports.pop()
        self._command = [str(HERE / script), self.prefix] if script else self._cdash_ioc()
        self._environment = {"RIG_FOLDER": str(folder), **environment}

    def _cdash_ioc(self):
        startup = ["--startup", str(HERE / "bench_rig.py"), "--store", str(self.store)]
        return ["-m", "cdash_cli", "ioc", "--prefix", self.prefix, *startup]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self._ports.insert(0, self.port)

    def start(self):
        log = self.folder / f"{self.prefix[:-1]}.log"
        environment = os.environ | {"EPICS_CA_SERVER_PORT": str(self.port)} | self._environment
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [sys.executable, *self._command],
                env={name: value for name, value in environment.items() if value is not None},
                stdin=subprocess.PIPE,
                stdout=file,
                stderr=file,
            )
        self.log = log.read_text
        try:
            wait_until(lambda: "Serving" in self.log() or self.process.poll() is not None, 120)
            assert self.process.poll() is None, self.log()
        except BaseException:
            self.kill()
            raise

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.process.stdin.close()

    def pv(self, name):
        import epics

        pv = epics.get_pv(self.prefix + name, auto_monitor=False)
        assert pv.wait_for_connection(10), name
        return pv

    def get(self, name):
        return self.pv(name).get(use_monitor=False, timeout=10)

    def text(self, name):
        return self.pv(name).get(use_monitor=False, as_string=True, timeout=10)

    def severity(self, name):
        return self.pv(name).get_with_metadata(use_monitor=False, timeout=10)["severity"]

    def put(self, name, value):
        assert self.pv(name).put(value, wait=True, timeout=30) == 1

    def wait_for(self, name, *texts):
        wait_until(lambda: self.text(name) in texts)
        return self.text(name)

    @contextlib.contextmanager
    def fault(self, name):
        (self.folder / name).touch()
        try:
            yield
        finally:
            (self.folder / name).unlink()

    @property
    def shutter(self):
        """What the hardware was told last."""
        return (self.folder / "shutter").read_text()


@pytest.fixture
def start_ioc(ports, tmp_path):
    with contextlib.ExitStack() as stack:
        yield lambda *args, **env: stack.enter_context(IocProcess(ports, tmp_path, *args, **env))


@pytest.fixture(scope="session")
def _shared_ioc(ports, tmp_path_factory):
    with IocProcess(ports, tmp_path_factory.mktemp("ioc")) as ioc:
        yield ioc


@pytest.fixture
def ioc(_shared_ioc):
    """`cdash ioc` on a `Bench`, as good as new."""
    ioc = _shared_ioc
    ioc.put("Abort", 1)
    settings = {"NumModes": 9, "NumIterations": 2, "Method": "cdash", "Sample": ""}
    settings |= {"Strategy": "plain", "MaxDose": 0, "Acquisition": "auto", "Lookahead": 1}
    devices = {"PMT:Dwell": 0, "PMT:Saturation": 0, "SLM:SettleTime": 0, "Laser:Power": 10}
    for name, value in (settings | devices | {"Laser:Shutter": "Open"}).items():
        ioc.put(name, value)
    return ioc


@pytest.fixture(scope="session")
def site(ports, tmp_path_factory):
    with IocProcess(ports, tmp_path_factory.mktemp("base"), "base_ioc.py") as ioc:
        yield ioc


@pytest.fixture(params=["caproto", "pyepics"])
def layer(request, ports):
    """Each of ophyd's control layers in turn."""
    before = ophyd.get_cl().name
    ophyd.set_cl(request.param)
    link_to.cache_clear()
    yield request.param
    ophyd.set_cl(before)


@pytest.fixture
def weights_in_process(RE):
    return lambda **options: RE(Bench().plan(**options)).plan_result.weights
