"""The check before a run, and the limits of a stored one."""

import math

import numpy as np
import pytest

from cdash_plans import Checkup, Zernike, cdash, check_microscope, load_checkup
from cdash_plans.diagnosis import limits
from cdash_plans.diagnosis.evidence import Evidence
from cdash_plans.diagnosis.findings import answers
from cdash_plans.diagnosis.photons import count_photons, flicker_between
from cdash_plans.diagnosis.wording import word_answer
from sim_devices import AttenuatorDefects, DetectorDefects, PanelDefects, Physiology, Pupil, Sample
from sim_devices.optics import ScreenSystem

MODES = {"num_modes": 60}
PLAIN = {"strategy": "plain"}


def test_a_sound_rig_passes_with_its_true_figures(scope):
    rig = scope(photons=500, drift=0)
    limit = rig.truth.get().pupil_power
    found = rig(check_microscope, **MODES)
    assert {finding.verdict for finding in found.values()} == {"ok"}
    assert found["photons"].value == pytest.approx(rig.truth.get().signal, rel=0.02)
    assert found["nonlinearity"].value == pytest.approx(2, abs=0.1)
    assert found["grating"].value == pytest.approx(0.2, abs=0.01)
    assert rig.truth.get().peak_pupil_power < 1.1 * limit
    assert (rig.laser.position, found.settings) == (20, {})
    assert str(load_checkup(rig.record)) == str(found)
    assert str(Checkup.of(map(word_answer, answers(Evidence.of(rig.record))))) == str(found)
    assert max(rig.record.column("primary", "laser_power")) == 20


@pytest.mark.parametrize(
    ("defect", "topic", "words"),
    [
        ({"photons": 0, "detectors": DetectorDefects(pmt_dark=30)}, "light", "sees no light"),
        ({"detectors": DetectorDefects(pmt_dark=100)}, "dark", "dark_level is 0"),
        ({"detectors": DetectorDefects(pmt_saturation=1000)}, "saturation", "max_signal="),
        ({"nonlinearity": 3}, "nonlinearity", "nonlinearity=3.0"),
        ({"sample": Sample("bead", bleaching=0.3)}, "bleaching", "fades"),
        ({"sample": Sample("bead", persistence=2000)}, "drift", "sample moves"),
        ({"drift": 0.4}, "drift", "laser's power"),
        ({"panel": PanelDefects(frame_lag=1)}, "settling", "written again"),
    ],
)
def test_a_defect_is_named_and_nothing_else(scope, defect, topic, words):
    found = scope(**defect)(check_microscope, **MODES)
    assert found.problems == [topic]
    assert words in found[topic].message


def test_a_slow_panel_is_found(scope):
    found = scope(panel=PanelDefects(response_time=0.03))(check_microscope, **MODES, laser=None)
    assert found["settling"].verdict == "problem"


def test_few_photons_are_counted_even_on_an_analog_detector(scope):
    rig = scope(photons=12)
    counts = rig.pmt._read
    rig.pmt._read = lambda: 0.37 * counts()
    finding = rig(check_microscope, **MODES)["photons"]
    assert finding.verdict == "problem"
    assert finding.value == pytest.approx(12, rel=0.4)


def test_a_dead_panel_is_found_without_photodiode_or_laser(scope):
    rig = scope(panel=PanelDefects(stroke=0))
    found = rig(check_microscope, **MODES, photodiode=None, laser=None)
    assert found.problems == ["modulation"]
    assert found["nonlinearity"].verdict == found["grating"].verdict == "unknown"


def test_a_miscalibrated_panel_is_found_without_more_light(scope):
    rig = scope(panel=PanelDefects(stroke=1.3, gamma=1.4), drift=0, photons=1e5)
    limit = rig.truth.get().pupil_power
    assert "grating" in rig(check_microscope, **MODES).problems
    assert rig.truth.get().peak_pupil_power < 1.3 * limit


def test_a_leaky_attenuator_only_costs_the_gratings_test(scope):
    rig = scope(attenuator=AttenuatorDefects(leakage=0.2))
    found = rig(check_microscope, **MODES)
    assert (found.problems, found["grating"].verdict, rig.laser.position) == ([], "unknown", 20)


