"""The auto strategy through the real plans, holograms and devices."""

import contextlib
import json
import logging

import numpy as np
import pytest
from bench import Bench
from bluesky.utils import RunEngineInterrupted

from cdash_plans import (
    ReplayError,
    cdash,
    correct_patches,
    load_correction,
    open_store,
    replay,
    resume_correction,
    track_correction,
)
from cdash_plans.algorithm import Zernike
from cdash_plans.correction.stages import stages
from cdash_plans.diagnosis import limits
from cdash_plans.storage.record import RunRecord
from cdash_plans.views import compare, report
from sim_devices import Physiology, Sample
from sim_devices.optics import ScreenSystem

ABERRATION = {4: 0.5, 6: -0.7, 7: 0.4, 11: 0.6}


def optics(coefficients=ABERRATION):
    return ScreenSystem(Zernike(coefficients).phase(48))


def strehl(microscope):
    return microscope.truth.get().strehl


def dose(microscope, pupil_power):
    """In reads at that power."""
    return microscope.truth.get().dose / pupil_power**2


def assert_same(first, second):
    np.testing.assert_allclose(first.field(32), second.field(32), atol=1e-5)


def test_a_run_corrects_replays_from_the_catalog_and_reports(scope, RE, tmp_path, caplog):
    microscope = scope(system=optics())
    assert strehl(microscope) < 0.5
    with open_store(tmp_path) as store, caplog.at_level(logging.WARNING):
        RE.subscribe(store)
        correction = microscope(cdash, strategy="auto")
        assert_same(replay(store.catalog[-1]), correction)
    assert not caplog.records
    assert correction.outcome.verdict == "corrected"
    assert correction.outcome.stopped == "converged"
    assert strehl(microscope) > 0.88
    record = microscope.record
    assert_same(load_correction(record), correction)
    assert (names := [stage.name for stage in stages(record)]) == ["Zernike modes", "plane waves"]

    panels = {axes.get_label(): axes for axes in report(record).axes}
    assert [text.get_text() for text in panels["signal"].get_legend().texts][-2:] == names
    assert limits(record) == ["Nothing held this run back, as far as its readings show."]
    bars = {round(bar.get_center()[0]): bar.get_height() for bar in panels["zernike"].patches}
    for index, value in ABERRATION.items():
        assert bars[index] == pytest.approx(-value, abs=0.1)


def test_a_perfect_focus_is_left_alone(scope):
    microscope = scope(system=optics({}), photons=100)
    power = microscope.truth.get().pupil_power
    correction = microscope(cdash, strategy="auto")
    assert (correction.outcome.verdict, correction.outcome.shown) == ("no gain", "uncorrected")
    assert "good already" in correction.outcome.message
    assert dose(microscope, power) < 1500
    assert strehl(microscope) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("strategy", ["auto", "plain"])
def test_a_run_that_a_cap_ends_at_once_says_nothing_of_the_focus(scope, strategy):
    microscope = scope(drift=0)
    power = microscope.truth.get().pupil_power
    outcome = microscope(cdash, strategy=strategy, num_modes=40, max_dose=40).outcome
    assert (outcome.reason, outcome.ended_early) == ("too soon", "max_dose")
    assert outcome.dose == pytest.approx(dose(microscope, power), abs=1) and outcome.dose < 40


def test_a_run_of_zernike_modes_alone_is_listed_with_their_number(scope):
    microscope = scope(system=optics())
    correction = microscope(cdash, strategy="auto", max_dose=110)
    assert correction.weights.size == 1
    assert compare(microscope.record).table["modes"][0] == len(correction.base[0].coefficients) > 3


def test_a_look_beside_a_point_target_is_not_taken_for_a_dropout(RE, documents):
    bench = Bench(rms=0.5)
    RE(bench.plan(strategy="auto", num_modes=None, num_iterations=1))
    record = RunRecord(documents)
    counts, modes = (record.column("phase_steps", name) for name in ("pmt", "mode"))
    looks = np.isin(modes, (-2, -3)) & (np.cumsum(modes >= 0) > 0)
    _, side, here = np.sort(counts[looks].reshape(-1, 3)).T
    assert len(here) > 1 and np.median(side / here) < 0.01
    first_look = record.timestamps("phase_steps", "pmt")[looks][0]
    assert not (record.timestamps("controls", "pmt") > first_look).any()


def test_a_run_that_max_signal_keeps_dim_names_the_budget_that_bounds_its_reads(scope):
    microscope = scope(sample="bead")
    options = {"max_dose": 150, "max_signal": 500}
    assert microscope(cdash, strategy="auto", **options).outcome.stopped == "iterations"
    assert "Raise max_dose or num_iterations" in limits(microscope.record)[0]


def test_a_heartbeat_of_three_reads_is_taken_out_and_the_run_replays(scope):
    life = Physiology(pulse=0.2, read_time=0.033)
    microscope = scope(system=optics(), physiology=life, photons=300)
    correction = microscope(cdash, strategy="auto", max_dose=500)
    assert strehl(microscope) > 0.85
    assert correction.outcome.verdict == "corrected"
    # A measurement takes three more reads while the pulse is taken out.
    assert np.median(np.bincount(microscope.record.column("phase_steps", "measurement"))) > 4
    assert_same(replay(microscope.record), correction)


