"""A rig whose sensors lie still gives the sample no more light than its owner chose."""

import itertools

import numpy as np
import pytest
from bluesky.utils import FailedStatus

from cdash_plans import CorrectionError, apply_correction, cdash, load_correction
from devices import SoftPMT
from sim_devices import AttenuatorDefects, DetectorDefects, PanelDefects, Pupil

PLAIN = {"strategy": "plain", "num_modes": 60}
BOTH = pytest.mark.parametrize("options", [{}, PLAIN], ids=["auto", "plain"])


def light(rig, first):
    """The dose in reads of the `first` beam, and the pupil power over that beam's."""
    rig.laser.shutter.put(1)
    truth = rig.truth.get()
    assert truth.peak_laser_power <= 20
    return truth.dose / first.pupil_power**2, truth.pupil_power / first.pupil_power


@BOTH
def test_a_photodiode_that_sticks_is_named(scope, options):
    rig = scope(detectors=DetectorDefects(photodiode_sticks=200), drift=0)
    first = rig.truth.get()
    with pytest.raises(CorrectionError, match="photodiode photodiode is stuck"):
        rig(cdash, max_dose=500, **options)
    assert max(np.divide(light(rig, first), (500, 1))) < 1.05


def test_a_photodiode_that_never_moves_is_not_relied_on(scope):
    rig = scope(detectors=DetectorDefects(photodiode_sticks=1), pupil=Pupil(waist=0.8), drift=0)
    first = rig.truth.get()
    outcome = rig(cdash, max_dose=400, **PLAIN).outcome
    assert "photodiode does not follow" in outcome.message and not outcome.power_measured
    assert max(np.divide(light(rig, first), (400, 1))) < 1.05


@BOTH
def test_a_photodiode_whose_gain_drifts_is_named_and_the_dose_holds(scope, options):
    rig = scope(detectors=DetectorDefects(photodiode_gain=0.5), pupil=Pupil(waist=1), drift=0)
    first, before = rig.truth.get(), rig.signal_at_unit_power
    found = rig(cdash, max_dose=600, **options)
    assert "photodiode's gain drifted" in found.outcome.message
    assert max(np.divide(light(rig, first), (600, 1))) < 1.1
    assert found.enhancement == pytest.approx(rig.signal_at_unit_power / before, rel=0.1)


@BOTH
@pytest.mark.parametrize("devices", [{}, {"photodiode": None}, {"laser": None}], ids=str)
def test_a_correction_passes_the_uncorrected_power_wherever_it_is_shown(
    scope, RE, options, devices
):
    rig, later = (scope(sample="bead", pupil=Pupil(waist=0.75), drift=0) for _ in range(2))
    first = rig.truth.get()
    found = rig(cdash, max_dose=700, **options, **devices)
    assert found.outcome.verdict == "corrected"
    RE(apply_correction(later.slm, load_correction(rig.record).to_dict()))
    dose, power = light(rig, first)
    assert dose < 1.05 * 700
    assert light(later, first)[1] == power
    assert (0.95 if found.outcome.power_measured else 0.6) < power < 1.05


def test_a_narrow_beam_without_a_photodiode_feigns_no_gain(scope):
    rig = scope(aberration=0, pupil=Pupil(waist=0.7), drift=0)
    assert rig(cdash, photodiode=None, **PLAIN).outcome.shown == "uncorrected"


@pytest.mark.parametrize("stroke", [1.05, 1.15])
@pytest.mark.parametrize("devices", [{}, {"photodiode": None}], ids=str)
def test_too_much_stroke_gives_no_more_light(scope, stroke, devices):
    rig = scope(panel=PanelDefects(stroke=stroke), drift=0)
    first = rig.truth.get()
    outcome = rig(cdash, max_dose=500, **devices).outcome
    assert max(np.divide(light(rig, first), (500, 1))) < 1.1
    is_blind = stroke > 1.1 and bool(devices)
    assert outcome.reason == ("panel" if is_blind else "sharper")
    assert ("Calibrate the SLM" in outcome.message) == is_blind


@pytest.mark.parametrize("options", [{"laser": None}, {"base": {5: 0.8, 11: 0.6}}], ids=str)
def test_max_dose_holds_on_such_a_panel_without_a_laser_or_with_a_base(scope, options):
    rig = scope(panel=PanelDefects(stroke=1.15), drift=0)
    first = rig.truth.get()
    rig(cdash, max_dose=500, **options)
    assert light(rig, first)[0] < 1.1 * 500


