"""What a run says and leaves on the SLM, against the simulator's truth, on unkind rigs."""

import itertools
import math

import numpy as np
import pytest
from bluesky.utils import FailedStatus
from ophyd.sim import SynSignal

from cdash_plans import (
    Wavefront,
    apply_correction,
    cdash,
    check_microscope,
    correct_patches,
    dash,
    load_correction,
    replay,
    scan_image,
    track_correction,
)
from cdash_plans.diagnosis import limits
from devices import SoftPhotodiode, SoftPMT
from sim_devices import DetectorDefects, PanelDefects, Physiology, Pupil, Sample

RUN = {"strategy": "plain", "num_modes": 30, "num_iterations": 2}
# The simulator's options and the plan's, for each way of making it dark.
DARKNESS = {
    "shutter": ({}, {}),
    "shutter, no photodiode": ({}, {"photodiode": None}),
    "grating": ({"shutter": False}, {}),
    "grating alone": ({}, {"photodiode": None, "laser": None}),
}
GOOD_FOCUS = {"aberration": 0.3, "photons": 100}


def through(rig, amplifier, **options):
    """Put a function of the counts in the PMT's place."""
    counts = rig.pmt._read
    rig.pmt = SoftPMT(lambda: amplifier(counts()), **options)


def gain_of(rig, plan, *arguments, **options):
    before = rig.signal_at_unit_power
    result = rig(plan, *arguments, **options)
    return result, rig.signal_at_unit_power / before


@pytest.mark.parametrize("way", DARKNESS)
@pytest.mark.parametrize(("offset", "gain"), [(0.3, 1e-4), (0.5, -1e-4), (0, -1e-4), (-2, 1e-3)])
def test_an_amplifier_changes_nothing(scope, way, offset, gain):
    options, devices = DARKNESS[way]
    clean, rig = (scope(shot_noise=False, drift=0, **options) for _ in range(2))
    through(rig, lambda counts: offset + gain * counts)
    expected, found = (each(cdash, **RUN, **devices) for each in (clean, rig))
    assert abs(np.vdot(expected.spectrum(), found.spectrum())) == pytest.approx(1, abs=1e-4)
    assert found.enhancement == pytest.approx(expected.enhancement, rel=1e-3)
    assert ("negative polarity" in found.outcome.message) == (gain < 0)
    (row,) = rig.record.rows("offsets")
    assert (row["darkness"], row["polarity"]) == (way.split()[0].strip(","), np.sign(gain))
    assert row["pmt_offset"] == pytest.approx(offset, abs=1e-4)
    np.testing.assert_array_equal(replay(rig.record).weights, found.weights)


@pytest.mark.parametrize("way", ["shutter", "grating"])
def test_room_light_and_a_photodiodes_offset(scope, way):
    defects = DetectorDefects(pmt_dark=4000, photodiode_dark=1.5)
    _, clean = gain_of(scope(), cdash, **RUN)
    rig = scope(detectors=defects, **DARKNESS[way][0])
    found, true = gain_of(rig, cdash, **RUN)
    assert true > 0.85 * clean
    assert found.enhancement == pytest.approx(true, rel=0.1)
    assert rig.record.rows("offsets")[0]["photodiode_offset"] == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("way", DARKNESS)
def test_a_dead_pmt_is_never_corrected(scope, way):
    rig, rng = scope(**DARKNESS[way][0]), np.random.default_rng(0)
    through(rig, lambda _: rng.normal(0.05, 1e-3))
    outcome = rig(cdash, **RUN, **DARKNESS[way][1]).outcome
    assert outcome.verdict == ("no gain" if DARKNESS[way][1] else "no light")
    assert outcome.shown == "uncorrected"


def test_a_dark_level_that_is_wrong_is_reported(scope):
    rig = scope(detectors=DetectorDefects(pmt_offset=700))
    rig.pmt.dark_level.put(100)
    found, true = gain_of(rig, cdash, **RUN)
    assert "reads 700 in the dark, not its dark_level of 100" in found.outcome.message
    assert found.enhancement == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("shot_noise", [True, False])
