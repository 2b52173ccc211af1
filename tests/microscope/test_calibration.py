"""Each defect is hidden in the simulator, and found from the detectors alone."""

import itertools
import json
import threading
import time

import numpy as np
import pytest
from bluesky.utils import FailedStatus, RunEngineInterrupted
from interrupting import run_interrupted
from ophyd import Signal

from cdash_plans import CalibrationError, Wavefront, apply_calibration, calibrate, cdash
from cdash_plans.calibration import sweeps
from cdash_plans.calibration.pupil import fit_pupil
from cdash_plans.frames import GreyFrame
from devices import PhaseTable, SoftLaserPower, SoftPhotodiode
from devices.acquisition import Request
from sim_devices import AttenuatorDefects, DetectorDefects, PanelDefects, Pupil

QUICK = {"max_settle_time": 0.005, "num_reads": 1}
NOISY = DetectorDefects(photodiode_dark=0.2, photodiode_noise=0.005)


@pytest.mark.parametrize(
    ("panel", "order"),
    [
        (PanelDefects(stroke=0.7, gamma=0.8, crosstalk=0.5, unmodulated=0.05), 0),
        (PanelDefects(stroke=2.2, gamma=1.3), 0),
        (PanelDefects(stroke=1.2, gamma=1.2), 1),
    ],
)
def test_phase_response_is_found_within_the_power_of_the_uniform_grating(scope, panel, order):
    rig = scope(panel=panel, grating_order=order, detectors=NOISY, drift=0.002)
    limit = rig.truth.get().pupil_power
    rig(calibrate, steps=["phase"], **QUICK)
    table = rig.slm.encoding.phase_table
    assert np.std(np.interp(np.arange(256), table.grey, table.phase) - panel.phase()) < 0.1
    assert rig.truth.get().peak_pupil_power < 1.03 * limit


def test_a_falling_phase_stays_falling(scope):
    rig = scope(panel=PanelDefects(stroke=-1.1), phase_table=PhaseTable([0, 255], [0, -6.3]))
    rig(calibrate, steps=["phase"], **QUICK)
    assert rig.slm.encoding.phase_table.phase[-1] == pytest.approx(-1.1 * 2 * np.pi, abs=0.1)


def test_efficiency_is_the_closed_form_on_a_flawless_panel(scope):
    rig = scope()
    rig(calibrate, steps=["efficiency"], **QUICK)
    table = rig.slm.encoding.efficiency_table
    assert table.efficiency == pytest.approx(
        (np.sinc(table.depth) / np.sinc(table.depth / 8)) ** 2, abs=0.01
    )


def test_efficiency_table_takes_in_unmodulated_light(scope):
    rig = scope(panel=PanelDefects(unmodulated=0.15), drift=0)
    found = rig(calibrate, steps=["efficiency"], load=False, **QUICK)
    table = json.loads(found.settings["slm"]["efficiency_table"])
    depth = np.array(table["depth"])
    # Averaged over pistons, the two reflections add in power.
    power = (0.85 * np.sinc(depth) / np.sinc(depth / 8)) ** 2 + 0.15**2
    assert np.divide(table["efficiency"], table["efficiency"][0]) == pytest.approx(
        power / power[0], abs=0.01
    )
    assert rig.slm.encoding.efficiency_table is None


@pytest.mark.parametrize(("center", "size"), [((42, 100), 80), ((60, 60), 116)])
def test_pupil_is_found(scope, center, size):
    rig = scope(pupil=Pupil(center=center, size=size), detectors=NOISY, drift=0.002)
    limit = rig.truth.get().pupil_power
    rig(calibrate, steps=["pupil"], **QUICK)
    assert np.hypot(*np.subtract(rig.slm.encoding.pattern_center, center)) < 0.02 * size
    assert rig.slm.encoding.pattern_size == pytest.approx(size, rel=0.03)
    assert rig.truth.get().peak_pupil_power < 1.03 * limit


def test_a_gaussian_beam_does_not_shrink_the_pupil():
    y, x = np.mgrid[:300, :400] + 0.5 - np.array([140, 230])[:, None, None]
    light = np.exp(-2 * (y**2 + x**2) / 100**2) * (np.hypot(y, x) < 100)
    edges = np.arange(10, 300, 8), np.arange(10, 400, 8)
    shares = [light.sum(axis=1 - axis).cumsum()[edges[axis] - 1] / light.sum() for axis in (0, 1)]
    axes = np.repeat([0, 1], list(map(len, edges)))
    fit = fit_pupil(axes, np.concatenate(edges), 2 * np.concatenate(shares) - 1, period=2)
    assert (*fit.center, fit.diameter) == pytest.approx((140, 230, 200), abs=1)


