"""Small versions of the studies. A sign error, or losing amplitude shaping, fails each."""

import json
import math

import pytest
from PIL import Image

from cdash_cli.commands.reproduce import STUDY_NAMES
from cdash_cli.main import main
from sim_devices.studies import STUDIES

ENGINE = "overlap of the RunEngine's correction with the direct one"


@pytest.fixture
def run(tmp_path):
    def run(study, *options):
        assert main(["reproduce", study, "--quick", "--out", str(tmp_path / "out"), *options]) == 0
        rows = json.loads((tmp_path / "out" / "results.json").read_text())
        for row in rows:
            assert {"study", "quantity", "paper", "ours", "spread"} <= set(row)
            assert row["study"] == study
            assert math.isfinite(row["ours"])
        with Image.open(tmp_path / "out" / f"{study}.png") as picture:
            assert len(picture.getcolors(2**24)) > 100
        ours = {row["quantity"]: row["ours"] for row in rows}
        assert ours[ENGINE] == pytest.approx(1, abs=1e-4)
        return ours

    return run


def test_convergence_in_parallel(run, capsys):
    ours = run("convergence", "--jobs", "2", "--seeds", "2")
    assert ours["final Strehl ratio, C-DASH"] > 0.98
    assert ours["final Strehl ratio, DASH"] > 0.8
    assert ours["modes to 75 %, C-DASH"] < 0.9 * ours["modes to 75 %, DASH"]
    assert ours["final relative fit error, DASH over C-DASH"] > 10
    assert "modes to 75 %, C-DASH" in capsys.readouterr().out


@pytest.mark.parametrize("study", ["thin", "thick"])
def test_static_volumes(run, study):
    ours = run(study, "--jobs", "1")
    assert 2 < ours["scattering events"] < 6
    for conjugate in ("sample-conjugate", "pupil-conjugate"):
        assert ours[f"Strehl ratio, {conjugate} C-DASH"] > 4 * ours["Strehl ratio before"]
        assert ours[f"enhancement, {conjugate} DASH"] > 3
    pupil = "enhancement, pupil-conjugate"
    assert ours[f"{pupil} C-DASH"] > 1.25 * ours[f"{pupil} DASH"]


def test_fluctuating(run):
    ours = run("fluctuating", "--jobs", "1")
    assert ours['mask intensity in the "R" over that around it'] < 0.5
    pupil = "enhancement, pupil-conjugate, 12 steps"
    assert ours[f"{pupil}, C-DASH"] > max(1.1 * ours[f"{pupil}, DASH"], 1.2)
    # Dark corners can raise the pupil's power by 4 / pi at most.
    at_mask_power = ours["enhancement at equal mask power, pupil-conjugate, 12 steps, C-DASH"]
    assert 1.1 < at_mask_power / ours[f"{pupil}, C-DASH"] < 1.1 * (4 / math.pi) ** 2


def test_absorbing(run):
    ours = run("absorbing", "--jobs", "1")
    assert 1.8 < ours["enhancement, random masks, C-DASH"] < 4
    assert ours["enhancement, random masks, DASH"] == pytest.approx(1, abs=0.1)
    assert ours['intensity on the "R" over that around it'] < 0.35


def test_beads(run):
    ours = run("beads", "--jobs", "1")
    assert ours["C-DASH over DASH after the first iteration"] > 1.2
    assert ours["enhancement, DASH"] > 5


def test_layers(run):
    ours = run("layers", "--jobs", "1")
    before = [ours[f"signal before, {variant}"] for variant in STUDIES["layers"].variants]
    assert before == sorted(before, reverse=True)
    assert before[0] > 30 * before[-1]
    assert ours["enhancement, diffuser, DASH"] > 1.5
    assert ours["C-DASH over DASH at the end, one tape"] > 1.1


def test_a_figure_agrees_within_a_fifth_or_two_of_the_papers_spreads():
    def verdict(*arguments):
        return STUDIES["thin"].row("", *arguments).verdict

    assert [verdict([ours], 10) for ours in (7.9, 8.1, 12.1)] == ["misses", "agrees", "misses"]
    assert [verdict([ours], 10, 2) for ours in (6.1, 5.9)] == ["agrees", "misses"]
    assert verdict([0, 100], 10) == "misses"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["thinn"], "no study 'thinn'"),
        (["--jobs", "0"], "jobs"),
        (["--seeds", "-1"], "seeds"),
        (["--seeds", "9999999999"], "seeds"),
        (["--jobs", "99999"], "jobs"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(tmp_path, capsys, arguments, cause):
    assert main(["reproduce", *arguments, "--out", str(tmp_path / "out")]) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert tuple(STUDIES) == STUDY_NAMES
