"""Micro-Manager against its real core, and ScanImage against a stand-in for its MATLAB object."""

import logging
import re
import threading

import numpy as np
import pytest
from bench import Bench
from bluesky.utils import FailedStatus
from mm_test_adapters import device_adapter_path
from pymmcore_plus.experimental.unicore import SimpleCameraDevice, SLMDevice, UniMMCore

from cdash_plans import Wavefront, scan_image
from devices import DeviceError, SoftLaserPower
from devices.drivers import (
    micromanager_scanner,
    micromanager_shutter,
    micromanager_slm,
    scanimage_scanner,
)

ROWS, COLUMNS = np.mgrid[:100, :120]


class Camera(SimpleCameraDevice):
    """Each pixel holds 200 times its row, plus its column."""

    def get_exposure(self):
        return 1.0

    def set_exposure(self, exposure):
        pass

    def sensor_shape(self):
        return ROWS.shape

    def dtype(self):
        return np.uint16

    def snap(self, buffer):
        buffer[:] = 200 * ROWS + COLUMNS
        return {}


class Panel(SLMDevice):
    def __init__(self, shape):
        super().__init__()
        self._shape = shape

    def shape(self):
        return self._shape

    def dtype(self):
        return np.uint8

    def set_image(self, pixels):
        self.loaded = pixels.copy()

    def display_image(self):
        self.shown = self.loaded

    def get_exposure(self):
        return 0.0

    def set_exposure(self, interval_ms):
        pass


@pytest.fixture
def core():
    core = UniMMCore(adapter_paths=[device_adapter_path()])
    for label, kind in {"Camera": "DCam", "Galvo": "DGalvo", "Shutter": "DShutter"}.items():
        core.loadDevice(label, "DemoCamera", kind)
        core.initializeDevice(label)
        getattr(core, f"set{label}Device")(label)
    yield core
    core.unloadAllDevices()


def load(core, kind, device):
    core.loadPyDevice(f"Our{kind}", device)
    core.initializeDevice(f"Our{kind}")
    getattr(core, f"set{kind}Device")(f"Our{kind}")
    return device


def image_of(RE, scanner, **field):
    bench = Bench()
    return RE(scan_image(bench.pmt, bench.slm, scanner=scanner, **field)).plan_result


@pytest.mark.parametrize("pixel_size", [0.5, 0.3, 1.5])
def test_micromanager_gives_the_pixels_that_were_asked_for(RE, core, pixel_size):
    load(core, "Camera", Camera())
    core.setROI(3, 4, 50, 60)
    scanner = micromanager_scanner(core, galvo_scale=0.1, pixel_size=0.5)
    image = image_of(RE, scanner, size=[12, 18], center=[-5, 10], pixel_size=pixel_size)
    expected = 200 * (2 * image.y[:, None] + 49.5) + 2 * image.x + 59.5
    assert image.uncorrected == pytest.approx(expected, abs=0.01)
    assert (scanner.frame.get().dtype == np.uint16) == (pixel_size == 0.5)
    assert list(core.getROI()) == [3, 4, 50, 60]


def test_micromanagers_own_camera_galvo_and_shutter(RE, core):
    scanner = micromanager_scanner(core, galvo_scale=(0.1, -0.2), galvo_center=(4, 5), pixel_size=1)
    scanner.set((10, 5)).wait()
    assert list(core.getGalvoPosition("Galvo")) == pytest.approx([4, 5])
    with pytest.raises(DeviceError, match="outside the range of the galvo"):
        scanner.set((0, 100)).wait()
    laser = SoftLaserPower(print, limits=(0, 1), write_shutter=micromanager_shutter(core))
    laser.set(1).wait()
    states = []
    RE.subscribe(lambda *_: states.append(core.getShutterOpen()), "event")
    image = image_of(RE, scanner, size=[40, 64], pixel_size=1, laser=laser)
    assert image.uncorrected.std() > 0
    assert states == [True] and not core.getShutterOpen()


@pytest.mark.parametrize("shape", [(60, 80), (60, 80, 3)])
def test_micromanagers_slm_shows_each_frame(core, shape):
    panel = load(core, "SLM", Panel(shape))
    slm = micromanager_slm(core)
    assert panel.shown.std() > 0
    slm.set(Wavefront.uniform({5: 1})).wait()
    assert (np.atleast_3d(panel.shown) == slm.frame[..., None]).all()


def test_micromanagers_import_does_not_leave_ophyd_logging_every_read(core, caplog):
    with caplog.at_level(logging.DEBUG):
        micromanager_shutter(core)
        assert not logging.getLogger("ophyd.control_layer").isEnabledFor(logging.DEBUG)


def test_what_micromanager_lacks_is_named(core):
    with pytest.raises(ValueError, match="no current SLM"):
        micromanager_slm(core)
    with pytest.raises(ValueError, match="pass pixel_size"):
        micromanager_scanner(core, galvo_scale=1)