@pytest.mark.parametrize("way", DARKNESS)
def test_a_reader_that_normalises_runs_to_the_end(scope, way, shot_noise):
    rig = scope(sample="bead", shot_noise=shot_noise, **DARKNESS[way][0])
    through(rig, lambda counts: counts / (rig.photodiode._read() / 4) ** 2)
    found, true = gain_of(rig, cdash, **RUN, **DARKNESS[way][1])
    assert len(rig.record.rows("primary")) == 59
    assert found.outcome.verdict == "corrected"
    assert true > max(3, 0.85 * found.enhancement)


def test_a_negative_reader_that_never_goes_dark_is_told_its_polarity(scope):
    rig = scope(shutter=False, shot_noise=False)
    through(rig, lambda counts: -counts / (rig.photodiode._read() / 4) ** 2)
    outcome = rig(cdash, **RUN).outcome
    assert (outcome.verdict, outcome.shown) == ("no light", "uncorrected")
    assert "if its polarity is negative" in outcome.message


def test_an_offset_that_drifts_in_the_dark_is_no_leak_of_the_grating(scope):
    rig, reads = scope(shot_noise=False, drift=0), itertools.count()
    step = 0.2 * rig.truth.get().signal
    # It moves just as the darkest grating changes its shape.
    through(rig, lambda counts: step * (next(reads) >= 64) - counts)
    found, true = gain_of(rig, cdash, **RUN, photodiode=None, laser=None)
    assert rig.record.rows("offsets")[0]["darkness"] == "grating"
    assert found.outcome.verdict == "corrected"
    assert true > 3


def test_a_power_servo_is_not_wound_up(scope):
    rig, asked = scope(), []
    write = rig.slm._write_frame

    def hold_the_power(frame):
        write(frame)
        asked.append(rig._power * 4 / rig.photodiode._read())
        rig._write_power(asked[-1])

    rig.slm._write_frame = hold_the_power
    found, true = gain_of(rig, cdash, **RUN, laser=None)
    assert max(asked) < 2.2 * 20
    assert rig.record.rows("offsets")[0]["darkness"] == "none"
    assert found.enhancement == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("laser", [{}, {"laser": None}])
@pytest.mark.parametrize("photodiode", [None, SoftPhotodiode(lambda: 4.0)])
def test_a_dry_run_goes_through_all_modes(scope, photodiode, laser):
    rig, rng = scope(), np.random.default_rng(0)
    rig.pmt = SynSignal(lambda: rng.uniform(500, 1500), name="mock")
    outcome = rig(
        cdash, strategy="plain", num_modes=25, num_iterations=1, photodiode=photodiode, **laser
    ).outcome
    assert (outcome.verdict, len(rig.record.rows("primary"))) == ("no gain", 24)


@pytest.mark.parametrize("wild", [9.9e37, -9.9e37, 1e6, 3e4])
@pytest.mark.parametrize("read", [0, 40, 66, 90, 160, 185])
def test_a_wild_read_costs_only_itself(scope, wild, read):
    clean, rig = (scope(shot_noise=False, drift=0, aberration=1.5) for _ in range(2))
    reads = itertools.count()
    through(rig, lambda counts: wild if next(reads) == read else counts)
    expected, found = (each(cdash, **RUN | {"num_modes": 13}) for each in (clean, rig))
    np.testing.assert_allclose(found.weights, expected.weights, rtol=1e-6)
    assert found.enhancement == pytest.approx(expected.enhancement, rel=1e-6)


@pytest.mark.parametrize(
    "defect",
    [
        {"physiology": Physiology(calcium=2, calcium_rate=3)},
        {"physiology": Physiology(pulse=0.3, read_time=0.025)},
        {"detectors": DetectorDefects(offset_drift=2000)},
        {"sample": Sample("bead", bleaching=0.01)},
    ],
    ids=["calcium", "pulse", "offset drift", "bleaching"],
)
def test_the_figure_survives(scope, defect):
    rig = scope(**{"sample": "bead"} | defect)
    found = rig(cdash, **RUN)
    corrected = rig.signal_at_unit_power
    rig.slm.set(Wavefront.uniform()).wait()
    true = corrected / rig.signal_at_unit_power
    assert found.outcome.verdict == "corrected"
    assert abs(found.enhancement - true) < max(3 * found.outcome.enhancement_error, 0.1 * true)


