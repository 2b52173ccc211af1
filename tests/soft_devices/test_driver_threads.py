"""Drivers that work only on the thread that opened them."""

import os
import shutil
import subprocess
import sys
import threading

import pytest
from processes import finish, start_python

from devices import DeviceError, DeviceTimeout, SoftLaserPower, SoftPMT


class Library:
    def __init__(self):
        self.calls, self.threads = [], set()

    def __getattr__(self, name):
        def call(*arguments):
            self.calls.append((name, *arguments))
            self.threads.add(threading.get_ident())
            return 1

        return call


def test_all_of_a_lasers_functions_share_the_thread_that_opened_its_driver():
    library = Library()
    laser = SoftLaserPower(
        library.write,
        limits=(0, 50),
        read_power=library.read,
        write_shutter=library.shutter,
        open_driver=library.open,
        close_driver=library.close,
    )
    laser.close()
    assert library.calls == []
    laser.shutter.put(0)
    laser.set(5).wait()
    laser.read()
    laser.close()
    laser.close()
    laser.open()
    names = [call[0] for call in library.calls]
    assert names == ["open", "shutter", "write", "read", "close", "open"]
    assert len(library.threads - {threading.get_ident()}) == len(library.threads) == 1
    laser.stage()
    with pytest.raises(RuntimeError, match="in a run"):
        laser.close()


def test_a_driver_that_fails_to_open_is_tried_again():
    divisors = [0, 1]
    pmt = SoftPMT(lambda: 7, open_driver=lambda: 1 / divisors.pop(0))
    with pytest.raises(DeviceError, match="pmt failed: ZeroDivisionError"):
        pmt.trigger().wait()
    pmt.trigger().wait()
    assert pmt.value.get() == 7


def test_a_stuck_driver_keeps_its_thread_and_ends_dark():
    library, release, dark = Library(), threading.Event(), threading.Event()

    def write(power):
        library.write(power)
        release.wait()
        if not power:
            dark.set()

    laser = SoftLaserPower(write, limits=(0, 50), open_driver=library.open, timeout=0.2)
    for power in (40, 45):
        assert isinstance(laser.set(power).exception(10), DeviceTimeout)
    assert isinstance(laser.shutter.set(0).exception(10), DeviceTimeout)
    release.set()
    assert dark.wait(10)
    assert library.calls == [("open",), ("write", 40), ("write", 0)]
    assert len(library.threads) == 1


@pytest.fixture
def display():
    pytest.importorskip("tkinter", exc_type=ImportError)
    if sys.platform != "linux":
        yield {}
        return
    if not shutil.which("Xvfb") and not os.environ.get("CI"):
        pytest.skip("needs Xvfb")
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", "320x240x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        yield {"DISPLAY": f":{server.stdout.readline().strip()}"}
        server.terminate()


WINDOW = """if True:
    import tkinter
    import numpy as np
    from bench import Bench
    from PIL import ImageGrab
    from cdash_plans import Wavefront, run_engine
    from devices import DeviceError, SoftSLM

    class Window:
        def open(self):
            self.root = tkinter.Tk()
            self.root.overrideredirect(True)
            self.root.geometry("+0+0")
            self.label = tkinter.Label(self.root, borderwidth=0, padx=0, pady=0)
            self.label.pack()

        def show(self, frame):
            image = b"P5 48 40 255 " + frame.tobytes()
            self.image = tkinter.PhotoImage(master=self.root, data=image, format="PPM")
            self.label.configure(image=self.image)
            self.root.update()
            # The bench's light follows what is really on the screen.
            bench.write_frame(np.asarray(ImageGrab.grab((0, 0, 48, 40)))[..., 0])

        def close(self):
            self.root.destroy()
            vars(self).clear()
            print("closed")

    bench, window, engine = Bench(), Window(), run_engine(progress=False)
    panel = {"shape": (40, 48), "pattern_size": 32, "grating_period": 4, "name": "slm"}
    bench.slm = SoftSLM(window.show, open_driver=window.open, close_driver=window.close, **panel)
    found, expected = (engine(each.plan()).plan_result.weights for each in (bench, Bench()))
    np.testing.assert_array_equal(found, expected)

    wrong = Window()
    wrong.open()
    print(SoftSLM(wrong.show, **panel).set(Wavefront.uniform()).exception())
"""


def test_a_tk_window_as_the_panel(display):
    refusal, last = finish(start_python(WINDOW, env=display)).splitlines()[-2:]
    assert "open_driver" in refusal
    assert last == "closed"
