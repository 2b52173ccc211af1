import numpy as np
import pytest

from sim_devices import DetectorDefects, Physiology, SimulatedMicroscope
from sim_devices.physiology import LivingSample

SMALL = {"shape": (120, 144), "pattern_size": 96, "grating_period": 8, "drift": 0}


def reads(count, **options):
    rig = SimulatedMicroscope(shot_noise=False, **SMALL, **options)
    return np.array([rig.pmt._read() for _ in range(count)]), rig


def test_the_pulse_has_its_swing_and_rate():
    signal, rig = reads(250, physiology=Physiology(pulse=0.3))
    swing = np.abs(np.fft.rfft(signal / rig.truth.get().signal - 1)) / 125
    assert (swing.argmax(), swing.max()) == (10, pytest.approx(0.3))


def test_a_transient_rises_to_nearly_its_height_and_decays_in_its_time():
    life = LivingSample(Physiology(calcium=2, calcium_rate=0.05), np.random.default_rng(0))
    rise = np.array([life.advance() or life.brightness - 1 for _ in range(40_000)])
    peak = np.flatnonzero(np.diff(rise) < 0)[0]
    assert 1.6 < rise[peak] <= rise.max() <= 2
    assert rise[peak + 150] / rise[peak + 50] == pytest.approx(np.exp(-1), rel=0.02)


def test_motion_is_that_of_an_awake_mouse():
    moved = []
    for seed in range(1500):
        life = LivingSample(Physiology(motion=0.8), np.random.default_rng(seed))
        for _ in range(15):
            life.advance(50)
        moved.append(np.hypot(*life.shift))
    assert np.quantile(moved, [0.5, 0.95]) == pytest.approx([0.8, 3], rel=0.1)


def test_motion_takes_a_bead_out_of_the_focus():
    signal, _ = reads(500, sample="bead", aberration=0, physiology=Physiology(motion=20))
    assert signal.min() < 0.1 * signal[0]


def test_the_amplifier_inverts_drifts_and_spikes():
    defects = DetectorDefects(pmt_offset=5000, pmt_polarity=-1, offset_drift=20, spike_rate=0.05)
    values, rig = reads(1000, detectors=defects)
    wild = values < -9e5
    assert wild.mean() == pytest.approx(0.05, abs=0.02)
    drift = values[~wild] - (5000 - rig.truth.get().signal)
    assert np.diff(drift).std() == pytest.approx(20 * (2 / 2000) ** 0.5, rel=0.15)
    assert np.abs(drift).max() < 60
