"""More counts are not a better focus: runs in a volume of dye, against the true Strehl ratio."""

import math

import pytest

from cdash_plans import cdash, dash
from cdash_plans.algorithm.settings import DOSE_BUDGET
from sim_devices import Pupil, Sample

PANEL = {"shape": (200, 240), "pattern_size": 160, "pupil": Pupil(waist=1.0)}
PLAIN = {"strategy": "plain", "num_modes": 60, "num_iterations": 2}
BOTH = pytest.mark.parametrize("options", [{"max_dose": 500}, PLAIN], ids=["auto", "plain"])


@pytest.fixture
def tissue(scope):
    return lambda sample, **options: scope(
        **PANEL | {"sample": sample, "aberration": 0, "photons": 300} | options
    )


@pytest.mark.parametrize("kind", ["cell", "volume"])
def test_the_call_with_no_options_corrects_a_smooth_aberration(tissue, kind):
    rig = tissue(Sample(kind), low_orders=1.2)
    before = rig.truth.get()
    outcome = rig(cdash).outcome
    after = rig.truth.get()
    assert before.strehl < 0.5 and after.strehl > 0.8
    assert (outcome.verdict, outcome.stopped) == ("corrected", "converged")
    assert outcome.open_share > 0.9 and outcome.message.count("\n") <= 1
    moved = [getattr(after, f"focus_{axis}") for axis in "zyx"]
    # To within the focus's own size, which is 3 by 0.6 um.
    assert outcome.shift_unit == "um" and outcome.shift_z == pytest.approx(moved[0], abs=1.5)
    assert math.dist(outcome.shift[1:], moved[1:]) < 0.5
    assert outcome.dose == pytest.approx(after.dose / before.pupil_power**2, rel=0.15)


@BOTH
def test_a_move_to_a_brighter_cell_is_named_and_not_made(tissue, options):
    rig = tissue(Sample("cell", cell_at=(6.5, 0, 0), cell_diameter=8))
    outcome = rig(cdash, **options).outcome
    assert outcome.enhancement > 2
    assert (outcome.verdict, outcome.reason, outcome.shown) == ("no gain", "moved", "uncorrected")
    assert math.dist(outcome.shift, (6.5, 0, 0)) < 4
    assert f"({outcome.shift_z:.1f}, " in outcome.message
    assert rig.truth.get().strehl == pytest.approx(1, abs=0.01)


@BOTH
def test_light_from_the_surface_is_no_gain(tissue, options):
    rig = tissue(Sample("cell", surface=1), low_orders=0.7)
    before = rig.truth.get().strehl
    outcome = rig(cdash, **options).outcome
    assert rig.truth.get().strehl >= 0.999 * before
    if options is PLAIN:
        assert outcome.enhancement > 1.2 and outcome.reason == "out of focus"


def test_a_halo_that_reaches_a_brighter_cell_is_no_gain(tissue):
    rig = tissue(Sample("cell", cell_at=(-5, -3.8, 4.9), surface=0.5), photons=1000)
    outcome = rig(dash, num_modes=60).outcome
    assert (outcome.verdict, outcome.shown) == ("no gain", "uncorrected")


def test_a_wrong_base_is_not_left_on_the_slm(scope):
    rig = scope(aberration=0.3, **PANEL)
    before = rig.truth.get().strehl
    found = rig(cdash, base={11: 0.8, 7: -0.8, 5: 1.5}, num_modes=6, max_dose=150)
    assert (found.outcome.reason, found.outcome.shown) == ("wrong base", "without base")
    assert not found.kept.base
    assert rig.truth.get().strehl == pytest.approx(before)


@pytest.mark.parametrize("declared", [2, 3])
def test_the_order_of_the_excitation_is_measured(scope, declared):
    rig = scope(sample="bead", aberration=1, nonlinearity=3)
    outcome = rig(cdash, max_dose=150, nonlinearity=declared).outcome
    assert outcome.nonlinearity == pytest.approx(3, abs=0.15)
    assert ("nonlinearity is 2" in outcome.message) == (declared == 2)


def test_a_bead_that_bleaches_is_spared_and_no_more_dose_is_advised(tissue):
    rig = tissue(Sample("cell", cell_diameter=1.6, neuropil=0, bleaching=0.004), low_orders=1)
    outcome = rig(cdash).outcome
    assert (
        outcome.stopped == "fading"
        and outcome.dose < 0.25 * DOSE_BUDGET
        and rig.truth.get().strehl > 0.8
    )
    assert "max_dose" not in outcome.message
