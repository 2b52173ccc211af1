"""The operator's screens. PyDM's is opened on a virtual display, and used."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from bench import Bench

from cdash_cli.main import main
from cdash_plans import load_correction, open_store
from devices.ioc import Ioc


def test_both_screens_show_the_same_pvs_and_only_ones_that_exist(tmp_path):
    served = Ioc(vars(Bench()), "LAB<1>:", open_store(tmp_path)).pv_names
    for name in ("screen.bob", "screen.ui"):
        assert main(["ioc", "--prefix", "LAB<1>:", "--screen", str(tmp_path / name)]) == 0
    display = ElementTree.parse(tmp_path / "screen.bob").getroot()
    named = {e.text for e in display.iter() if e.tag in ("pv_name", "y_pv")} - {"$(pv_name)"}
    phoebus = {name.replace("$(P)", display.findtext("macros/P")) for name in named}
    texts = ElementTree.parse(tmp_path / "screen.ui").getroot().itertext()
    pydm = set(re.findall(r'ca://([^"\s]+)', " ".join(texts)))
    assert {f"LAB<1>:{name}" for name in ("Start", "Abort", "State", "Signal", "Mask")} <= phoebus
    assert phoebus ^ pydm == {"LAB<1>:Sample", "LAB<1>:ShortSample"}
    assert phoebus | pydm <= set(served)


def test_a_correction_from_the_pydm_screen(start_ioc, x_display, tmp_path):
    ioc = start_ioc()
    for name, value in {"MaxDose": 150, "PMT:Dwell": 0.01}.items():
        ioc.put(name, value)
    screen = tmp_path / "cdash.ui"
    assert main(["ioc", "--prefix", ioc.prefix, "--screen", str(screen)]) == 0
    script = Path(__file__).with_name("screen_operator.py")
    # PyDM compiles a screen with a program that lies beside Python.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    operator = subprocess.run(
        [sys.executable, script, screen, "1 µm <b>beads", tmp_path / "screen.png"],
        env=os.environ | {"DISPLAY": x_display, "QT_QPA_PLATFORM": "xcb", "PATH": path},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert operator.returncode == 0 and "Traceback" not in operator.stderr, operator.stderr
    seen = json.loads(operator.stdout.splitlines()[-1])

    run = open_store(ioc.store).find(seen["RunUID"])
    correction = load_correction(run)
    assert (seen["states"][-3:], seen["disconnected"]) == (["Idle", "Running", "Done"], [])
    assert (seen["Verdict"], seen["Message"]) == (
        "corrected",
        correction.outcome.message.replace("\n", " "),
    )
    assert seen["ShortSample"] == run.start["sample"] == "1 µm <b>beads"
    assert seen["Shown"] == "correction"
    assert seen["points"] == run.stop["num_events"]["primary"]
    assert np.ptp(seen["mask before"]) == 0 < np.ptp(seen["mask after"])
    phasors = np.exp(1j * np.array(seen["mask after"]))
    np.testing.assert_allclose(phasors, np.exp(1j * np.angle(correction.field(128))), atol=1e-3)