def test_lag_and_settle_time_are_found(scope):
    rig = scope(panel=PanelDefects(frame_lag=2, response_time=0.03), drift=0)
    limit = rig.truth.get().pupil_power
    rig(calibrate, steps=["timing"], max_settle_time=0.4, num_reads=1)
    assert rig.slm.frame_lag.get() == 2
    # Two per cent of a step are left after ln 50 = 3.9 time constants.
    assert 2.5 < rig.slm.settle_time.get() / 0.03 < 8
    assert rig.truth.get().peak_pupil_power < 1.03 * limit


def test_a_computer_that_stalls_after_a_write_does_not_shorten_the_settle_time(scope, monkeypatch):
    rig = scope(panel=PanelDefects(response_time=0.03), drift=0)
    moves = []

    def move(device, value, move=sweeps.move):
        yield from move(device, value)
        moves.append(value)
        if len(moves) > 1:  # The first only looks for a frame lag.
            time.sleep(0.08)

    monkeypatch.setattr(sweeps, "move", move)
    rig(calibrate, steps=["timing"], max_settle_time=0.4, num_reads=1)
    assert len(moves) > 2
    assert 2.5 < rig.slm.settle_time.get() / 0.03 < 8


def test_the_slower_direction_sets_the_settle_time_however_few_its_reads(scope, monkeypatch):
    rig = scope(panel=PanelDefects(response_time=0.03), drift=0)
    moves = []

    def move(device, value, move=sweeps.move):
        moves.append(value)
        yield from move(device, value)

    def read(self, *arguments, read=sweeps.PupilPowerLimiter.read):
        # The light nears its peak twice as fast as it nears half depth.
        time.sleep(0.04 * (len(moves) == 2))
        return (yield from read(self, *arguments))

    monkeypatch.setattr(sweeps, "move", move)
    monkeypatch.setattr(sweeps.PupilPowerLimiter, "read", read)
    rig(calibrate, steps=["timing"], max_settle_time=0.4, num_reads=1)
    assert len(moves) == 3
    assert 2.5 < rig.slm.settle_time.get() / 0.03 < 8


def test_a_panel_too_slow_to_time_keeps_its_settings(scope):
    rig = scope(panel=PanelDefects(frame_lag=7), frame_lag=7, settle_time=0.001)
    with pytest.raises(CalibrationError):
        rig(calibrate, steps=["timing"], **QUICK)
    assert (rig.slm.frame_lag.get(), rig.slm.settle_time.get()) == (7, 0.001)


def test_dark_levels_are_found(scope):
    rig = scope(detectors=DetectorDefects(pmt_dark=40, photodiode_dark=-0.3, photodiode_noise=0.02))
    rig(calibrate, steps=["dark"])
    assert rig.pmt.dark_level.get() == pytest.approx(40, abs=2.5)
    assert rig.photodiode.dark_level.get() == pytest.approx(-0.3, abs=0.01)
    assert (rig.truth.get().dose, rig.laser.shutter.get()) == (0, 1)


def test_attenuator_becomes_linear_over_its_range_and_stays_so(scope):
    rig = scope(attenuator=AttenuatorDefects(bend=1, leakage=0.002), drift=0)
    limit = rig.truth.get().pupil_power
    # The second time, the measurement goes through the first table.
    for again in (False, True):
        rig.laser.set(20).wait()
        rig(calibrate, steps=["attenuator"], **QUICK)
        assert rig.truth.get().pupil_power == pytest.approx(limit, rel=1e-3)
        if not again:
            assert rig.truth.get().peak_pupil_power < 1.01 * limit
        for power in (2, 7, 33, 48):
            rig.laser.set(power).wait()
            assert rig.truth.get().pupil_power == pytest.approx(limit * power / 20, rel=0.02)


