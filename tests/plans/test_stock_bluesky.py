import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bench import Bench
from bluesky.simulators import check_limits, summarize_plan
from ophyd import Staged
from ophyd.sim import SynAxis

from cdash_plans import (
    Wavefront,
    apply_correction,
    calibrate,
    check_microscope,
    load_correction,
    open_store,
    replay,
    scan_image,
    track_correction,
)
from cdash_plans.acquisition.rig import connect_rig


def test_what_an_outer_plan_staged_stays_staged(RE):
    bench, states = Bench(), []

    def two_runs():
        for _ in range(2):
            yield from bench.plan()
            states.append((bench.slm._staged, bench.pmt._staged, bench.laser._staged))

    RE(bpp.stage_wrapper(two_runs(), [bench.slm, bench.pmt]))
    assert states == [(Staged.yes, Staged.yes, Staged.no)] * 2
    assert bench.slm._staged == Staged.no


def test_a_summary_shows_a_mode_and_moves_nothing(capsys):
    bench = Bench()
    calls = dict(bench.calls)
    summarize_plan(bench.plan(num_steps=4))
    text = capsys.readouterr().out
    assert text.count("slm -> <PhaseStep") == text.count("Read ['pmt', 'photodiode']") == 4
    assert "laser -> 10" in text
    assert "Close Run" in text
    assert bench.calls == calls


def test_every_kind_of_plan_has_a_summary(capsys):
    bench = Bench()
    rig = {role: getattr(bench, role) for role in ("pmt", "slm", "photodiode", "laser")}
    axes = {"scan_y": SynAxis(name="y"), "scan_x": SynAxis(name="x"), "size": 2, "pixel_size": 1}
    for plan in (
        calibrate(**rig),
        check_microscope(**rig),
        scan_image(**rig, **axes),
        track_correction(**rig, start=Wavefront.uniform()),
    ):
        summarize_plan(plan)
        assert "Read ['pmt', 'photodiode']" in capsys.readouterr().out
    assert bench.frames == []


def test_check_limits_refuses_what_the_run_would(RE):
    check_limits(Bench().plan())
    with pytest.raises(ValueError, match="iris"):
        check_limits(Bench().plan(num_modes=250))


def test_a_stored_run_stands_for_its_correction(RE, tmp_path):
    with open_store(tmp_path) as store:
        first, later = Bench(), Bench()
        found = RE(first.plan(num_modes=5), store).plan_result
        RE(apply_correction(later.slm, store.find()))
        np.testing.assert_array_equal(later.frames[-1], first.frames[-1])
        for argument in ("start", "base"):
            fields = [
                RE(Bench().plan(**{argument: given})).plan_result.field(32)
                for given in (store.find(), found)
            ]
            np.testing.assert_array_equal(*fields)


def test_a_stock_tiled_writer_stores_a_correction_of_few_modes(RE, tmp_path):
    from bluesky_tiled_plugins import TiledWriter

    with open_store(tmp_path) as store:
        found = RE(Bench().plan(num_modes=5), TiledWriter(store.catalog)).plan_result
        run = store.catalog[-1]
        for stored in (load_correction(run), replay(run)):
            np.testing.assert_array_equal(stored.weights, found.weights)


def test_a_misspelt_setting_of_the_rig_is_refused():
    bench = Bench()
    with pytest.raises(TypeError, match="photodiod"):
        connect_rig(bench.pmt, bench.slm, photodiod=bench.photodiode)
