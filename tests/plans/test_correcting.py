import logging

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.callbacks import LiveTable
from bluesky.callbacks.best_effort import BestEffortCallback

import cdash_plans
from cdash_plans import Wavefront, apply_correction, cdash, dash, load_correction, replay
from cdash_plans.algorithm import Settings, optimise
from cdash_plans.plans.stubs import correct_wavefront, measure_mode, measure_signal
from cdash_plans.storage.record import RunRecord
from devices import SoftPMT


@pytest.mark.parametrize("plan", [cdash, dash])
def test_the_plan_is_the_optimiser_on_devices(RE, plan):
    bench, direct = Bench(), Bench()
    result = RE(bench.plan(plan, photodiode=None, laser=None, num_steps=4)).plan_result

    def signal(target):
        direct.slm.set(target).wait()
        return direct.signal()

    settings = Settings(method=plan.__name__, num_modes=9, num_iterations=2, num_steps=4)
    expected = optimise(signal, settings)
    np.testing.assert_allclose(result.weights, expected.weights, rtol=1e-12)
    # Without a photodiode, the frame is dimmed by what it could add to a round pupil.
    assert (result.transmission < 1) == (plan is cdash)
    assert result.enhancement == pytest.approx(signal(result) / signal(Wavefront.uniform()))
    assert result.enhancement > 3
    assert result.outcome.verdict == "corrected"
    assert bench.signal() == pytest.approx(signal(result))


def test_every_read_and_measurement_is_a_document(RE, documents):
    bench = Bench()
    raw = []
    bench.hooks["pmt"] = lambda _: raw.append(bench.signal())
    RE(bench.plan(num_steps=5, md={"sample": "beads"}))
    run = RunRecord(documents)
    assert run.column("primary", "mode").tolist() == [*range(1, 9), *range(9)]
    assert run.column("primary", "iteration").tolist() == [0] * 8 + [1] * 9
    streams = ("offset_reads", "reference", "phase_steps", "controls")
    times, values = (
        np.concatenate([get(stream, "pmt") for stream in streams])
        for get in (run.timestamps, run.column)
    )
    assert values[np.argsort(times)].tolist() == raw
    level = run.column("reference", "photodiode")[:10].mean()
    signals = (
        run.column("phase_steps", "pmt") / (run.column("phase_steps", "photodiode") / level) ** 2
    )
    terms = np.sqrt(signals) * np.exp(1j * run.column("phase_steps", "test_phase"))
    stored = run.column("primary", "weight_real") + 1j * run.column("primary", "weight_imag")
    np.testing.assert_allclose(stored, terms.reshape(17, 5).mean(axis=1))
    assert np.isfinite(run.column("primary", "relative_fit_error")).all()
    assert run.start["plan_args"]["num_steps"] == 5
    assert run.start["num_points"] == 17
    assert run.start["sample"] == "beads"
    assert (run.start["cdash_version"], run.start["format_version"]) == (cdash_plans.__version__, 4)
    assert run.configuration("slm")["grating_period"] == 4
    assert run.stop["reason"].startswith("Corrected")


@pytest.mark.parametrize("has_laser", [False, True])
def test_the_photodiode_takes_out_a_drifting_laser(RE, documents, has_laser):
    steady = RE(Bench().plan()).plan_result
    documents.clear()
    bench = Bench()
    bench.hooks["slm"] = lambda n: setattr(
        bench, "laser_health", 1 + 0.009 * np.clip(n - OFFSET_READS - 22, 0, 52)
    )
    drifting = RE(bench.plan(**{} if has_laser else {"laser": None})).plan_result
    np.testing.assert_allclose(drifting.weights, steady.weights, rtol=1e-6)
    assert drifting.enhancement == pytest.approx(steady.enhancement)
    power = RunRecord(documents).column("reference", "photodiode")
    if has_laser:
        assert power[-1] / power[0] == pytest.approx(1, abs=0.08)
        assert min(bench.powers) < 7.7
        assert bench.power == 10
    else:
        assert power[-1] / power[0] > 1.43


def test_holding_the_power_never_goes_above_the_users_setting(RE):
    bench = Bench(power=45)
    bench.hooks["slm"] = lambda n: setattr(bench, "laser_health", 0.995**n)
    RE(bench.plan())
    assert max(bench.powers) == 45


def test_a_laser_that_was_never_set_is_left_alone(RE, caplog):
    bench = Bench(power=None, shutter=False)
    assert RE(bench.plan()).plan_result.enhancement > 3
    assert bench.powers == []
    assert "never been set" in caplog.text


def test_the_shutter_opens_after_the_grating_and_ends_as_it_was_found(RE):
    bench = Bench()
    bench.laser.shutter.put(0)
    seen = []
    bench.hooks["shutter"] = lambda _: seen.append(bench.transmission)
    RE(bench.plan())
    assert bench.shutter_moves[-2:] == [True, False]
    assert seen[0] == pytest.approx(0.2, abs=0.01)


