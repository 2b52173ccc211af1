"""A whole correction over Channel Access on loopback, against the sum of settling and dwell."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .paths import PATHS, spread

SETTLE, DWELL, TARGET = 0.003, 0.001, 1.15
PREFIX = "BENCHMARK:"

# The drivers take no time. They play back the readings that the client has put beside this file.
STARTUP = f"""
import json
from pathlib import Path
from devices import SoftLaserPower, SoftPhotodiode, SoftPMT, SoftSLM

values = {{}}

class RewindingPMT(SoftPMT):
    def stage(self):
        recorded = json.loads(Path(__file__).with_name("playing.json").read_text())
        values.update({{role: iter(each) for role, each in recorded.items()}})
        return super().stage()

slm = SoftSLM(lambda frame: None, (1152, 1920), pattern_size=400, settle_time={SETTLE}, name="slm")
pmt = RewindingPMT(lambda: next(values["pmt"]), dwell={DWELL})
photodiode = SoftPhotodiode(lambda: next(values["photodiode"]))
laser = SoftLaserPower(lambda power: None, limits=(0, 50))
laser.set(20).wait()
"""


def main(out: Path, quick: bool) -> None:
    from .recording import RecordedRun

    results = {}
    with tempfile.TemporaryDirectory() as folder:
        runs = {name: RecordedRun(**options) for name, options in PATHS.items()}
        recorded = {
            name: (run.values, run.weights.view(float).tolist()) for name, run in runs.items()
        }
        Path(folder, "recorded.json").write_text(json.dumps(recorded), encoding="utf-8")
        startup = Path(folder, "rig.py")
        startup.write_text(STARTUP, encoding="utf-8")
        command = [sys.executable, "-m", "cdash_cli", "ioc", "--prefix", PREFIX]
        command += ["--startup", str(startup), "--store", str(Path(folder, "ioc"))]
        environment = _loopback_environment()
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as ioc:
            try:
                if not (ioc.stdout and ioc.stdout.readline().startswith("Serving")):
                    raise RuntimeError("the IOC did not start")
                # ophyd chooses its control layer once a process.
                for layer in ("caproto", "pyepics"):
                    client = subprocess.run(
                        [sys.executable, "-m", __name__, str(Path(folder, layer)), str(int(quick))],
                        env={**environment, "OPHYD_CONTROL_LAYER": layer},
                        stdout=subprocess.PIPE,
                        check=True,
                    )
                    results[layer] = json.loads(client.stdout)
            finally:
                ioc.terminate()
    for layer, ratios in results.items():
        for path, each in ratios.items():
            print(f"{layer}, {path}: {spread(each)} times settling and dwell (target {TARGET})")
    out.mkdir(parents=True, exist_ok=True)
    (out / "channel_access.json").write_text(json.dumps(results, indent=2), encoding="utf-8")


def _loopback_environment() -> dict[str, str]:
    with socket.socket() as server, socket.socket() as repeater:
        server.bind(("127.0.0.1", 0))
        repeater.bind(("127.0.0.1", 0))
        ports = [str(each.getsockname()[1]) for each in (server, repeater)]
    return {
        **os.environ,
        "EPICS_CA_ADDR_LIST": "127.0.0.1",
        "EPICS_CA_AUTO_ADDR_LIST": "NO",
        "EPICS_CAS_INTF_ADDR_LIST": "127.0.0.1",
        "EPICS_CA_SERVER_PORT": ports[0],
        "EPICS_CA_REPEATER_PORT": ports[1],
        "EPICS_CAS_BEACON_PORT": ports[1],
    }


def _client(folder: str, quick: bool) -> dict[str, list[float]]:
    import logging

    import numpy as np
    from bluesky import RunEngine

    from cdash_plans import cdash, open_store
    from devices.epics import connect

    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    rig = connect(PREFIX)
    ratios: dict[str, list[float]] = {name: [] for name in PATHS}
    recorded = json.loads(Path(folder).with_name("recorded.json").read_text(encoding="utf-8"))
    with open_store(folder) as store:
        engine = RunEngine(call_returns_result=True)
        engine.subscribe(store)
        for name, options in [*PATHS.items()] * (1 if quick else 5):
            values, weights = recorded[name]
            Path(folder).with_name("playing.json").write_text(json.dumps(values), encoding="utf-8")
            began = time.perf_counter()
            found = engine(cdash(**rig, **options)).plan_result
            seconds = (time.perf_counter() - began) / len(values["pmt"])
            if not np.allclose(found.weights.view(float), weights):
                raise RuntimeError("the run left its recording")
            ratios[name].append(seconds / (SETTLE + DWELL))
    return ratios


if __name__ == "__main__":
    print(json.dumps(_client(sys.argv[1], bool(int(sys.argv[2])))))