def test_the_caps_hold(scope):
    microscope = scope(system=optics(), drift=0)
    power = microscope.truth.get().pupil_power
    correction = microscope(cdash, strategy="auto", max_dose=130)
    assert correction.outcome.ended_early == "max_dose"
    assert 100 < dose(microscope, power) <= 130
    assert "max_dose ended the run. Raise it to go on." in limits(microscope.record)
    assert_same(replay(microscope.record), correction)

    assert microscope(cdash, strategy="auto", max_time=0.05).outcome.ended_early == "max_time"

    microscope = scope(system=optics())
    microscope(cdash, strategy="auto", max_signal=300, max_dose=150)
    counts = microscope.record.column("phase_steps", "pmt")
    # A cap may cost some of the focus, but most of what was lost comes back.
    assert strehl(microscope) > (1 + strehl(scope(system=optics()))) / 2
    assert np.mean(counts > 400) < 0.05


def test_the_outcome_blames_the_budget_only_if_that_ended_the_run(scope, monkeypatch):
    assert "dose budget" not in scope(system=optics())(cdash).outcome.message
    monkeypatch.setattr("cdash_plans.correction.given.DOSE_BUDGET", 100)
    microscope = scope()
    assert "dose budget" in microscope(cdash).outcome.message
    assert "dose budget" in limits(microscope.record)[0]


@pytest.mark.parametrize("sample", [Sample(persistence=1000), Sample(bleaching=0.04)])
def test_the_report_does_not_answer_a_falling_signal_with_more_light(scope, sample):
    microscope = scope(sample=sample)
    outcome = microscope(cdash).outcome
    advice = " ".join([outcome.message, *limits(microscope.record)])
    assert outcome.stopped == "fading" and "faded" in outcome.message
    assert "Raise" not in advice and "larger max_dose" not in advice


@pytest.mark.usefixtures("prompt_rows")
@pytest.mark.parametrize(("after", "lookahead"), [(9, 1), (100, 4)])
def test_a_paused_and_then_aborted_run_is_resumed(scope, RE, after, lookahead, prompt_rows):
    microscope, rows = scope(system=optics()), []

    def pause(_, event):
        if "exponent" in event["data"]:
            rows.append(event)
            if len(rows) in (after // 2, after):
                RE._deferred_pause_requested = True

    token = RE.subscribe(pause, "event")
    with pytest.raises(RunEngineInterrupted):
        microscope(cdash, strategy="auto", max_dose=300, lookahead=lookahead)
    with contextlib.suppress(RunEngineInterrupted):
        RE.resume()
    RE.abort()
    RE.unsubscribe(token)
    old = microscope.record
    correction = microscope(resume_correction, old)
    assert strehl(microscope) > 0.85
    assert microscope.record.rows("primary")[0]["measurement"] == len(rows) + 1
    assert_same(replay(microscope.record), correction)


def test_a_base_stays_and_a_start_is_improved(scope):
    microscope, options = (
        scope(system=optics(), grating_period=4),
        {"strategy": "auto", "max_dose": 200},
    )
    base = {4: -0.5, 6: 0.7}
    first = microscope(cdash, base=base, **options)
    given, found = first.base
    assert given.coefficients == base
    assert [found.coefficients[n] for n in (4, 11)] == pytest.approx([0, -0.6], abs=0.1)

    moved = scope(system=optics(ABERRATION | {5: 0.7}), grating_period=4)
    second = moved(cdash, base=base, start=first, **options)
    assert second.outcome.gain_over_start > 1.2
    assert strehl(moved) > 0.85
    assert_same(replay(moved.record), second)


def test_replay_notices_other_coefficients_and_a_changed_read(scope):
    microscope = scope(system=optics())
    microscope(cdash, strategy="auto", max_dose=110)
    record = microscope.record
    (result,) = record.rows("correction")
    modes = json.loads(result["final_modes"])
    modes["base"][0]["zernike"]["4"] += 0.1
    result["final_modes"] = json.dumps(modes)
    with pytest.raises(ReplayError, match="final weights"):
        replay(record)
    next(row for row in record.rows("phase_steps") if row["measurement"] == 4)["pmt"] *= 1.01
    with pytest.raises(ReplayError, match="Measurement 4 fits to"):
        replay(record)


def test_tracking_adds_one_zernike_factor_however_often_it_refreshes(scope, RE):
    microscope = scope(system=(system := optics()), grating_period=4)
    start = microscope(cdash, strategy="auto", max_dose=150)

    def drift(_, event):
        if "refreshed" in event["data"]:
            system.phase = system.phase + Zernike({5: 0.5}).phase(48)
            system.aim(0, 0)

    RE.subscribe(drift, "event")
    tracked = microscope(track_correction, start, strategy="auto", num_checks=4, interval=0)
    assert microscope.record.column("checks", "kept").sum() >= 2
    assert len(tracked.base) == len(start.base) + 1
    assert tracked.base[-1].coefficients[5] < -0.9
    assert_same(replay(microscope.record), tracked)


def test_patches_take_it(scope):
    microscope = scope(aberration=1.0, sample=Sample("beads"))
    options = {"size": [8, 16], "pixel_size": 1, "patches": [1, 2], "num_iterations": 1}
    microscope(correct_patches, *microscope.galvos, strategy="auto", **options)
    record = microscope.record
    for row in record.rows("patches"):
        prefix = row["stream_prefix"]
        assert row["enhancement"] > 1.5
        assert_same(
            replay(record, stream_prefix=prefix), load_correction(record, stream_prefix=prefix)
        )


def test_no_mode_lets_the_gratings_next_order_into_the_pupil(scope):
    rig = scope(drift=0)
    began = rig.truth.get().pupil_power
    rig(cdash, strategy="auto", lookahead=8, max_dose=300)
    passed = np.divide(
        *(rig.record.column("phase_steps", n) for n in ("photodiode", "laser_power"))
    )
    # Shaping passes about 4/pi times the light, and a mode at the edge half as much again.
    assert passed.max() < 1.25 * 4 / np.pi * began / 20