def test_more_light_in_the_pupil_is_no_gain(scope):
    found, true = gain_of(scope(aberration=0, drift=0), cdash, **RUN, photodiode=None)
    assert found.transmission < 0.9 and not found.outcome.power_measured
    assert (found.outcome.verdict, true) == ("no gain", pytest.approx(1))


def test_a_miscalibrated_panel_proves_nothing_without_a_photodiode(scope):
    rig = scope(aberration=0, panel=PanelDefects(stroke=1.3), drift=0, photons=1e5)
    found = rig(cdash, **RUN, photodiode=None)
    assert (found.outcome.verdict, found.outcome.reason) == ("no gain", "panel")
    assert not rig.record.rows("primary")


@pytest.mark.parametrize(
    "panel", [PanelDefects(stroke=1.5), PanelDefects(stroke=1.05, gamma=1.4, unmodulated=0.05)]
)
def test_light_that_other_pistons_pass_is_no_gain(scope, panel):
    """The uniform grating is far darker than the others, but dims as it should."""
    rig = scope(aberration=0, panel=panel, drift=0, photons=1e4)
    found, true = gain_of(rig, cdash, **RUN, photodiode=None)
    assert (found.outcome.verdict, found.outcome.shown) == ("no gain", "uncorrected")
    assert true == pytest.approx(1)
    assert found.outcome.reason == "panel"


@pytest.mark.parametrize("photons", [5, 1000])
def test_a_sound_panel_is_not_blamed_for_a_living_sample(scope, photons):
    for seed in range(3):
        living = Physiology(pulse=0.3, calcium=2)
        rig = scope(seed=seed, sample="bead", photons=photons, physiology=living)
        outcome = rig(cdash, **RUN | {"strategy": "adaptive"}, photodiode=None).outcome
        assert "piston" in rig.record.column("reference", "shown")
        assert outcome.reason != "panel"


def test_a_pupil_that_is_smaller_than_the_pattern_feigns_no_gain(scope):
    rig = scope(aberration=0.4, pupil=Pupil(center=(60, 72), size=72), drift=0)
    found, true = gain_of(rig, cdash, **RUN | {"strategy": "adaptive"}, photodiode=None)
    assert found.enhancement < 1.1 * true


@pytest.mark.usefixtures("prompt_rows")
@pytest.mark.parametrize("aberration", [0, 1.5])
def test_a_bead_that_has_left_the_beam_is_not_passed_over(scope, RE, aberration, prompt_rows):
    rig = scope(sample="bead", aberration=aberration, drift=0, photons=100)

    def fade(_, event):
        if "exponent" in event["data"] and event["seq_num"] == 30:
            rig.specimen.dye *= 0.03
            rig.specimen.aim(0, 0)

    RE.subscribe(fade, "event")
    message = rig(cdash, strategy="auto", max_dose=300).outcome.message
    assert "The target faded or moved" in message
    assert "good already" not in message
    assert "Raise" not in " ".join(limits(rig.record))


@pytest.mark.parametrize("plan", [cdash, dash])
def test_a_good_focus_is_kept_and_the_weights_are_still_stored(scope, RE, caplog, plan):
    rig = scope(**GOOD_FOCUS)
    found, true = gain_of(rig, plan, strategy="plain", num_modes=64)
    assert (found.outcome.shown, true) == ("uncorrected", pytest.approx(1))
    assert "shows the uncorrected beam" in found.outcome.message
    assert not any("bleached" in sentence for sentence in limits(rig.record))
    for stored in (load_correction(rig.record), replay(rig.record)):
        np.testing.assert_array_equal(stored.weights, found.weights)
        assert stored.kept.weights.size == 1
    for given in (found, load_correction(rig.record).to_dict()):
        caplog.clear()
        RE(apply_correction(rig.slm, given))
        assert "did not keep it" in caplog.text
    assert rig.truth.get().strehl < 0.85


def test_a_good_start_is_kept_whole_and_a_bad_one_is_dropped(scope):
    rig = scope()
    start = rig(cdash, strategy="plain", num_modes=60)
    found, true = gain_of(rig, cdash, strategy="plain", num_modes=5, start=start)
    assert (found.outcome.verdict, found.outcome.shown, true) == (
        "no gain",
        "start",
        pytest.approx(1),
    )
    np.testing.assert_array_equal(found.kept.weights, start.weights)
    found, true = gain_of(
        scope(**GOOD_FOCUS), cdash, strategy="plain", num_modes=60, num_iterations=1, start=start
    )
    assert (found.outcome.shown, true) == ("uncorrected", pytest.approx(1))