def test_an_iris_smaller_than_configured_is_measured(scope):
    rig = scope(grating_period=16)
    rig.slm.reconfigure(grating_period=8)
    # The true iris has a radius of 3 cycles, which holds 29 modes.
    assert 20 <= rig(check_microscope, num_modes=100).settings["num_modes"] <= 29


def test_the_suggested_settings_make_a_run_work(scope):
    rig = scope(sample="bead")
    rig.pmt.saturation.put(4000)
    found = rig(check_microscope)
    assert found.settings == {"max_signal": 3200}
    assert rig(cdash, **found.settings, num_iterations=1).enhancement > 5


@pytest.mark.parametrize(
    ("defect", "options", "words"),
    [
        ({"system": ScreenSystem(Zernike({5: 0.8}).phase(64))}, {}, "Nothing held"),
        ({"aberration": 0.2, "photons": 100}, {}, "measured its way to a worse focus"),
        ({"photons": 5}, {}, "too few"),
        ({"photons": 0}, {}, "no light"),
        ({}, {"num_modes": 13}, "Raise num_modes"),
        ({"grating_period": 16}, {"num_modes": 25}, "shorter grating_period"),
        ({}, {"num_modes": 13, "strategy": "adaptive"}, "Raise num_modes"),
        ({"panel": PanelDefects(frame_lag=1)}, {"max_dose": 250}, "run check_microscope"),
        ({}, {"num_modes": 13, "strategy": "auto"}, "Raise num_modes"),
        ({}, {"num_iterations": 2}, "Raise num_iterations"),
        ({}, {"max_dose": 100}, "max_dose ended"),
        ({"sample": Sample("bead", bleaching=0.05), "aberration": 1}, {}, "bleached or moved"),
        ({"sample": Sample(persistence=100)}, {}, "disagree"),
    ],
)
def test_limits_of_a_run(scope, defect, options, words):
    rig = scope(**defect)
    rig(cdash, **PLAIN | {"num_modes": 40} | options)
    assert words in " ".join(limits(rig.record))


@pytest.mark.parametrize(
    ("strategy", "read_time", "remedy"),
    [("plain", 0.049, '"auto"'), ("adaptive", 0.033, '"auto"'), ("auto", 0.049, "faster reads")],
)
def test_a_heartbeat_is_named_and_not_taken_for_too_few_photons(scope, strategy, read_time, remedy):
    rig = scope(sample="bead", photons=100, physiology=Physiology(pulse=0.3, read_time=read_time))
    rig(cdash, strategy=strategy, max_dose=500, **MODES)
    advice = limits(rig.record)
    (sentence,) = (each for each in advice if "heartbeat" in each)
    assert remedy in sentence
    assert "raise the power" not in " ".join(advice)


def test_the_check_finds_a_heartbeat_of_three_reads_and_offers_auto(scope):
    found = scope(physiology=Physiology(pulse=0.2, read_time=0.033))(check_microscope, **MODES)
    assert "default strategy" in found["drift"].message


def test_a_noisy_photodiode_is_no_heartbeat(scope):
    rig = scope(sample="bead", detectors=DetectorDefects(photodiode_noise=0.3))
    assert rig(cdash, **PLAIN, **MODES).outcome.enhancement > 10
    assert "heartbeat" not in " ".join(limits(rig.record))


@pytest.mark.parametrize("unit", [1, 37.5])
def test_flicker_is_told_from_shot_noise_in_any_unit(unit):
    rng = np.random.default_rng(0)

    def flicker(rms, count):
        bright, dim = (rng.poisson(mean * rng.normal(1, rms, count)) for mean in (1000, 20))
        return flicker_between(unit * bright, unit * dim)

    assert np.count_nonzero([flicker(0, 12) for _ in range(2000)]) <= 6
    assert flicker(0.15, 2000) == pytest.approx(0.15, rel=0.05)


@pytest.mark.parametrize(
    ("photons", "rms", "too_few"), [(20, 0, True), (20, 0.2, True), (60, 0.15, False)]
)
def test_photons_are_too_few_by_their_shot_noise_alone(photons, rms, too_few):
    rng = np.random.default_rng(0)
    bright, dim = (
        0.37 * rng.poisson(mean * rng.uniform(1 - 3**0.5 * rms, 1 + 3**0.5 * rms, 100_000))
        for mean in (photons, photons / 4)
    )
    found = count_photons([bright], bright, [dim])
    assert found.number == pytest.approx(1 / (1 / photons + rms**2), rel=0.03)
    assert found.number / found.share == pytest.approx(photons, rel=0.05)
    assert found.too_few == too_few


