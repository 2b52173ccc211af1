"""Diagnosis from readings alone. No plan runs here."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cdash_plans import open_store
from cdash_plans.acquisition.readings import DetectorField
from cdash_plans.diagnosis.evidence import Evidence, GratingTest
from cdash_plans.diagnosis.findings import answers
from cdash_plans.diagnosis.run_limits import find_limits
from cdash_plans.diagnosis.wording import FINDINGS, word_answer, word_limit

STORES = Path(__file__).parents[1] / "storage"


def evidence_of(
    photons=2000,
    order=2,
    offset=0,
    compression=math.inf,
    bleaching=0,
    swing=0.3,
    unsettled=0,
    lag=0,
    iris=64,
    shutter_passes=0,
    **conditions,
):
    """The readings of a check on a rig in closed form, with shot noise."""
    rng, rows = np.random.default_rng(0), []

    def read(stage, group, power=1.0, focus=1.0, count=1):
        for _ in range(count):
            counts = rng.poisson(photons * focus * power**order * math.exp(-bleaching * len(rows)))
            pmt = offset + counts / (1 + counts / compression)
            rows.append({"stage": stage, "group": group, "pmt": pmt, "diode": power})

    def hold_steady(first_group):
        for group in (first_group, first_group + 1):
            read("steady", group, count=12)

    read("dark", 0, power=shutter_passes, count=32)
    read("shut and low", 0, power=0, count=12)
    hold_steady(0)
    for num_modes in (2, 16, 32, 48, 64):
        read("iris", num_modes, power=0.2 * (num_modes <= iris), count=4)
    read("half", 0, power=0.5, count=48)
    for group, power in enumerate((1, 0.7, 0.5, 0.35, 0.25)):
        read("power", group, power, count=12)
    hold_steady(2)
    for mode, step in np.ndindex(8, 12):
        read("modes", mode, focus=1 + swing * math.cos(mode + step * math.pi / 2))
    hold_steady(4)
    for _, frame in np.ndindex(3, 8):
        change = 0.4 * (-1) ** frame
        read("at once", frame, focus=1 + change * (1 - 2 * max(unsettled, lag)))
        read("later", frame, focus=1 + change * (1 - 2 * lag))
        read("rewritten", frame, focus=1 + change)
    hold_steady(6)
    sound = Evidence(
        rows=rows,
        pmt=DetectorField("pmt", offset),
        monitor=DetectorField("diode"),
        can_lower=True,
        num_modes=64,
        allowed_modes=64,
        grating=GratingTest("measured", 0.2, 0.0, 0.2),
    )
    return replace(sound, **conditions)


def test_a_sound_rig_has_its_true_figures():
    found = {answer.topic: answer for answer in answers(evidence_of())}
    assert set(found) == set(FINDINGS) - {"shutter"}
    assert {word_answer(answer).verdict for answer in found.values()} == {"ok"}
    figures = [found[topic].value for topic in ("photons", "nonlinearity", "modulation")]
    assert figures == pytest.approx([2000, 2, 0.3], rel=0.03)


def grating(*arguments):
    return {"grating": GratingTest(*arguments)}


@pytest.mark.parametrize(
    ("rig", "topic", "reason", "settings"),
    [
        ({"shutter_passes": 1}, "shutter", "stays open", {}),
        ({"shutter_passes": 1, "monitor": None}, "shutter", "stays open", {}),
        ({"photons": 0, "offset": 30}, "light", "no signal", {}),
        ({"offset": 100}, "dark", "other level", {}),
        ({"order": 3}, "nonlinearity", "other order", {"nonlinearity": 3}),
        ({"compression": 2000}, "saturation", "saturated", {"max_signal": 250}),
        ({"compression": 2000, "can_lower": False}, "saturation", "saturated without a laser", {}),
        ({"pmt": DetectorField("pmt", 0, 9000)}, "saturation", "little room", {"max_signal": 7200}),
        ({"photons": 20, "swing": 1}, "photons", "too few", {}),
        ({"swing": 0}, "modulation", "none", {}),
        ({"bleaching": 2e-4}, "bleaching", "fades", {}),
        ({"unsettled": 0.3}, "settling", "slow", {}),
        ({"unsettled": 0.3, "is_gated": True}, "settling", "early gate", {}),
        ({"lag": 1}, "settling", "lags", {}),
        ({"iris": 40}, "iris", "narrow as measured", {"num_modes": 32}),
        ({"num_modes": 100}, "iris", "narrow as configured", {"num_modes": 64}),
        (grating("uneven"), "grating", "uneven", {}),
        (grating("measured", 0.2, 0.1, 0.2), "grating", "leaks", {}),
        (grating("measured", 0.3, 0.0, 0.2), "grating", "other share", {}),
    ],
)
def test_one_defect_gives_one_problem(rig, topic, reason, settings):
    findings = map(word_answer, answers(evidence_of(**rig)))
    problems = [each for each in findings if each.verdict == "problem"]
    assert [(each.topic, each.reason, each.settings) for each in problems] == [
        (topic, reason, settings)
    ]


@pytest.mark.parametrize("name", ["store_v2", "store_v3", "store_v3_killed"])
def test_the_limits_of_runs_that_earlier_releases_stored(name, tmp_path):
    with open_store(shutil.copytree(STORES / name, tmp_path / name)) as store:
        for run in store:
            found = find_limits(run)
            assert all(word_limit(limit).endswith(".") for limit in found)
            is_unfinished = run.stop["exit_status"] != "success"
            assert (found[0].reason == "unfinished") == is_unfinished
            if is_unfinished:
                assert found[0].figures == {"count": run.stop["num_events"]["primary"]}
