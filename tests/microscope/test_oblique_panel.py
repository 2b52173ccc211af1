"""A panel at an angle, a grating along either axis, coarse levels and a laser set in volts."""

import numpy as np
import pytest

from cdash_plans import (
    apply_calibration,
    apply_correction,
    calibrate,
    cdash,
    check_microscope,
    load_correction,
)
from cdash_plans.calibration import Calibration
from devices import AttenuatorTable, SoftLaserPower
from sim_devices import PanelDefects, Pupil
from sim_devices.optics import Relay

QUICK = {"max_settle_time": 0.005, "num_reads": 1}
CLEAN = {"shot_noise": False, "drift": 0, "aberration": 1.5}


def gain(rig):
    before = rig.signal_at_unit_power
    rig(cdash, num_modes=21, num_iterations=2)
    return rig.signal_at_unit_power / before


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize(("size", "axis"), [((68, 96), 1), ((96, 136), 0)])
def test_the_correction_is_that_of_a_square_pattern(scope, RE, size, axis, order):
    square = scope(grating_axis=axis, grating_order=order, **CLEAN)
    rig = scope(pattern_size=size, grating_axis=axis, grating_order=order, **CLEAN)
    assert rig.truth.get().pupil_power == pytest.approx(square.truth.get().pupil_power, rel=0.02)
    assert gain(rig) == pytest.approx(gain(square), rel=0.05)
    RE(apply_correction(rig.slm, stored := load_correction(rig.record)))
    with pytest.raises(ValueError, match="another geometry"):
        RE(apply_correction(square.slm, stored))


def test_turning_the_relay_turns_its_field():
    light = np.exp(1j * np.random.default_rng(0).uniform(0, 4, (40, 56))).astype(np.complex64)
    field = Relay((40, 56), (20, 28), 3.5, 16, 7, axis=1).field(light)
    turned = Relay((56, 40), (28, 20), 3.5, 16, 7, axis=0).field(light.T)
    np.testing.assert_allclose(turned.T, field, atol=1e-6)


def test_a_grating_across_the_iris_passes_nothing(scope, RE):
    rig = scope(grating_order=1, grating_axis=0)
    rig.slm.grating_axis.put(1)
    rig.slm.set(rig.slm.wavefront).wait()
    assert rig.truth.get().pupil_power < 1e-3


@pytest.mark.parametrize(("size", "axis", "order"), [((70, 100), 1, 0), ((100, 86), 0, 1)])
def test_calibrate_finds_an_ellipse_and_the_phase_along_either_axis(scope, size, axis, order):
    panel, pupil = PanelDefects(stroke=1.2, gamma=1.2), Pupil(center=(56, 80), size=size)
    rig = scope(panel=panel, pupil=pupil, grating_axis=axis, grating_order=order, drift=0.002)
    limit = rig.truth.get().pupil_power
    rig(calibrate, steps=["phase", "pupil", "efficiency"], **QUICK)
    encoding = rig.slm.encoding
    assert encoding.pattern_center == pytest.approx(pupil.center, abs=1)
    assert encoding.pattern_size == pytest.approx(size, rel=0.03)
    table = encoding.phase_table
    assert np.std(np.interp(np.arange(256), table.grey, table.phase) - panel.phase()) < 0.1
    assert rig.truth.get().peak_pupil_power < 1.03 * limit
    assert rig(check_microscope, num_modes=21)["grating"].verdict == "ok"


def test_a_rectangle_is_loaded_without_leaving_the_panel(scope, RE):
    slm = scope(pattern_size=(40, 140)).slm
    tall = {"pattern_size": [116, 40], "pattern_center": [60, 20]}
    RE(apply_calibration(Calibration("tall", {"slm": tall}), slm=slm))
    assert slm.encoding.window == (slice(2, 118), slice(0, 40))


def test_a_4_bit_panel_corrects_and_calibrates_as_an_8_bit_one_does(scope):
    fine, coarse = (scope(bit_depth=bits, **CLEAN) for bits in (8, 4))
    limit = coarse.truth.get().pupil_power
    assert limit == pytest.approx(fine.truth.get().pupil_power, rel=0.04)
    coarse(calibrate, steps=["phase", "efficiency"], **QUICK)
    assert coarse.truth.get().peak_pupil_power < 1.05 * limit
    assert coarse.truth.get().pupil_power == pytest.approx(limit, rel=0.05)
    assert gain(coarse) == pytest.approx(gain(fine), rel=0.05)


def test_calibrate_refines_a_falling_table_of_volts(scope):
    rig, volts = scope(drift=0), np.linspace(-1, 0.5, 31)
    per_milliwatt = rig.truth.get().pupil_power / 20

    def true(voltage):
        return 50 * ((0.5 - voltage) / 1.5) ** 2

    laser = SoftLaserPower(
        lambda voltage: rig.laser.setpoint.put(true(voltage)),
        limits=(1, 40),
        attenuator_table=AttenuatorTable(volts, 20 * (true(volts) / 20) ** 0.85, "V"),
        name="cell",
    )
    laser.set(20).wait()
    rig(calibrate, steps=["attenuator"], laser=laser, **QUICK)
    assert laser.limits == (1, 40)
    for power in (2, 7, 20, 38):
        laser.set(power).wait()
        assert rig.truth.get().pupil_power == pytest.approx(per_milliwatt * power, rel=0.02)
    laser.shutter.put(0)
    assert rig.truth.get().pupil_power == 0