def test_a_dim_run_with_a_doubtful_photon_count_is_not_called_sound(scope):
    """With this seed, the reads at half the power happen to scatter little."""
    rig = scope(photons=18, seed=1)
    counts = rig.pmt._read
    rig.pmt._read = lambda: 0.37 * counts()
    rig(cdash, **PLAIN, num_modes=40)
    assert "scatters from read to read" in " ".join(limits(rig.record))


def test_darkness_and_a_noisy_offset_are_no_flicker():
    assert flicker_between([0, 0, 0], [0, 0, 0]) == flicker_between([], []) == 0
    noise = np.random.default_rng(0).normal(0, 5, (2, 40))
    assert flicker_between(3 + noise[0], 100 + noise[1]) == 0


def test_a_bleached_sample_is_not_told_to_take_more_modes(scope):
    rig = scope(sample=Sample("bead", bleaching=0.02), aberration=1.8, grating_period=4, seed=1)
    rig(cdash, **PLAIN, num_modes=60)
    assert rig.truth.get().bleached > 0.5
    (sentence,) = limits(rig.record)
    assert "bleach" in sentence


def test_a_noisy_photodiode_is_named_and_not_the_sample(scope):
    found = scope(detectors=DetectorDefects(photodiode_noise=0.3))(check_microscope, **MODES)
    assert "Dividing by the photodiode" in found["photons"].message
    assert "drift" not in found.problems


@pytest.mark.parametrize("seed", [0, 3])
def test_dim_light_on_a_background_is_given_no_wrong_order(scope, seed):
    """With these seeds, noise lifts the signal at one low power well above its error."""
    rig = scope(
        seed=seed,
        sample="beads",
        shape=(140, 160),
        pattern_size=112,
        panel=PanelDefects(stroke=1.2, gamma=1.3, frame_lag=1),
        pupil=Pupil(center=(60, 96), size=104),
        detectors=DetectorDefects(pmt_dark=40, photodiode_dark=0.1, photodiode_noise=0.005),
        attenuator=AttenuatorDefects(bend=0.6),
    )
    assert "nonlinearity" not in rig(check_microscope, num_modes=80).settings


def test_a_run_that_got_over_its_dim_start_is_not_told_to_use_more_light(scope):
    rig = scope(sample="bead", aberration=6, photons=20)
    assert rig(cdash, **PLAIN, num_modes=100).outcome.signal_after > 3000
    assert "raise the power" not in " ".join(limits(rig.record))


def test_an_inverted_pmt_has_its_offset_as_further_room(scope):
    rig = scope(sample="bead", detectors=DetectorDefects(pmt_offset=1000, pmt_polarity=-1))
    rig.pmt.saturation.put(4000)
    assert rig(check_microscope).settings["max_signal"] == 0.8 * 5000


def test_limits_of_a_run_that_saturated(scope):
    rig = scope()
    rig.pmt.saturation.put(2000)
    with pytest.raises(RuntimeError, match="saturated"):
        rig(cdash, **PLAIN, **MODES)
    assert "Set max_signal" in " ".join(limits(rig.record))


def test_a_read_without_a_number_is_never_passed_as_sound(scope):
    rig = scope()
    counts, reads = rig.pmt._read, iter(range(1000))
    rig.pmt._read = lambda: math.nan if next(reads) == 100 else counts()
    assert rig(check_microscope, **MODES, laser=None).problems == ["light"]


def test_a_photodiode_too_noisy_for_a_dimmed_beam_only_costs_the_gratings_test(scope):
    defects = DetectorDefects(photodiode_noise=0.25)
    rig = scope(detectors=defects, attenuator=AttenuatorDefects(bend=1), drift=0)
    found = rig(check_microscope, **MODES)
    assert (found["grating"].verdict, rig.laser.position) == ("unknown", 20)


@pytest.mark.parametrize("without", [{}, {"photodiode": None}])
def test_a_shutter_that_stays_open_is_the_one_finding(scope, without):
    rig = scope(attenuator=AttenuatorDefects(shutter_sticks=True), photons=100)
    found = rig(check_microscope, **MODES, **without)
    assert [(each.topic, each.reason) for each in found.values()] == [("shutter", "stays open")]