def test_the_dark_level_is_taken_off(RE):
    offset = Bench(pmt={"dark_level": 500})
    offset.hooks["pmt"] = lambda _: offset.signal() + 500
    expected = RE(Bench().plan()).plan_result.weights
    np.testing.assert_allclose(RE(offset.plan()).plan_result.weights, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("reading", "verdict", "words"),
    [
        (lambda rng: 0, "no light", "No light"),
        (lambda rng: -0.1, "no light", "No light"),
        (lambda rng: rng.normal(), "no light", "No light"),
        (lambda rng: 100, "no gain", "No gain"),
        (lambda rng: rng.poisson(100), "no gain", "No gain"),
    ],
)
def test_a_useless_run_says_so(RE, documents, caplog, reading, verdict, words):
    bench, rng = Bench(), np.random.default_rng(0)
    bench.hooks["pmt"] = lambda _: reading(rng)
    result = RE(bench.plan(num_iterations=5, photodiode=None)).plan_result
    assert result.outcome.verdict == verdict
    assert words in documents[-1][1]["reason"]
    assert any(words in r.message and r.levelno == logging.WARNING for r in caplog.records)
    assert (len(RunRecord(documents).rows("phase_steps")) <= 51) == (verdict == "no light")
    assert bench.transmission < 0.25
    np.testing.assert_array_equal(replay(documents).weights, result.weights)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"num_steps": 2}, "num_steps"),
        ({"num_modes": 250}, "iris"),
        ({"num_modes": 2000}, "holds only"),
        ({"test_fraction": 1.5}, "test_fraction"),
        ({"lookahead": 5}, "needs a num_modes of at least 10, not 9"),
        ({"max_dose": -1}, "max_dose"),
        ({"max_signal": 5, "laser": None}, "needs a laser"),
        ({"pmt_field": "nothing"}, r"pmt_field to one of \['pmt'\]"),
        ({"photodiode": 3}, "photodiode must be"),
        ({"photodiode": SoftPMT(print, name="mode")}, "rename"),
        ({"laser": "on"}, "laser must be"),
        ({"start": np.ones(9)}, "start must be"),
        ({"md": "beads"}, "md must be"),
        ({"md": {"a.b": 1}}, "a.b"),
        ({"md": {"sample": 3}}, "sample"),
        ({"md": {"time": 3}}, "time"),
    ],
)
def test_bad_arguments_are_refused_before_anything_moves(RE, documents, options, cause):
    bench = Bench()
    calls = dict(bench.calls)
    with pytest.raises((ValueError, TypeError), match=cause):
        RE(bench.plan(**options))
    assert bench.calls == calls
    assert documents == []


@pytest.mark.parametrize("num_modes", [49, 50])
def test_modes_beyond_half_way_to_the_next_order_get_a_warning(RE, caplog, num_modes):
    RE(Bench().plan(num_modes=num_modes, num_iterations=1))
    assert ("iris may cut them off" in caplog.text) == (num_modes == 50)


def test_standard_callbacks(RE, capsys):
    best_effort = BestEffortCallback()
    RE.subscribe(best_effort)
    RE(Bench().plan(), LiveTable(["mode", "weight_real", "mean_power"]))
    table = capsys.readouterr().out
    assert "weight_real" in table
    assert table.count("|        17 |") == 2
    (plots,) = [plots for plots in best_effort._live_plots.values() if plots]
    assert len(plots["signal"].y_data) == 17


def test_apply_correction_shows_the_identical_frame(RE, documents):
    bench, later = Bench(), Bench()
    RE(bench.plan())
    for correction in (load_correction(documents), replay(documents).to_dict()):
        RE(apply_correction(later.slm, correction))
        np.testing.assert_array_equal(later.frames.pop(), bench.frames[-1])


def test_apply_correction_on_another_geometry(RE):
    bench, moved = Bench(), Bench(pattern_center=(20, 28))
    correction = RE(bench.plan()).plan_result
    with pytest.raises(ValueError, match=r"pattern_center \[20, 28\] instead of \[20, 24\]"):
        RE(apply_correction(moved.slm, correction))
    assert moved.frames == []
    RE(apply_correction(moved.slm, correction, resample=True))
    np.testing.assert_array_equal(moved.frames[0][4:36, 12:44], bench.frames[-1][4:36, 8:40])


def test_two_corrections_inside_a_users_own_run(RE, documents):
    bench, results = Bench(), []

    @bpp.run_decorator()
    def own_plan():
        for prefix, method in (("a_", "dash"), ("b_", "cdash")):
            options = {"method": method, "stream_prefix": prefix, "num_modes": 5}
            results.append((yield from correct_wavefront(bench.pmt, bench.slm, **options)))
            yield from bps.trigger_and_read([bench.pmt])

    RE(own_plan())
    assert RE.rewindable
    for prefix, result in zip(("a_", "b_"), results, strict=True):
        np.testing.assert_array_equal(
            replay(documents, stream_prefix=prefix).weights, result.weights
        )
    after = [result.outcome.signal_after for result in results]
    assert RunRecord(documents).column("primary", "pmt") == pytest.approx(after)


def test_the_small_stubs(RE, documents):
    bench, uniform = Bench(), Wavefront.uniform()
    RE(bench.plan(photodiode=None, laser=None))
    run = RunRecord(documents)
    signal = RE(measure_signal(bench.pmt, bench.slm, uniform, num_reads=2)).plan_result
    assert signal == pytest.approx(run.rows("reference")[0]["pmt"])
    fit = RE(measure_mode(bench.pmt, bench.slm, uniform, (-1, 0))).plan_result
    first = run.rows("primary")[0]
    assert fit.weight == pytest.approx(complex(first["weight_real"], first["weight_imag"]))
    assert bench.signal() == pytest.approx(signal)
    with pytest.raises(ValueError, match="iris"):
        RE(measure_mode(bench.pmt, bench.slm, uniform, (30, 0)))
