"""What spares the sample, against the simulator's ground truth."""

import time

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from interrupting import pause_when

from cdash_plans import cdash, load_correction, track_correction
from sim_devices import DetectorDefects

RUN = {"strategy": "plain", "num_modes": 50, "num_iterations": 2}


def test_max_signal_gives_the_same_correction_for_less_dose_on_a_linear_pmt(scope):
    free = scope(sample="bead")
    held = scope(sample="bead", detectors=DetectorDefects(pmt_saturation=15_000))
    plain, gentle = free(cdash, **RUN), held(cdash, **RUN, max_signal=3000)
    assert free.record.column("phase_steps", "pmt").max() > 15_000
    assert held.record.column("phase_steps", "pmt").max() < 5000
    assert abs(np.vdot(plain.spectrum(), gentle.spectrum())) > 0.95
    assert held.signal_at_unit_power == pytest.approx(free.signal_at_unit_power, rel=0.1)
    assert gentle.enhancement == pytest.approx(plain.enhancement, rel=0.2)
    assert held.truth.get().dose < 0.5 * free.truth.get().dose


@pytest.mark.parametrize("max_signal", [None, 2000])
def test_max_dose_holds_in_truth(scope, max_signal):
    rig = scope(drift=0)
    one_read = rig.truth.get().pupil_power ** 2
    rig(
        cdash, strategy="plain", num_modes=50, num_iterations=9, max_dose=150, max_signal=max_signal
    )
    assert 110 < rig.truth.get().dose / one_read <= 150


@pytest.mark.parametrize("missing", [["photodiode"], ["photodiode", "laser"]])
def test_max_dose_counts_the_light_that_shaping_moves_into_the_pupil(scope, missing):
    rig, devices = scope(drift=0), dict.fromkeys(missing)
    one_read = rig.truth.get().pupil_power ** 2
    start = rig(cdash, strategy="plain", num_modes=50, num_iterations=9, max_dose=500, **devices)
    assert rig.truth.get().pupil_power ** 2 < 1.05 * one_read
    # The count allows for a narrow beam, which this rig does not have.
    assert 250 < (first := rig.truth.get().dose / one_read) <= 500
    rig(track_correction, start, interval=0, max_dose=1000, **devices)
    assert 300 < rig.truth.get().dose / one_read - first <= 1000


def test_max_time_ends_the_run(scope):
    rig = scope(dwell=0.002)
    found = rig(cdash, strategy="plain", num_modes=50, num_iterations=100, max_time=0.3)
    elapsed = rig.record.column("primary", "elapsed")
    assert "max_time" in found.outcome.message
    assert np.all(elapsed[:-1] < 0.3)


def test_min_gain_stops_once_the_signal_has_levelled_off(scope):
    rig = scope()
    early = rig(cdash, strategy="plain", num_modes=30, num_iterations=20, min_gain=0.05)
    levelled = rig.signal_at_unit_power
    assert rig.record.column("primary", "iteration").max() < 8
    rig(cdash, strategy="plain", num_modes=30, num_iterations=4, start=early)
    assert levelled > 0.9 * rig.signal_at_unit_power


def test_a_stored_correction_is_a_head_start_nearby(scope):
    first, warm, cold = scope(), scope(), scope()
    first(cdash, **RUN)
    for rig, start in ((warm, load_correction(first.record)), (cold, None)):
        rig.galvo_x.set(4).wait()
        rig(cdash, strategy="plain", num_modes=50, num_iterations=1, start=start)
    assert warm.signal_at_unit_power > 1.3 * cold.signal_at_unit_power


def test_the_sample_is_dark_during_a_pause(scope, RE):
    rig = scope()
    reads = rig.pmt._read

    def pause_in_the_middle():
        if rig.slm.frame_count.get() == 40:
            RE.request_pause(defer=True)
            time.sleep(0.01)
        return reads()

    rig.pmt._read = pause_in_the_middle
    with pytest.raises(RunEngineInterrupted):
        rig(cdash, strategy="plain", num_modes=20, num_iterations=1)
    assert rig.truth.get().pupil_power == 0
    outcome = RE.resume().plan_result.outcome
    assert outcome.shown == "correction" and outcome.enhancement > 2
    assert rig.truth.get().pupil_power > 0


def test_steering_does_not_lower_the_power_that_a_run_ends_at(scope, RE):
    capped, paused = scope(), scope()
    capped(cdash, strategy="auto", max_dose=300, max_signal=3000)
    assert 0.7 * 3000 < capped.truth.get().signal < 3000

    pause_when(RE, lambda _: paused.slm.frame_count.get() > 150)
    with pytest.raises(RunEngineInterrupted):
        paused(cdash, strategy="auto", max_dose=200)
    paused.laser.set(10).wait()
    RE.resume()
    assert paused.laser.position == 10