def test_calibrating_restores_the_enhancement_and_is_named_in_later_runs(scope):
    pupil = Pupil(center=(50, 92), size=88)
    defects = {"panel": PanelDefects(stroke=1.4, gamma=1.5, frame_lag=1), "pupil": pupil}
    ideal, rig = scope(pattern_center=pupil.center, pattern_size=88), scope(**defects)
    raw = scope(**defects, frame_lag=1)
    options = {"max_settle_time": 0.05, "num_reads": 1, "max_pupil_power": 5, "name": "Monday"}
    rig(calibrate, **options)
    assert [run[0][1]["calibration"] for run in rig.runs] == ["Monday"] * 6
    rig.slm.settle_time.put(0)
    for each in (ideal, rig, raw):
        each(cdash, strategy="plain", num_modes=50, num_iterations=2, photodiode=None, laser=None)
    assert rig.signal_at_unit_power > 0.9 * ideal.signal_at_unit_power
    assert raw.signal_at_unit_power < 0.7 * ideal.signal_at_unit_power
    names = json.loads(rig.record.configuration("slm")["calibration"])
    assert names["phase_table"] == names["pattern_center"] == "Monday"
    assert "settle_time" not in names


def test_laser_stays_lower_where_the_calibrated_grating_passes_more(scope):
    rig = scope(panel=PanelDefects(stroke=1.4), drift=0)
    before = rig.truth.get().pupil_power
    found = rig(calibrate, steps=["phase", "efficiency"], **QUICK)
    assert rig.laser.position == pytest.approx(before / 0.2, rel=0.05)
    assert rig.truth.get().peak_pupil_power <= 1.001 * before
    assert f"the laser went from 20 to {rig.laser.position:.3g}." in found.summary


@pytest.mark.parametrize("cause", ["leak", "limit"])
def test_a_laser_that_cannot_be_lowered_is_refused_before_any_bright_frame(scope, cause):
    rig = scope(attenuator=AttenuatorDefects(leakage=0.15 * (cause == "leak")), drift=0)
    laser = rig.laser
    if cause == "limit":
        laser = SoftLaserPower(rig.laser.setpoint.put, limits=(10, 50))
        laser.set(20).wait()
    limit = rig.truth.get().pupil_power
    with pytest.raises(CalibrationError, match="cannot be lowered enough"):
        rig(calibrate, steps=["phase"], laser=laser, **QUICK)
    assert rig.truth.get().peak_pupil_power == limit


def test_a_panel_that_does_nothing_is_refused(scope):
    rig = scope(panel=PanelDefects(stroke=0))
    for step, reason in (("phase", "no phase"), ("efficiency", "still passes"), ("pupil", "dims")):
        rig.laser.set(20).wait()
        with pytest.raises(CalibrationError, match=reason):
            rig(calibrate, steps=[step], **QUICK)
    assert rig.slm.calibration.get() == ""


@pytest.mark.parametrize("good_reads", [0, 40])
def test_a_blind_photodiode_does_not_draw_the_laser_up(scope, good_reads):
    rig, reads = scope(drift=0), itertools.count()
    blind = SoftPhotodiode(lambda: rig.truth.get().pupil_power * (next(reads) < good_reads))
    with pytest.raises(CalibrationError, match="too little light"):
        rig(calibrate, steps=["pupil"], photodiode=blind, max_pupil_power=5, **QUICK)
    assert rig.truth.get().peak_pupil_power < 5.05


@pytest.mark.parametrize("kind", ["no shutter", "any movable"])
def test_a_plain_attenuator_will_do(scope, kind):
    rig = scope(panel=PanelDefects(stroke=0.9), drift=0)
    limit = rig.truth.get().pupil_power
    if kind == "no shutter":
        laser = SoftLaserPower(rig.laser.setpoint.put, limits=(0, 50), name="power")
    else:
        laser = Signal(name="power")
        laser.subscribe(lambda value, **_: rig.laser.setpoint.put(value))
    laser.set(20).wait()
    rig(calibrate, steps=["dark", "phase"], laser=laser, **QUICK)
    assert rig.slm.encoding.phase_table.phase[-1] == pytest.approx(0.9 * 2 * np.pi, abs=0.1)
    assert rig.laser.position == 20
    assert rig.truth.get().peak_pupil_power <= limit


@pytest.mark.parametrize("fault", ["abort", "stuck panel"])
def test_a_fault_among_bright_frames_leaves_the_sample_safe(scope, RE, fault):
    rig = scope(panel=PanelDefects(frame_lag=1), drift=0)
    limit = rig.truth.get().pupil_power

    def broken(frame):
        raise OSError("unplugged")

    def on_message(message):
        value = message.args[0] if message.args else None
        if isinstance(value, Request) and isinstance(value.targets[0], GreyFrame):
            RE.msg_hook = None
            if fault == "abort":
                threading.Thread(target=RE.request_pause).start()
            else:
                rig.slm._write_frame = broken

    RE.msg_hook = on_message
    with pytest.raises(RunEngineInterrupted if fault == "abort" else FailedStatus):
        rig(calibrate, steps=["phase"], **QUICK)
    if fault == "abort":
        RE.abort()
    assert rig.truth.get().pupil_power == 0
    rig.laser.shutter.put(1)
    assert rig.truth.get().peak_pupil_power <= limit
    transmission = rig.truth.get().pupil_power / rig.laser.position
    assert transmission == pytest.approx(0.2 if fault == "abort" else 1, abs=0.01)


