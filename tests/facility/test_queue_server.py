"""The shipped startup file in a real `start-re-manager`."""

import os
import shutil
import sys
from importlib.resources import files
from pathlib import Path

import pytest
from bluesky_queueserver import ZMQCommSendThreads

from cdash_plans import load_correction, load_image, open_store, plans

USER = {"user": "test", "user_group": "primary"}
RIG = {"pmt": "pmt", "slm": "slm", "photodiode": "photodiode", "laser": "laser"}
SCAN = {**RIG, "scan_y": "galvo_y", "scan_x": "galvo_x", "size": 2, "pixel_size": 1}
# Something valid for each plan, so that a new plan cannot go untried.
CALLS = {
    "cdash": {**RIG, "num_modes": 9, "num_iterations": 1, "md": {"sample": "beads"}},
    "dash": {**RIG, "num_modes": 9, "num_iterations": 1, "start": "last"},
    "apply_correction": {"slm": "slm", "correction": 1},
    "track_correction": {**RIG, "start": "1", "num_checks": 1, "interval": 0},
    "scan_image": {**SCAN, "correction": 1},
    "correct_patches": {**SCAN, "patches": 1, "num_modes": 4, "num_iterations": 1},
    "correct_stack": {**SCAN, "focus": "focus", "planes": [0, 1], "correct_at": 1, "num_modes": 4},
    "check_microscope": {**RIG, "num_modes": 9},
    "calibrate": {**RIG, "steps": ["dark"]},
    "apply_calibration": {"calibration": "last", **RIG},
    "resume_correction": {**RIG, "run": "last"},
}
STARTUP = """
from ophyd import SoftPositioner

from sim_devices import SimulatedMicroscope

focus = SoftPositioner(name="focus", init_pos=0)
microscope = SimulatedMicroscope(shape=(200, 240), pattern_size=160, grating_period=8)
for name in ("pmt", "slm", "photodiode", "laser", "scanner", "galvo_x", "galvo_y"):
    globals()[name] = getattr(microscope, name)
"""


class Manager:
    def __init__(self, port, store, until):
        self._comm = ZMQCommSendThreads(
            zmq_server_address=f"tcp://127.0.0.1:{port}", timeout_recv=30_000
        )
        self.store, self.until = store, until

    def ask(self, method, **params):
        return self._comm.send_message(method=method, params=params, raise_exceptions=True)

    def do(self, method, **params):
        reply = self.ask(method, **params)
        assert reply["success"], reply["msg"]
        return reply

    def add(self, plan, arguments):
        item = {"item_type": "plan", "name": plan, "kwargs": arguments}
        return self.ask("queue_item_add", item=item, **USER)

    def wait_for(self, **wanted):
        self.until(lambda: wanted.items() <= self.ask("status").items())

    def results(self):
        self.wait_for(manager_state="idle")
        history = self.do("history_get")["items"]
        self.do("history_clear")
        self.do("queue_clear")
        return [(item["result"]["exit_status"], item["result"]["msg"]) for item in history]


@pytest.fixture(scope="module")
def manager(serve, until, tmp_path_factory):
    if not shutil.which("redis-server"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs redis-server")
    folder = tmp_path_factory.mktemp("queue")
    (folder / "rig.py").write_text(STARTUP)
    redis = serve("redis-server", "--bind", "127.0.0.1", "--port", "{port}", "--save", "")
    server = serve(
        Path(sys.executable).with_name("start-re-manager"),
        "--startup-module=cdash_cli.startup.queue_server",
        f"--user-group-permissions={files('cdash_cli.startup') / 'user_group_permissions.yaml'}",
        f"--existing-plans-devices={folder}",
        f"--redis-addr=127.0.0.1:{redis.port}",
        "--zmq-control-addr=tcp://127.0.0.1:{port}",
        CDASH_STARTUP=str(folder / "rig.py"),
        CDASH_STORE=str(folder / "runs"),
    )
    manager = Manager(server.port, open_store(folder / "runs"), until)
    manager.do("environment_open")
    manager.wait_for(manager_state="idle")
    assert manager.ask("status")["worker_environment_exists"], server.log.read_text()
    yield manager
    manager._comm.close()


def test_every_plan_is_listed_validated_and_run(manager):
    listed = manager.do("plans_allowed", user_group="primary")["plans_allowed"]
    assert set(listed) == set(plans.__all__) == set(CALLS)
    for arguments in ({"num_modes": "many"}, {"pmt": 3}, {"modes": 9}):
        assert "validation failed" in manager.add("cdash", RIG | arguments)["msg"]

    for plan, arguments in CALLS.items():
        reply = manager.add(plan, arguments)
        assert reply["success"], reply["msg"]
    manager.do("queue_start")
    *results, (status, message) = manager.results()
    assert results == [("completed", "")] * (len(CALLS) - 1), message
    assert status == "failed" and "correction" in message  # The last run is a calibration.
    first, second = manager.store.runs()[:2]
    assert first.start["sample"] == "beads"
    assert "9 modes" in second.start["plan_args"]["start"]


def test_auto_runs_with_no_number_given(manager):
    assert manager.add("cdash", {**RIG, "max_dose": 250})["success"]
    manager.do("queue_start")
    assert manager.results() == [("completed", "")]
    run = manager.store.find()
    assert run.start["plan_args"]["num_modes"] == 293  # A quarter cycle within the iris of 10.
    assert load_correction(run).enhancement > 2


def test_from_a_dim_image_to_a_sharp_one_and_recall_by_place(manager):
    rig, field = RIG | {"scanner": "scanner"}, {"size": 12, "pixel_size": 0.4}
    for plan, arguments in [
        ("cdash", rig | {"at": [2, -3], "max_dose": 300}),
        ("scan_image", rig | field | {"correction": "last"}),
        ("correct_patches", rig | field | {"patches": 1, "max_dose": 100}),
        ("apply_correction", {"slm": "slm", "correction": "last", "at": [1, 1]}),
    ]:
        assert manager.add(plan, arguments)["success"]
    manager.do("queue_start")
    assert manager.results() == [("completed", "")] * 4
    image = load_image(manager.store.find(-2))
    assert image.corrected.mean() > 1.5 * image.uncorrected.mean()


def test_pause_abort_and_resume_by_name(manager):
    def pause():
        manager.wait_for(re_state="running")
        manager.until(lambda: manager.do("re_runs")["run_list"])
        manager.do("re_pause", option="deferred")
        manager.wait_for(manager_state="paused")

    manager.add("cdash", {**RIG, "strategy": "plain", "num_modes": 150, "num_iterations": 3})
    manager.do("queue_start")
    pause()
    manager.do("re_resume")
    pause()
    manager.do("re_abort")
    assert [status for status, _ in manager.results()] == ["aborted"]

    aborted = manager.store.find()
    manager.add("resume_correction", {**RIG, "run": aborted.uid[:8]})
    manager.do("queue_start")
    assert manager.results() == [("completed", "")]
    resumed = manager.store.find()
    assert resumed.start["resumes"] == aborted.uid
    assert load_correction(resumed).enhancement > 2