class StandIn:
    """Answers `eval` for the few properties of `hSI`. Its pixels hold 1000 y + x, in µm."""

    DEGREE, WHOLE = 15.0, 20.0

    def __init__(self, kind="LinScan", finishes=True):
        self.kind, self.finishes, self.pointed = kind, finishes, None
        self.aborted = threading.Event()
        self.values = {
            **dict.fromkeys(["forceSquarePixelation", "forceSquarePixels", "enable"], True),
            **dict.fromkeys(["scanAngleMultiplierSlow", "scanAngleMultiplierFast"], 1.0),
            **dict.fromkeys(["linesPerFrame", "pixelsPerLine"], 512.0),
            **{"scanAngleShiftSlow": 2.0, "scanAngleShiftFast": -1.0, "scanZoomFactor": 4.0},
            **{"scanRotation": 10.0, "framesPerSlice": np.inf, "objectiveResolution": self.DEGREE},
            **{"loggingEnable": True, "extTrigEnable": True, "channelDisplay": [[2.0, 3.0]]},
            **{"acqState": "idle", "directMode(1)": False, "framesDone": 1},
        }

    def field(self):
        """The (y, x) centre and size in degrees. A field is pushed into the range."""
        values = self.values
        shift, stretch = (
            np.array([values[f"scanAngle{what}{axis}"] for axis in ("Slow", "Fast")])
            for what in ("Shift", "Multiplier")
        )
        size = self.WHOLE * stretch / values["scanZoomFactor"]
        room = np.abs(self.WHOLE - size) / 2
        return shift.clip(-room, room), size

    def eval(self, text, nargout):
        values = self.values
        if match := re.fullmatch(r"hSI\.(?:\w+\.)?(\S+) = (\S+);", text):
            assert match[1] in values
            words = {"true": True, "false": False}
            values[match[1]] = words[match[2]] if match[2] in words else float(match[2])
            if values["forceSquarePixelation"]:
                values["linesPerFrame"] = values["pixelsPerLine"]
            if match[1] == "scanZoomFactor" or "Shift" in match[1]:
                values["scanAngleShiftSlow"], values["scanAngleShiftFast"] = self.field()[0]
        elif match := re.fullmatch(r"hSI\.hScan2D\.pointScanner\((\S+), (\S+)\);", text):
            self.pointed = float(match[1]), float(match[2])
        elif text == "hSI.startGrab();":
            assert values["acqState"] == "idle" and values["framesPerSlice"] == 1
            assert not (values["enable"] or values["loggingEnable"] or values["directMode(1)"])
            values["acqState"] = "idle" if self.finishes else "grab"
            counts = int(values["linesPerFrame"]), int(values["pixelsPerLine"])
            y, x = (
                self.DEGREE * (middle + side * ((np.arange(count) + 0.5) / count - 0.5))
                for middle, side, count in zip(*self.field(), counts, strict=True)
            )
            values["lastFrame{2}"] = (1000 * y[:, None] + x).tolist()
        elif text.endswith("();"):
            values["acqState"] = {"hSI.abort();": "idle", "hSI.scanPointBeam();": "point"}[text]
            if text == "hSI.abort();":
                self.aborted.set()
        elif text.endswith("imagingFovUm"):
            middle, size = self.field()
            signs = np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])
            return (self.DEGREE * (middle + signs * size / 2))[:, ::-1].tolist()
        elif text.startswith("is"):
            return text.startswith("isequal") or self.kind in text
        else:
            return values[text.rpartition(".")[2]]
        assert nargout == 0


def test_scanimage_parks_grabs_and_gets_its_settings_back(RE):
    matlab = StandIn()
    before = dict(matlab.values)
    scanner = scanimage_scanner(matlab, channel=3)
    assert scanner.reach_x.get() == 150
    scanner.set((30, -15)).wait()
    assert matlab.pointed == (-1, 2) and matlab.values["directMode(1)"]
    image = image_of(RE, scanner, size=[20, 30], center=[45, -60], pixel_size=0.5)
    assert image.uncorrected == pytest.approx(1000 * image.y[:, None] + image.x)
    assert before.items() <= matlab.values.items()


@pytest.mark.parametrize(
    ("changes", "center", "words"),
    [
        ({}, [0, 145], "cannot scan"),
        ({"acqState": "focus"}, [0, 0], r"busy \(focus\)"),
        ({"channelDisplay": 1.0}, [0, 0], "does not display channel 3"),
        ({"framesDone": 0}, [0, 0], "without a frame"),
    ],
)
def test_what_scanimage_cannot_do_is_named(RE, changes, center, words):
    matlab = StandIn()
    scanner = scanimage_scanner(matlab, channel=3, reach=200)
    matlab.values |= changes
    before = dict(matlab.values)
    with pytest.raises(FailedStatus, match=words):
        image_of(RE, scanner, size=20, center=center, pixel_size=1)
    assert before.items() <= matlab.values.items()


def test_a_grab_that_never_ends_is_aborted(RE):
    matlab = StandIn(finishes=False)
    with pytest.raises(FailedStatus, match="did not answer"):
        image_of(RE, scanimage_scanner(matlab, channel=3, timeout=0.2), size=20, pixel_size=1)
    assert matlab.aborted.wait(5)


def test_a_resonant_scanner_is_refused():
    with pytest.raises(ValueError, match="cannot park"):
        scanimage_scanner(StandIn("ResScan"))
