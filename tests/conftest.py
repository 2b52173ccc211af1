import gc
import logging
import os
import shutil
import subprocess
import sys

# Before anything imports a Channel Access library: it broadcasts by default.
os.environ.update(
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_PVA_ADDR_LIST="127.0.0.1",
    EPICS_PVA_AUTO_ADDR_LIST="NO",
    MPLBACKEND="Agg",
    # The workers fill the cores, and a second BLAS thread would only spin.
    OPENBLAS_NUM_THREADS="1",
)

import pytest
from bluesky import RunEngine
from bluesky.utils import DuringTask
from hypothesis import settings

from cdash_plans import light

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ONE_CORE = ("microscope", "plans")


def pytest_collection_modifyitems(items):
    """The system tests are few and long. At the end they would leave the other workers idle."""
    items.sort(key=lambda item: item.path.parent.name != "system")


def pytest_collection_finish():
    """What the imports made lives to the end, so the garbage collector need not search it."""
    gc.freeze()
    logging.getLogger().setLevel(logging.WARNING)  # Importing pymmcore-plus has lowered it.
    gc.set_threshold(10_000)


@pytest.fixture(autouse=True)
def one_core(request):
    """These tests wake a thread for every read, which costs far less within one core."""
    worker = os.getenv("PYTEST_XDIST_WORKER")
    if not (worker and sys.platform == "linux" and request.path.parent.name in ONE_CORE):
        yield
        return
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(worker.removeprefix("gw")) % len(cores)]})
    yield
    os.sched_setaffinity(0, cores)


@pytest.fixture(autouse=True)
def forget_lasers():
    """A test's lasers and their servers are gone by the time that another darkens them all."""
    yield
    light._lasers.clear()
    light._latest_rig.clear()


@pytest.fixture
def prompt_rows(monkeypatch):
    """Each mode's rows go out at once, as on slow devices, for a callback that acts on a row."""
    monkeypatch.setattr("cdash_plans.acquisition.outbox.PAGE_PERIOD", 0)


@pytest.fixture
def RE():
    """`RE(plan).plan_result` is what the plan returned."""
    engine = RunEngine(call_returns_result=True, context_managers=[], during_task=DuringTask())
    yield engine
    if engine.state == "paused":
        engine.halt()
    engine.loop.call_soon_threadsafe(engine.loop.stop)


@pytest.fixture
def documents(RE):
    """The (name, document) pairs that `RE` has emitted."""
    collected = []
    RE.subscribe(lambda name, document: collected.append((name, document)))
    return collected


@pytest.fixture
def x_display():
    """The DISPLAY of an X server without a screen."""
    if not (shutil.which("Xvfb") or os.getenv("CI")):
        pytest.skip("needs Xvfb")
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "1280x800x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield f":{int(server.stdout.readline())}"
        finally:
            server.terminate()