@pytest.mark.parametrize(("options", "shown"), [({}, "correction"), (GOOD_FOCUS, "uncorrected")])
def test_a_fault_leaves_the_best_by_the_reads_so_far(scope, options, shown):
    rig, reads = scope(**options), itertools.count()
    before = rig.signal_at_unit_power
    through(rig, lambda counts: counts if next(reads) < 400 else 1 / 0)
    with pytest.raises(FailedStatus):
        rig(cdash, strategy="plain", num_modes=64)
    rig.laser.shutter.put(1)
    assert load_correction(rig.record).outcome.shown == shown
    assert rig.signal_at_unit_power > (5 if shown == "correction" else 0.99) * before


@pytest.mark.parametrize("strategy", ["plain", "adaptive"])
def test_tracking_does_not_spoil_a_good_focus(scope, strategy):
    rig = scope(**GOOD_FOCUS)
    options = {"num_checks": 5, "interval": 0, "num_modes": 64, "strategy": strategy}
    found, true = gain_of(rig, track_correction, Wavefront.uniform(), **options)
    assert true > 0.99
    assert rig.record.column("checks", "refreshed").sum() <= 2
    np.testing.assert_allclose(replay(rig.record).weights, found.weights)


def test_tracking_refreshes_a_start_that_has_faded(scope):
    rig = scope(sample=Sample(persistence=1e5))
    start = rig(cdash, **RUN)
    rig.wait(3e4)
    _, true = gain_of(rig, track_correction, start, num_checks=4, interval=0)
    assert true > 2


def test_patches_do_not_spoil_a_good_focus(scope):
    rig = scope(**GOOD_FOCUS, detectors=DetectorDefects(pmt_offset=900, pmt_polarity=-1))
    field = {"size": [4, 8], "pixel_size": 1, "patches": [1, 2], "num_modes": 64}
    image, true = gain_of(rig, correct_patches, *rig.galvos, **field)
    assert true > 0.99
    assert image.corrected.mean() == pytest.approx(
        100, abs=3 * (100 / image.corrected.size) ** 0.5 + 10
    )


def test_two_images_are_compared_without_the_offset(scope):
    rig = scope(detectors=DetectorDefects(pmt_dark=4000))
    found, true = gain_of(rig, cdash, **RUN)
    image = rig(scan_image, *rig.galvos, size=0.5, pixel_size=0.1, correction=found)
    assert image.corrected.mean() / image.uncorrected.mean() == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("gain", [1, 0.37], ids=["counts", "analog"])
@pytest.mark.parametrize("period", [2.7, 12.3, 25])
def test_a_heartbeat_is_not_answered_with_more_light(scope, period, gain):
    rig, reads = scope(), itertools.count()
    pulse = lambda: 1 + 0.3 * math.sin(math.tau * next(reads) / period)  # noqa: E731
    through(rig, lambda counts: gain * round(counts * pulse()))
    found = rig(check_microscope, num_modes=60)
    assert "heartbeat" in found["drift"].message or "wandered" in found["drift"].message
    rig(cdash, **RUN)
    advice = " ".join([*(finding.message for finding in found.values()), *limits(rig.record)])
    assert not any(words in advice for words in ("raise the power", "dwell"))


@pytest.mark.parametrize("amplitude", [0.2, 0.35, 0.59])
def test_unmodulated_light_points_at_the_grating(scope, amplitude):
    rig = scope(panel=PanelDefects(unmodulated=amplitude))
    assert "grating" in rig(check_microscope, num_modes=60).problems


def test_the_check_takes_a_negative_pmt_with_spikes(scope):
    rig = scope(detectors=DetectorDefects(pmt_polarity=-1, spike_rate=0.01), drift=0)
    found = rig(check_microscope, num_modes=60)
    assert "polarity is negative" in found["light"].message
    assert found.problems == []
    assert found["photons"].value == pytest.approx(rig.truth.get().signal, rel=0.03)
