"""Each defect of the simulated rig, against its closed form."""

import math
import time

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import RunEngine
from ophyd.utils import LimitError

from cdash_plans.algorithm import Settings, Wavefront, optimise
from cdash_plans.frames import GreyFrame
from sim_devices import (
    AttenuatorDefects,
    DetectorDefects,
    PanelDefects,
    Pupil,
    Sample,
    SimulatedMicroscope,
)

SHAPE = (200, 240)


def quiet_rig(**changes):
    small = {"shape": SHAPE, "pattern_size": 160, "grating_period": 8}
    return SimulatedMicroscope(**{"shot_noise": False, "drift": 0, **small, **changes})


def read(detector):
    detector.trigger().wait()
    return detector.value.get()


def signal_of(rig):
    def signal(target):
        rig.slm.set(target).wait()
        return read(rig.pmt)

    return signal


def stripes(grey):
    return GreyFrame(np.broadcast_to(np.arange(SHAPE[1]) // 2 % 2 * grey, SHAPE))


def transmission(rig, frame):
    rig.slm.set(frame).wait()
    return read(rig.photodiode) / 20


def test_a_quiet_rig_is_a_function_of_frame_and_power():
    rig = quiet_rig()
    before = read(rig.pmt)
    assert before == pytest.approx(1000, rel=0.03)
    signal_of(rig)(stripes(90))
    assert signal_of(rig)(Wavefront.uniform()) == before
    rig.laser.set(10).wait()
    assert read(rig.pmt) == pytest.approx(before / 4)


def test_three_photon_signal_and_dose_follow_the_cube_of_the_power():
    rig = quiet_rig(nonlinearity=3)
    before, power = read(rig.pmt), read(rig.photodiode)
    rig.laser.set(40).wait()
    assert read(rig.pmt) == pytest.approx(8 * before)
    assert rig.truth.get().dose == pytest.approx(9 * power**3)


def test_counts_are_poisson_and_follow_the_dwell():
    rig = quiet_rig(shot_noise=True, photons=4, dwell=1e-5, detectors=DetectorDefects(pmt_dark=1))
    rig.pmt.dwell.put(2e-5)
    mean = 2 * (rig.truth.get().signal + 1)
    counts = np.array([read(rig.pmt) for _ in range(600)])
    assert counts.mean() == pytest.approx(mean, abs=4 * math.sqrt(mean / 600))
    assert counts.var() == pytest.approx(mean, rel=4 * math.sqrt(2 / 600))


@pytest.mark.parametrize(("stroke", "gamma", "unmodulated"), [(0.8, 1, 0), (1.3, 1.4, 0.1)])
def test_stripes_show_the_phase_response(stroke, gamma, unmodulated):
    rig = quiet_rig(panel=PanelDefects(stroke=stroke, gamma=gamma, unmodulated=unmodulated))
    for grey in (40, 128, 255):
        phasor = np.exp(2j * np.pi * stroke * (grey / 256) ** gamma)
        expected = abs((1 - unmodulated) * (1 + phasor) / 2 + unmodulated) ** 2
        assert transmission(rig, stripes(grey)) == pytest.approx(expected, abs=1e-4)


def test_crosstalk_flattens_fine_stripes():
    rig = quiet_rig(panel=PanelDefects(crosstalk=0.8))
    kept = math.exp(-2 * (math.pi * 0.8 / 4) ** 2)
    expected = math.cos(kept * math.pi / 2) ** 2
    assert transmission(rig, stripes(128)) == pytest.approx(expected, abs=0.005)


def test_frames_appear_late():
    rig = quiet_rig(panel=PanelDefects(frame_lag=2))
    seen = [transmission(rig, stripes(grey)) for grey in (128, 0, 0, 0)]
    assert seen == pytest.approx([0.2, 0.2, 0, 1], abs=0.005)


def test_the_phase_relaxes_from_where_it_was(monkeypatch):
    clock = [time.perf_counter()]
    fake_time = type("Clock", (), {"perf_counter": staticmethod(lambda: clock[0])})
    monkeypatch.setattr("sim_devices.panel.time", fake_time)
    rig = quiet_rig(panel=PanelDefects(response_time=0.01))
    rig.slm.set(stripes(0)).wait()
    clock[0] += 1
    rig.slm.set(stripes(128)).wait()
    clock[0] += 0.01
    half_way = math.cos((1 - 1 / math.e) * math.pi / 2) ** 2
    assert read(rig.photodiode) / 20 == pytest.approx(half_way, abs=1e-4)
    assert transmission(rig, stripes(0)) == pytest.approx(half_way, abs=1e-4)
    clock[0] += 1
    assert read(rig.photodiode) == pytest.approx(20, rel=1e-4)


def test_the_pupil_stays_put_when_the_pattern_moves():
    rig = quiet_rig(pupil=Pupil(center=(90, 150), size=176))
    assert read(rig.photodiode) < 0.85 * 4
    rig.slm.reconfigure(pattern_center=(90, 150), pattern_size=176)
    assert transmission(rig, Wavefront.uniform()) == pytest.approx(0.2, rel=0.02)


def test_detector_and_attenuator_defects():
    rig = quiet_rig(
        detectors=DetectorDefects(pmt_dark=7, pmt_saturation=2000, photodiode_dark=0.3),
        attenuator=AttenuatorDefects(bend=1, leakage=0.02),
    )
    power = 1 + 49 * math.sin(0.2 * math.pi) ** 2
    assert transmission(rig, stripes(0)) * 20 == pytest.approx(power + 0.3, rel=1e-4)
    assert read(rig.pmt) == pytest.approx(2000)
    rig.laser.shutter.put(0)
    assert (read(rig.pmt), read(rig.photodiode)) == pytest.approx((7, 0.3), rel=1e-4)
    assert rig.truth.get().peak_pupil_power == pytest.approx(power, rel=1e-4)


def test_a_photodiode_drifts_and_then_sticks():
    rig = quiet_rig(detectors=DetectorDefects(photodiode_gain=0.5, photodiode_sticks=101))
    powers = [read(rig.photodiode) for _ in range(101)]
    assert powers[100] == pytest.approx(0.9 * powers[0])
    rig.laser.shutter.put(0)
    assert read(rig.photodiode) == powers[100]


def test_a_shutter_that_sticks_and_a_pmt_that_clips():
    rig = quiet_rig(
        attenuator=AttenuatorDefects(shutter_sticks=True), detectors=DetectorDefects(pmt_clip=600)
    )
    rig.laser.shutter.put(0)
    assert read(rig.pmt) == 600
    rig.laser.setpoint.set(10).wait()
    assert read(rig.pmt) == pytest.approx(250, rel=0.03)


def test_one_frame_is_blank():
    rig = quiet_rig(panel=PanelDefects(blank_frame=2))
    seen = [transmission(rig, Wavefront.uniform()) for _ in range(3)]
    assert seen == pytest.approx([0.2, 1, 0.2], abs=0.005)


def test_a_perfect_focus_bleaches_at_the_stated_rate():
    rig = quiet_rig(aberration=0, sample=Sample("bead", bead_diameter=0.1, bleaching=0.01))
    counts = [read(rig.pmt) for _ in range(51)]
    assert counts[50] / counts[0] == pytest.approx(0.99**50, rel=0.02)
    assert rig.truth.get().bleached == pytest.approx(1 - 0.99**51, rel=0.03)


def test_a_correction_holds_only_nearby_and_only_for_a_while():
    rig = quiet_rig(aberration=1.5, sample=Sample(persistence=1e7))
    signal = signal_of(rig)
    peak = signal(optimise(signal, Settings(num_modes=60, num_iterations=2)))
    assert rig.truth.get().strehl > 0.7
    rig.galvo_x.set(2).wait()
    assert read(rig.pmt) > 0.85 * peak
    rig.galvo_x.set(40).wait()
    assert read(rig.pmt) < 0.3 * peak
    rig.galvo_x.set(0).wait()
    assert read(rig.pmt) == pytest.approx(peak, rel=0.02)
    rig.wait(1e7)
    assert read(rig.pmt) < 0.3 * peak


def test_a_scan_finds_a_bead_where_it_is():
    rig = quiet_rig(aberration=0, sample="beads")
    y, x = rig.specimen.beads[np.hypot(*(rig.specimen.beads - (12, -6)).T).argmin()]
    events = []
    scan = bp.grid_scan(
        [rig.pmt, rig.truth], rig.galvo_y, y - 1, y + 1, 5, rig.galvo_x, x - 1, x + 1, 5
    )
    RunEngine()(scan, {"event": lambda _, event: events.append(event["data"])})
    image = np.reshape([event["pmt"] for event in events], (5, 5))
    assert image[2, 2] == pytest.approx(1000, rel=0.05)
    assert image[::4, ::4].max() < 400
    assert events[0]["truth_strehl"] == pytest.approx(1, abs=0.01)
    with pytest.raises(LimitError, match="galvo_x"):
        rig.galvo_x.set(61)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: quiet_rig(sample="cells"), "cells"),
        (lambda: quiet_rig(pupil=Pupil(center=(10, 10))), "does not fit"),
        (lambda: PanelDefects(frame_lag=-1), "frame_lag"),
        (lambda: Sample("beads", bead_spacing=1), "bead_spacing"),
    ],
)
def test_bad_arguments_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