def test_pauses_change_nothing(scope, RE):
    calm, disturbed = scope(drift=0), scope(drift=0)
    options = {"steps": ["efficiency"], "load": False, **QUICK}
    found, count = run_interrupted(RE, disturbed.plan(calibrate, **options), seed=1, gap=0.05)
    assert count > 3
    assert found.settings == calm(calibrate, **options).settings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": ["phase", "focus"]}, "steps must be"),
        ({"steps": []}, "steps must be"),
        ({"steps": range(10**12)}, "steps must be"),
        ({"num_reads": 0}, "num_reads"),
        ({"max_pupil_power": -1}, "max_pupil_power"),
        ({"name": 3}, "name"),
        ({"photodiode": None}, "needs a photodiode"),
        ({"laser": SoftLaserPower(print, limits=(0, 1))}, "has been set"),
    ],
)
def test_bad_arguments_move_nothing(scope, options, message):
    rig = scope()
    with pytest.raises(ValueError, match=message):
        rig(calibrate, **options)
    assert (rig.runs, rig.slm.frame_count.get(), rig.laser.shutter.get()) == ([], 1, 1)


@pytest.mark.parametrize("step", ["dark", "phase"])
@pytest.mark.parametrize("detectors", [DetectorDefects(), NOISY])
def test_a_shutter_that_stays_open_is_named_and_no_dark_level_is_loaded(scope, step, detectors):
    rig = scope(detectors=detectors)
    laser = SoftLaserPower(rig.laser.setpoint.put, limits=(0, 50), write_shutter=bool)
    laser.set(20).wait()
    with pytest.raises(CalibrationError, match="shutter of laser stays open"):
        rig(calibrate, steps=[step], laser=laser, **QUICK)
    assert (rig.pmt.dark_level.get(), rig.photodiode.dark_level.get()) == (0, 0)
    assert rig.truth.get().pupil_power == 0


@pytest.mark.parametrize(
    ("step", "other"),
    [
        ("phase", {"bit_depth": 9}),
        ("efficiency", {"grating_order": 1}),
        ("pupil", {"shape": (240, 288)}),
    ],
)
def test_a_calibration_of_another_panel_is_refused(scope, RE, step, other):
    found = scope()(calibrate, steps=[step], **QUICK)
    slm = scope(**other).slm
    with pytest.raises(ValueError, match=f"measured with the {min(other)}"):
        RE(apply_calibration(json.loads(json.dumps(found.to_dict())), slm=slm))
    assert slm.calibration.get() == ""


@pytest.mark.parametrize(
    ("defects", "steps"),
    [
        ({"panel": PanelDefects(stroke=1.3, gamma=1.2)}, ["phase"]),
        ({"panel": PanelDefects(stroke=1.2)}, ["efficiency"]),
        ({"panel": PanelDefects(stroke=0.85)}, ["phase"]),
        (
            {"panel": PanelDefects(stroke=1.1, crosstalk=0.5, unmodulated=0.1)},
            ["phase", "efficiency"],
        ),
        ({"panel": PanelDefects(stroke=0.85), "grating_order": 1}, ["phase", "efficiency"]),
        ({"pupil": Pupil(center=(42, 100), size=80)}, ["pupil"]),
    ],
)
def test_loading_a_calibration_does_not_raise_the_pupil_power(scope, RE, defects, steps):
    found = scope(**defects, drift=0)(calibrate, steps=steps, max_pupil_power=5, **QUICK)
    rig = scope(**defects, drift=0)
    before = rig.truth.get().pupil_power
    RE(apply_calibration(found, slm=rig.slm, laser=rig.laser))
    rig.slm.set(Wavefront.uniform()).wait()
    after = rig.truth.get()
    assert after.peak_pupil_power < 1.05 * before
    # Only stray light, whose phase is not known, makes the plan lower the laser by far too much.
    has_stray_light = "panel" in defects and defects["panel"].crosstalk
    assert rig.laser.position == 20 or has_stray_light or after.pupil_power > 0.8 * before
