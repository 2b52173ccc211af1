"""Stores as each format was written. Never make them anew: every release must read these."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from bench import Bench
from PIL import Image

from cdash_cli.main import main
from cdash_plans import (
    ReplayError,
    load_calibration,
    load_correction,
    load_image,
    open_store,
    replay,
    resume_correction,
)
from cdash_plans.algorithm import Wavefront

HERE = Path(__file__).parent
EXPECTED = json.loads((HERE / "store_v1.json").read_bytes())


def test_the_store_of_format_1_opens_and_replays(tmp_path):
    with open_store(shutil.copytree(HERE / "store_v1", tmp_path / "store")) as store:
        runs = list(store.catalog.values())
        statuses = [run.stop["exit_status"] for run in runs]
        assert statuses == ["success"] * 3 + ["abort"] + ["success"] * 3
        assert (runs[0].start["sample"], runs[0].start["seed"]) == ("Großhirn 脳", 2**100 + 1)
        assert runs[0].primary.read()["mode"].size == 9
        assert len(EXPECTED["weights"]) == 5
        for uid, parts in EXPECTED["weights"].items():
            weights = np.array(parts).view(complex)
            for correction in (replay(store.catalog[uid]), load_correction(store.catalog[uid])):
                np.testing.assert_allclose(correction.weights, weights, rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(load_image(runs[5]).uncorrected, EXPECTED["image"])
        assert load_calibration(runs[6]).settings["pmt"]["dark_level"] == EXPECTED["pmt_dark_level"]


def test_every_run_of_format_1_exports(tmp_path):
    store = shutil.copytree(HERE / "store_v1", tmp_path / "store")
    for scan_id in "1234567":
        assert (
            main(["export", scan_id, "--store", str(store), "--out", str(tmp_path / scan_id)]) == 0
        )
        assert (tmp_path / scan_id / "report.png").exists()
    assert (tmp_path / "6/image.tif").exists()
    assert (tmp_path / "7/calibration.json").exists()
    panel, shown = (
        np.asarray(Image.open(path), dtype=int)
        for path in (tmp_path / "1/panel.png", HERE / "store_v1_first_panel.png")
    )
    # Another processor may round a pixel the other way, also across the wrap.
    assert np.isin(np.abs(panel - shown), (0, 1, 253, 254, 255)).all()


def test_an_adaptive_run_of_format_1_resumes(RE, documents, tmp_path):
    with open_store(shutil.copytree(HERE / "store_v1", tmp_path / "store")) as store:
        old = list(store.find(3).documents())
        broken_off = [*old[: len(old) // 2], old[-1]]
    bench = Bench()
    resume = resume_correction(bench.pmt, bench.slm, broken_off, photodiode=bench.photodiode)
    correction = RE(resume).plan_result
    plan_args = documents[0][1]["plan_args"]
    assert plan_args["strategy"] == "adaptive"
    np.testing.assert_allclose(replay(documents).weights, correction.weights, rtol=1e-9)


def test_the_store_of_format_2_opens_and_replays(tmp_path):
    """An adaptive run that failed while the laser was dimmed, and its resumption."""
    expected = json.loads((HERE / "store_v2.json").read_bytes())
    with open_store(shutil.copytree(HERE / "store_v2", tmp_path / "store")) as store:
        assert [run.stop["exit_status"] for run in store.catalog.values()] == ["fail", "success"]
        for uid, run in store.catalog.items():
            weights = np.array(expected[uid]).view(complex)
            for correction in (replay(run), load_correction(run)):
                np.testing.assert_allclose(correction.weights, weights, rtol=1e-9, atol=1e-12)


def test_the_store_of_format_3_opens_replays_and_exports(tmp_path):
    """An inverted PMT with a base, a rejected correction, pages, auto, tracking, and batches."""
    expected = json.loads((HERE / "store_v3.json").read_bytes())
    folder = shutil.copytree(HERE / "store_v3", tmp_path / "store")
    with open_store(folder) as store:
        assert list(store.catalog) == list(expected)
        for uid, run in store.catalog.items():
            field, kept = (np.array(expected[uid][key]).view(complex) for key in ("field", "kept"))
            stored = load_correction(run)
            for correction in (replay(run), stored):
                np.testing.assert_allclose(correction.field(8).ravel(), field, atol=1e-6)
            np.testing.assert_allclose(stored.kept.field(8).ravel(), kept, atol=1e-6)
            for name in ("verdict", "shown", "enhancement"):
                assert vars(stored.outcome)[name] == expected[uid][name]
            assert run.primary.read()["mode"].size == run.stop["num_events"]["primary"]
    for uid in expected:
        assert main(["export", uid, "--store", str(folder), "--out", str(tmp_path / uid)]) == 0
        assert (tmp_path / uid / "panel.png").exists()


KILLED = json.loads((HERE / "store_v3_killed.json").read_bytes())


@pytest.fixture
def killed(tmp_path):
    """An auto and an adaptive run that SIGKILL ended part way, then one of each that finished.

    All four were made on `Bench()`, with its photodiode and its laser.
    """
    with open_store(shutil.copytree(HERE / "store_v3_killed", tmp_path / "store")) as store:
        yield store


def overlap(first, second):
    return abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)


def test_runs_of_format_3_that_were_killed_give_the_corrections_that_they_had(killed, caplog):
    assert list(killed.catalog) == list(KILLED)
    for uid, known in KILLED.items():
        wavefront = Wavefront.from_dict(known["correction"])
        field = np.array(known["field"]).view(complex)
        for run in (killed[uid], killed.catalog[uid]):
            assert run.stop["exit_status"] == ("abort" if known["killed"] else "success")
            assert run.stop["num_events"]["primary"] == known["measurements"]
            caplog.clear()
            for correction in (replay(run), load_correction(run)):
                assert correction.to_dict().get("base") == known["correction"].get("base")
                if known["killed"]:
                    # Format 3 stores no weight for a mode that was not measured, such as piston.
                    assert overlap(correction.field(8).ravel(), field) > 0.999
                else:
                    np.testing.assert_array_equal(correction.weights, wavefront.weights)
            assert f"an earlier version of the {known['strategy']} strategy" in caplog.text


@pytest.mark.parametrize("scan_id", [1, 2, 3, 4])
def test_a_changed_read_is_noticed_in_a_run_of_format_3(killed, scan_id):
    documents = list(killed[scan_id].documents())
    reads = [each["data"] for name, each in documents if "phase_step" in each.get("data", ())]
    reads[len(reads) // 2]["pmt"] *= 1.01
    number = reads[len(reads) // 2]["measurement"]
    with pytest.raises(ReplayError, match=f"Measurement {number} "):
        replay(documents)


@pytest.mark.parametrize("scan_id", [1, 2])
def test_a_killed_run_of_format_3_resumes_to_a_good_focus(RE, documents, killed, scan_id):
    def signal(wavefront):
        bench.slm.set(wavefront).wait()
        return bench.signal() / (bench.light * bench.transmission) ** 2

    bench = Bench()
    devices = {"photodiode": bench.photodiode, "laser": bench.laser}
    resumed = RE(resume_correction(bench.pmt, bench.slm, killed[scan_id], **devices)).plan_result
    assert resumed.outcome.verdict == "corrected"
    assert signal(resumed) > 0.85 * signal(load_correction(killed[scan_id + 2]))
    np.testing.assert_allclose(replay(documents).field(8), resumed.field(8), atol=1e-6)


def test_the_store_of_format_4_opens_replays_and_exports(tmp_path):
    """An auto run, one that SIGKILL ended, a plain run, tracking, and an image in frames."""
    expected = json.loads((HERE / "store_v4.json").read_bytes())
    folder = shutil.copytree(HERE / "store_v4", tmp_path / "store")
    with open_store(folder) as store:
        assert list(store.catalog) == list(expected)
        *corrections, imaged = store.catalog.values()
        for run in corrections:
            known = expected[run.start["uid"]]
            for correction in (replay(run), load_correction(run)):
                field = np.array(known["field"]).view(complex)
                np.testing.assert_allclose(correction.field(8).ravel(), field, atol=1e-5)
                assert correction.transmission == pytest.approx(known["transmission"])
                outcome = correction.outcome and vars(correction.outcome)
                assert known["outcome"] == (outcome and {k: outcome[k] for k in known["outcome"]})
            assert run.primary.read()["mode"].size == run.stop["num_events"]["primary"]
        assert imaged.primary.read()["frame"].shape == (2, 32, 32)
        for name, pixels in expected[imaged.start["uid"]].items():
            np.testing.assert_allclose(getattr(load_image(imaged), name), pixels, rtol=1e-6)
    for uid in expected:
        assert main(["export", uid, "--store", str(folder), "--out", str(tmp_path / uid)]) == 0
        assert (tmp_path / uid / "report.png").exists()
