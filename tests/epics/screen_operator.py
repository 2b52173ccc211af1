"""Opens a screen in PyDM, starts a correction with the mouse, and prints what it saw as JSON.

Arguments: the screen's file, a sample's name to type, and where to save a screenshot.
"""

import json
import os
import re
import sys
import time
from pathlib import Path

import epics
import numpy as np
from pydm import PyDMApplication
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QWidget

screen, sample, screenshot = sys.argv[1:]
# PyDM 1.29 leaves a widget disconnected if its channel connects just as it is being attached.
names = set(re.findall(r'ca://([^"\s<]+)', Path(screen).read_text(encoding="utf-8")))
for pv in [epics.PV(name, auto_monitor=False) for name in names]:
    assert pv.wait_for_connection(60), pv.pvname
app = PyDMApplication(
    ui_file=screen,
    command_line_args=[],
    hide_nav_bar=True,
    hide_menu_bar=True,
    hide_status_bar=True,
)
window = app.main_window
window.resize(1100, 700)
states = []


def widget(name):
    return window.findChild(QWidget, name)


def wait_until(condition, timeout=90):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain after {states}"
        app.processEvents()
        time.sleep(0.01)
        if (state := widget("State").text()) not in states[-1:] and "://" not in state:
            states.append(state)


def mask():
    return widget("Mask").getImageItem().image


def linger(seconds):
    end = time.monotonic() + seconds
    wait_until(lambda: time.monotonic() > end)


wait_until(lambda: widget("Start").isEnabled() and widget("ShortSample").isEnabled())
wait_until(lambda: states[-1:] == ["Idle"] and mask() is not None)
before = np.array(mask())
widget("ShortSample").setText(sample)
QTest.keyClick(widget("ShortSample"), Qt.Key_Return)
QTest.mouseClick(widget("Start"), Qt.LeftButton)
wait_until(lambda: states[-1] in ("Done", "Failed"))
linger(1)
window.grab().save(screenshot)
seen = {
    "states": states,
    "mask before": before.tolist(),
    "mask after": mask().tolist(),
    "points": len(widget("Signal").curveAtIndex(0).getData()[1]),
    "disconnected": [
        each.objectName()
        for each in window.findChildren(QWidget)
        if getattr(each, "channel", None) and not each._connected
    ],
    **{
        name: widget(name).text()
        for name in ("Verdict", "Shown", "Message", "RunUID", "ShortSample")
    },
}
print(json.dumps(seen), flush=True)
os._exit(0)  # Channel Access's threads and Qt's do not end in any good order.
