"""Frames that pass most of the laser, against the simulator's true power and Strehl ratio."""

import numpy as np
import pytest
from bluesky.utils import FailedStatus, RunEngineInterrupted
from interrupting import pause_when
from ophyd import SoftPositioner

from cdash_plans import (
    Wavefront,
    apply_correction,
    cdash,
    correct_patches,
    correct_stack,
    load_correction,
    load_image,
    scan_image,
)
from cdash_plans.algorithm import mode_frequencies
from devices import SoftLaserPower
from sim_devices import PanelDefects, Pupil

STILL = {"drift": 0, "shot_noise": False}
BUMPY = Wavefront(mode_frequencies(9), [3, 1, 1j, 0, -1, 0.5, 0, 0.5j, 0])


def shown(rig, RE, wavefront=BUMPY):
    """The truth once `wavefront` is on the SLM."""
    RE(apply_correction(rig.slm, wavefront))
    return rig.truth.get()


def efficiently(rig, correction=BUMPY, **options):
    return apply_correction(
        rig.slm, correction, **{"efficient": True, "laser": rig.laser} | options
    )


def most(truth):
    return 1.03 * max(truth.pupil_power, truth.peak_pupil_power)


@pytest.mark.parametrize("aberration", [1.0, 4.0], ids=["smooth", "speckle"])
def test_most_of_the_laser_passes_and_the_focus_stays(scope, RE, caplog, aberration):
    rig = scope(sample="bead", aberration=aberration, drift=0)
    correction = rig(cdash, max_dose=600)
    before = rig.truth.get()
    powers = []
    RE.msg_hook = lambda _: powers.append(rig.truth.get().pupil_power)
    RE(efficiently(rig, correction))
    after = rig.truth.get()
    assert 0.8 * before.pupil_power < after.pupil_power <= max(powers) < 1.03 * before.pupil_power
    assert after.pupil_power / rig.laser.position > 0.7
    assert after.strehl > 0.85 * before.strehl
    assert "At 20 the pupil would get" in caplog.text


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize(
    "defects", [{}, {"pupil": Pupil(waist=0.7)}, {"panel": PanelDefects(frame_lag=2)}], ids=str
)
def test_the_pupil_never_gets_more_not_even_in_the_next_plan(scope, RE, defects, measured):
    rig = scope(**STILL, **defects)
    for _ in range(3):
        before = shown(rig, RE)
    for _ in range(2):
        RE(efficiently(rig, photodiode=rig.photodiode if measured else None))
        assert rig.truth.get().pupil_power > 0.75 * before.pupil_power
    assert rig.laser.position < 7
    rig(scan_image, *rig.galvos, size=1, pixel_size=1)
    assert rig.truth.get().peak_pupil_power < most(before)


def test_a_photodiode_catches_a_panel_whose_ordinary_grating_passes_too_little(scope, RE):
    blind, checked = (scope(panel=PanelDefects(stroke=1.2), **STILL) for _ in range(2))
    beam = Wavefront.uniform()
    before = shown(blind, RE, beam)
    RE(efficiently(blind, beam))
    RE(efficiently(checked, beam, photodiode=checked.photodiode))
    assert blind.truth.get().pupil_power > 1.5 * before.pupil_power
    assert checked.truth.get().pupil_power == pytest.approx(before.pupil_power, rel=0.03)
    assert checked.truth.get().peak_pupil_power < most(before)


def test_a_laser_that_goes_only_so_low_gets_a_frame_to_match(scope, RE):
    rig = scope(**STILL)
    laser = SoftLaserPower(rig.laser.setpoint.put, limits=(10, 50))
    laser.set(20).wait()
    before = shown(rig, RE)
    RE(efficiently(rig, laser=laser))
    assert 10 <= laser.position < 12
    assert rig.truth.get().peak_pupil_power < most(before)


def test_a_laser_that_fails_to_move_gets_no_bright_frame(scope, RE):
    rig = scope(**STILL)
    before = shown(rig, RE)
    rig.laser._write_power = lambda _: 1 / 0
    with pytest.raises(FailedStatus):
        RE(efficiently(rig))
    assert rig.truth.get().peak_pupil_power < most(before)