@pytest.mark.parametrize("devices", [{}, {"photodiode": None}], ids=str)
def test_a_shutter_that_stays_open_is_named_and_the_power_goes_down(scope, devices):
    rig = scope(attenuator=AttenuatorDefects(shutter_sticks=True))
    with pytest.raises(RuntimeError, match="shutter of laser stays open"):
        rig(cdash, **devices)
    assert rig.truth.get().pupil_power == 0


@BOTH
@pytest.mark.parametrize("defect", ["pmt_saturation", "pmt_clip"])
def test_a_pmt_that_saturates_unannounced_is_named_and_the_gain_is_true(scope, options, defect):
    rig = scope(detectors=DetectorDefects(**{defect: 3000}), aberration=1.5, drift=0)
    before = rig.signal_at_unit_power
    found = rig(cdash, max_dose=500, **options)
    assert "PMT saturates" in found.outcome.message
    assert found.enhancement == pytest.approx(rig.signal_at_unit_power / before, rel=0.15)
    assert rig.laser.position == 20


def test_a_saturating_pmt_that_no_laser_can_relieve_gives_a_lower_bound(scope):
    rig = scope(detectors=DetectorDefects(pmt_saturation=3000), aberration=1.5, drift=0)
    before = rig.signal_at_unit_power
    outcome = rig(cdash, max_dose=500, laser=None).outcome
    assert "the signal rose at least" in outcome.message and np.isnan(outcome.enhancement_error)
    assert 1 < outcome.enhancement < rig.signal_at_unit_power / before


def with_a_pmt_that_dies(scope, last_read):
    rig = scope(seed=1, sample="bead", aberration=2, panel=PanelDefects(stroke=1.15), drift=0)
    sample, rig.num_reads = rig.pmt.sample, 0

    def counted(*arguments):
        rig.num_reads += 1
        if rig.num_reads > last_read:
            raise OSError("the cable is out")
        return sample(*arguments)

    rig.pmt.sample = counted
    return rig


def test_an_error_leaves_no_frame_that_a_miscalibrated_panel_floods(scope):
    whole = with_a_pmt_that_dies(scope, np.inf)
    whole(cdash, max_dose=1000)
    # Among the modes nothing has set the correction's power yet, and in the comparison it is set.
    for left, shown in ((whole.num_reads // 3, "uncorrected"), (3, "correction")):
        rig = with_a_pmt_that_dies(scope, whole.num_reads - left)
        first = rig.truth.get()
        with pytest.raises(FailedStatus):
            rig(cdash, max_dose=1000)
        rig.laser.set(20).wait()
        assert light(rig, first)[1] < 1.05
        assert load_correction(rig.record).outcome.shown == shown


def test_a_max_dose_that_the_first_reads_would_pass_is_refused(scope):
    rig = scope()
    with pytest.raises(ValueError, match="max_dose must be at least 40"):
        rig(cdash, max_dose=5)
    assert rig.truth.get().dose == 0


@pytest.mark.parametrize(
    "rows",
    [np.array([(5, 0.3), (7, -0.2), (11, 0.25), (12, 0)]), [[5, 7, 8, 11], [0.3, 0, 0, 0.1]]],
)
def test_rows_of_zernike_terms_are_not_taken_for_a_phase_map(scope, rows):
    with pytest.raises(ValueError, match="Zernike coefficients as a dictionary"):
        scope()(cdash, base=rows)


@pytest.mark.parametrize("offset", [0, 0.5], ids=["counts", "analog"])
def test_a_few_photons_after_reads_without_any_do_not_condemn_the_panel(scope, offset):
    rig, photons = scope(), itertools.count()

    def read():
        """Two photons in all, which by chance both come at one piston."""
        is_piston = getattr(rig.slm.wavefront, "weights", [0])[0] == -1
        return offset + (is_piston and next(photons) < 2)

    rig.pmt = SoftPMT(read)
    outcome = rig(cdash, photodiode=None, acquisition="stepwise", max_dose=400).outcome
    assert next(photons) > 2 and outcome.reason != "panel"
