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

# The drivers take no time. The counts vary, so that every mode gets a weight.
STARTUP = f"""
import itertools
from devices import SoftLaserPower, SoftPhotodiode, SoftPMT, SoftSLM

counts = itertools.cycle([1000.0, 1030.0, 980.0, 1010.0, 990.0, 1020.0, 970.0])
slm = SoftSLM(lambda frame: None, (1152, 1920), pattern_size=400, settle_time={SETTLE}, name="slm")
pmt = SoftPMT(lambda: next(counts), dwell={DWELL})
photodiode = SoftPhotodiode(lambda: 4.0)
laser = SoftLaserPower(lambda power: None, limits=(0, 50))
laser.set(20).wait()
"""


def main(out: Path, quick: bool) -> None:
    results = {}
    with tempfile.TemporaryDirectory() as folder:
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

    from bluesky import RunEngine

    from cdash_plans import cdash, open_store
    from devices.epics import connect

    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    rig = connect(PREFIX)
    ratios: dict[str, list[float]] = {name: [] for name in PATHS}
    with open_store(folder) as store:
        engine = RunEngine()
        engine.subscribe(store)
        for name, options in [*PATHS.items()] * (1 if quick else 5):
            frames, began = rig["slm"].frame_count.get(), time.perf_counter()
            engine(cdash(**rig, **options))
            seconds = (time.perf_counter() - began) / (rig["slm"].frame_count.get() - frames)
            ratios[name].append(seconds / (SETTLE + DWELL))
    return ratios


if __name__ == "__main__":
    print(json.dumps(_client(sys.argv[1], bool(int(sys.argv[2])))))