def test_a_power_that_is_put_back_in_a_pause_is_lowered_again(scope, RE):
    rig = scope(**STILL)
    before = shown(rig, RE)
    pause_when(RE, lambda message: message.command == "wait")
    with pytest.raises(RunEngineInterrupted):
        RE(efficiently(rig))
    rig.laser.set(20).wait()
    RE.resume()
    assert rig.laser.position < 7
    assert rig.truth.get().peak_pupil_power < most(before)


def test_it_is_refused_without_a_laser(scope, RE):
    rig = scope()
    with pytest.raises(ValueError, match="need a laser"):
        RE(efficiently(rig, laser=None))
    with pytest.raises(ValueError, match="need a laser"):
        rig(scan_image, *rig.galvos, size=1, pixel_size=1, efficient=True, laser=None)
    assert rig.slm.frame_count.get() == 1


@pytest.mark.parametrize("devices", [{}, {"photodiode": None}], ids=["photodiode", "none"])
def test_an_efficient_image_is_as_bright_as_an_ordinary_one(scope, RE, devices):
    smooth = Wavefront.uniform({5: 0.4})
    field = {"size": 2, "pixel_size": 1, "correction": smooth, **devices}
    ordinary, rig = scope(**STILL), scope(**STILL)
    before = rig.truth.get()
    expected = ordinary(scan_image, *ordinary.galvos, **field)
    image = rig(scan_image, *rig.galvos, **field, efficient=True)
    for found in (image, load_image(rig.record)):
        np.testing.assert_allclose(found.corrected, expected.corrected, rtol=0.1)
        np.testing.assert_allclose(found.uncorrected, expected.uncorrected, rtol=0.02)
    assert rig.laser.position == pytest.approx(4, rel=0.05)
    assert rig.truth.get().peak_pupil_power < most(before)


def test_patches_are_corrected_at_the_setting_and_can_be_recalled_by_place(scope, RE):
    rig = scope(**STILL)
    options = {"strategy": "plain", "num_modes": 5, "num_iterations": 1, "efficient": True}
    rig(correct_patches, *rig.galvos, size=4, pixel_size=1, patches=[1, 2], **options)
    record = rig.record
    assert record.column("tiles", "laser_power").max() < 8
    row = next(row for row in record.rows("patches") if row["stream_prefix"])
    assert record.column(row["stream_prefix"] + "reference", "laser_power")[0] == 20
    RE(apply_correction(rig.slm, record, at=(row["y"], row["x"])))
    kept = load_correction(record, stream_prefix=row["stream_prefix"]).kept
    np.testing.assert_array_equal(rig.slm.wavefront.weights, kept.weights)


@pytest.mark.parametrize("planes", [[0, 10, 20], [20, 10, 0]])
@pytest.mark.parametrize("efficient", [False, True])
def test_a_stacks_power_rises_with_the_depth_up_to_the_setting(scope, planes, efficient):
    rig = scope(**STILL, aberration=0)
    before = rig.truth.get()
    focus = SoftPositioner(name="z", init_pos=planes[0], egu="um")
    options = {"strategy": "plain", "num_modes": 5, "num_iterations": 1, "guide": [0, 0]}
    field = {"planes": planes, "size": 1, "pixel_size": 1, "correct_at": 1}
    laser = {"attenuation_length": 20, "efficient": efficient}
    stack = rig(correct_stack, *rig.galvos, focus, **field, **options, **laser)
    shares = np.exp([-1, -0.5, 0])
    light = rig.record.column("primary", "photodiode").ravel()
    np.testing.assert_allclose(light, shares * before.pupil_power, rtol=0.05)
    assert rig.truth.get().peak_laser_power == 20
    assert rig.truth.get().pupil_power == pytest.approx(before.pupil_power, rel=0.05)
    # This sample does not attenuate, so the images show the whole of the added power.
    brightness = stack.corrected.ravel()
    np.testing.assert_allclose(brightness / brightness[0], (shares / shares[0]) ** 2, rtol=0.05)
