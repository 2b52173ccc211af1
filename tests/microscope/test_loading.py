"""Calibrations in files and in devices."""

import json

import numpy as np
import pytest
from ophyd.sim import SynAxis

from cdash_plans import (
    Calibration,
    CalibrationError,
    Wavefront,
    apply_calibration,
    read_calibration,
)
from devices import AttenuatorTable, SoftLaserPower, SoftPMT, SoftSLM

PHASES = json.dumps({"grey": [0, 255], "phase": [0, 8.0]})
SAVED = Calibration(
    "µ-scope",
    {
        "pmt": {"dark_level": 3.5},
        "slm": {"pattern_size": 20, "pattern_center": [10, 50], "phase_table": PHASES},
    },
    "Summary.",
)


def make_slm(frames=None, **options):
    return SoftSLM([].append if frames is None else frames.append, (40, 60), name="slm", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_calibration_loads_into_fresh_devices(RE, tmp_path, encoding):
    path = tmp_path / "rig.json"
    SAVED.save(path)
    path.write_text(path.read_text(), encoding=encoding)
    assert read_calibration(path) == SAVED
    slm, pmt = make_slm(), SoftPMT(float)
    RE(apply_calibration(read_calibration(path).to_dict(), slm=slm, pmt=pmt))
    assert (slm.encoding.pattern_size, slm.encoding.pattern_center) == (20, (10, 50))
    assert (slm.encoding.phase_table.phase[-1], pmt.dark_level.get()) == (8, 3.5)
    assert json.loads(pmt.calibration.get()) == {"dark_level": "µ-scope"}

    RE(apply_calibration(_whole_panel(), slm=slm))
    assert json.loads(slm.calibration.get()) == {
        "phase_table": "µ-scope",
        **dict.fromkeys(("pattern_size", "pattern_center"), "whole"),
    }
    pmt.dark_level.put(0)
    assert pmt.calibration.get() == ""


def _whole_panel():
    return Calibration("whole", {"slm": {"pattern_size": 40, "pattern_center": [20, 30]}})


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[1]",
        '{"name": "a"}',
        '{"name": "a", "settings": {"laser": {"setpoint": 50}}}',
        '{"name": "a", "settings": {"pmt": {"dark_level": NaN}}}',
        '{"name": "a", "settings": {"slm": {"phase_table": "other.csv"}}}',
        "[" * 10**5,
    ],
    ids=range(7),
)
def test_other_files_are_refused(tmp_path, text):
    (tmp_path / "rig.json").write_text(text)
    with pytest.raises(ValueError, match="is not a calibration file"):
        read_calibration(tmp_path / "rig.json")


def test_a_refused_value_leaves_every_device_as_it_was(RE):
    slm, pmt = make_slm(), SoftPMT(float)
    off_panel = SAVED | Calibration("b", {"slm": {"pattern_center": [10, 500]}})
    before = [_values(device) for device in (slm, pmt)]
    with pytest.raises(ValueError, match="does not fit"):
        RE(apply_calibration(off_panel, slm=slm, pmt=pmt))
    assert [_values(device) for device in (slm, pmt)] == before


def _values(device):
    return {key: reading["value"] for key, reading in device.read_configuration().items()}


def test_devices_that_cannot_take_it_are_named(RE):
    with pytest.raises(ValueError, match="motor has no signal 'pattern_size'"):
        RE(apply_calibration(SAVED, slm=SynAxis(name="motor")))
    with pytest.raises(ValueError, match="is for the pmt and slm"):
        RE(apply_calibration(SAVED))


def test_frame_lag_repeats_each_frame():
    frames = []
    slm = make_slm(frames, frame_lag=2)
    slm.set(Wavefront.uniform()).wait()
    assert (len(frames), slm.frame_count.get()) == (3, 1)
    with pytest.raises(ValueError, match="frame_lag"):
        slm.frame_lag.put(1.5)


def test_an_attenuator_table_moves_nothing_and_writes_within_the_limits():
    written = []
    laser = SoftLaserPower(written.append, limits=(1, 50))
    laser.set(20).wait()
    laser.attenuator_table.put(AttenuatorTable(np.array([0, 20, 40]), np.array([2, 10, 25])))
    assert (written, laser.position) == ([20], 10)
    for power in (1, 6, 30, 50):
        laser.set(power).wait()
    laser.shutter.put(0)
    assert written[1:] == [1, 10, 48, 50, 1]
    with pytest.raises(ValueError, match="rises"):
        laser.attenuator_table.put('{"setting": [0, 9], "power": [5, 1]}')


def test_a_phase_table_of_8_bits_is_refused_on_a_panel_of_10(RE):
    with pytest.raises(ValueError, match="fewer bits than the bit_depth of 10"):
        RE(apply_calibration(SAVED, slm=make_slm(bit_depth=10)))


def test_more_light_that_the_laser_cannot_make_up_for_is_refused_or_announced(RE, caplog):
    slm, laser = make_slm(), SoftLaserPower(float, limits=(15, 50))
    laser.set(20).wait()
    with pytest.raises(CalibrationError, match="cannot go from 20 down"):
        RE(apply_calibration(SAVED, slm=slm, laser=laser))
    assert (slm.encoding.phase_table, laser.position) == (None, 20)
    RE(apply_calibration(SAVED, slm=slm))
    assert "Lower the laser by that factor" in caplog.text
