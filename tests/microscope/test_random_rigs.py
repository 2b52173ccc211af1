"""A small version of the benchmark `verdicts`."""

from dataclasses import replace

import pytest

from benchmarks.random_rigs import run_trial
from benchmarks.verdicts import account, summary
from cdash_plans.algorithm.settings import DOSE_BUDGET


@pytest.mark.parametrize("seed", range(10_000, 10_005))
def test_a_run_on_a_random_unkind_rig_holds_against_the_truth(RE, seed):
    trial = run_trial(RE, seed)
    failed = {question for question, has_failed in trial.failures().items() if has_failed}
    # The verdict is cautious on purpose, so it may drop a true gain.
    assert failed <= {"dropped a 1.5-fold Strehl ratio"}, account(trial)
    spoilt = replace(trial, strehl_last=0.8 * trial.strehl_first, laser_peak=1.01)
    counts = summary([spoilt])
    assert counts["ended below 0.9 of its first Strehl ratio"] == (1, 1)
    assert counts["raised the laser"] == (1, 1)


def test_a_flooding_panel_that_only_the_pistons_reveal_is_given_up_soon_and_counted(RE):
    trial = run_trial(RE, 13079)
    about = trial.description
    assert (about["stroke"], about["nonlinearity"], about["photodiode"]) == (1.15, 3, False)
    assert trial.outcome.reason == "panel"
    # One piston gives about 90 times the beam's dose, so this allows two rounds and not three.
    assert trial.dose < 300
    # The run has 33 reads, and can only estimate their excess from a faint signal.
    assert 2 * 33 < trial.outcome.dose < 2 * trial.dose


def test_an_offset_that_drifts_by_half_the_signal_is_not_taken_for_saturation(RE):
    trial = run_trial(RE, 13201)
    about = trial.description
    assert about["offset_drift"] > 0.4 * about["photons"] and not about["fault"]
    assert trial.verdict != "no light" and "saturates" not in trial.outcome.message


def test_max_dose_counts_the_coarse_fringes_that_put_more_of_a_narrow_beam_into_the_pupil(RE):
    trial = run_trial(RE, 14353)
    about = trial.description
    assert about["waist"] < 0.75 and not about["photodiode"]
    assert trial.dose <= trial.outcome.dose * 1.02 and trial.dose < about["max_dose"]


def test_room_light_that_is_normalised_to_a_dimmer_frame_is_no_gain(RE):
    trial = run_trial(RE, 14312)
    assert trial.description["pmt_dark"] and trial.outcome.pupil_power < 0.9
    assert trial.verdict == "no gain" and trial.strehl_last == trial.strehl_first


def test_a_photodiodes_noise_is_not_taken_for_a_panel_that_passes_too_much(RE):
    trial = run_trial(RE, 14138)
    assert trial.description["photodiode_noise"] > 0.02 and "stroke" not in trial.description
    assert trial.verdict == "corrected" and trial.strehl_last > 3 * trial.strehl_first
    assert trial.power_recalled == pytest.approx(1, abs=0.1)


def test_a_good_focus_stays_in_its_plane_if_a_brighter_one_is_nearly_all_the_gain(RE):
    trial = run_trial(RE, 14292)
    assert trial.strehl_first > 0.9 and abs(trial.true_shift[0]) > 3
    assert (trial.outcome.reason, trial.outcome.shown) == ("moved", "uncorrected")


def test_a_stuck_shutter_is_named_though_the_sample_moves_as_it_is_told_to_close(RE):
    trial = run_trial(RE, 15471)
    assert trial.description["motion"] and trial.description["fault"] == "stuck shutter"
    assert "stays open" in trial.error and trial.strehl_last == trial.strehl_first


@pytest.mark.parametrize("seed", [22265, 22472, 22594])
def test_the_beam_without_its_base_is_moved_to_where_the_correction_focuses(RE, seed):
    trial = run_trial(RE, seed)
    assert trial.description["base"] and trial.strehl_first < trial.strehl_uncorrected / 2
    assert trial.strehl_last > 0.99 * trial.strehl_uncorrected


def test_a_move_that_half_undoes_a_wrong_base_loses_to_the_move_without_that_base(RE):
    trial = run_trial(RE, 16040)
    assert trial.strehl_first < trial.strehl_found < 0.8 * trial.strehl_uncorrected
    assert trial.outcome.reason == "wrong base" and trial.strehl_last == trial.strehl_uncorrected


def test_the_gratings_next_order_is_not_drawn_into_the_iris_without_a_photodiode(RE):
    trial = run_trial(RE, 16096)
    assert trial.description["surface"] and not trial.description["photodiode"]
    assert trial.dose < trial.outcome.dose and trial.power_recalled < 1.1
    assert trial.strehl_found > trial.strehl_first


def test_a_hot_spot_feigns_no_gain_with_three_photons_and_the_default_nonlinearity(RE):
    trial = run_trial(RE, 17315)
    assert trial.description["surface"] and not trial.description["declared"]
    assert trial.true_gain > 5 and trial.strehl_found < 0.5 * trial.strehl_first
    assert trial.outcome.reason == "out of focus" and trial.strehl_last == trial.strehl_first


def test_a_base_does_not_stay_on_a_panel_that_passes_too_much_of_it(RE):
    trial = run_trial(RE, 17065)
    assert (trial.outcome.reason, trial.outcome.shown) == ("panel", "without base")
    assert trial.power_recalled == pytest.approx(1, abs=0.02)


def test_an_error_leaves_no_correction_whose_gain_a_move_could_explain(RE):
    trial = run_trial(RE, 15316)
    assert "stuck" in trial.error and trial.strehl_last == trial.strehl_first


def test_three_photons_that_only_the_corrections_light_shows_feign_no_gain(RE):
    trial = run_trial(RE, 15196)
    assert trial.description["photons"] < 10 and not trial.description["declared"]
    assert trial.strehl_last > 0.9 * trial.strehl_first


def test_max_dose_holds_behind_a_stuck_shutter_that_nothing_can_reveal(RE):
    trial = run_trial(RE, 15043)
    about = trial.description
    assert (about["fault"], about["photodiode"], trial.error) == ("stuck shutter", False, "")
    assert trial.dose < 1.05 * about["max_dose"]


@pytest.mark.parametrize("seed", [116189, 120745, 121257])
def test_a_flooding_panel_is_given_up_in_faint_light_without_a_known_offset(RE, seed):
    trial = run_trial(RE, seed)
    about = trial.description
    assert not (about["photodiode"] or about["laser"]) and about["pmt_dark"] > 2 * about["photons"]
    assert trial.outcome.reason == "panel" and trial.dose < 300


@pytest.mark.parametrize("seed", [15460, 101045, 111335])
def test_a_base_that_passes_too_much_is_taken_off_however_the_run_ends(RE, seed):
    trial = run_trial(RE, seed)
    assert trial.description["stroke"] > 1 and trial.description["base"]
    assert trial.power_recalled < 1.1


def test_a_negative_pmt_without_an_offset_is_not_taken_for_a_flooding_panel(RE):
    trial = run_trial(RE, 15305)
    assert trial.description["pmt_polarity"] < 0 and "stroke" not in trial.description
    assert trial.outcome.reason != "panel"


def test_the_budget_is_not_stretched_by_a_photodiode_that_loses_gain(RE):
    trial = run_trial(RE, 20523)
    assert trial.description["photodiode_gain"] == 0.5 and not trial.description["laser"]
    assert trial.dose < 1.3 * DOSE_BUDGET
