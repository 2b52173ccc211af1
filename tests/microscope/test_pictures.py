"""Corrections with a scanner: parked at a place, judged by a picture, and recalled by place."""

import numpy as np
import pytest
from bluesky.utils import FailedStatus
from ophyd.utils import LimitError
from scipy.ndimage import gaussian_filter

from cdash_plans import (
    Wavefront,
    Zernike,
    apply_correction,
    cdash,
    correct_patches,
    correct_stack,
    load_correction,
    load_image,
    replay,
    resume_correction,
)
from cdash_plans.algorithm import mode_frequencies
from cdash_plans.algorithm.focus import focus_shift
from cdash_plans.scanning.comparison import find_shift
from cdash_plans.views import plot
from devices import SoftScanner
from sim_devices import Sample

TISSUE = {"shape": (200, 240), "pattern_size": 160, "photons": 3000, "aberration": 0}
SHORT = {"max_dose": 500}


def seen_through(rig, change):
    """The rig's scanner, with each frame passed through `change`."""
    return SoftScanner(lambda *field: change(rig.scanner._grab(*field)), rig.scanner._park)


def place_of_focus(rig):
    truth = rig.truth.get()
    return np.array([truth.focus_z, truth.focus_y, truth.focus_x])


@pytest.mark.parametrize("turned", [False, True])
def test_the_shift_of_the_picture_is_reported_and_cancelled(scope, turned):
    """The run draws the focus to a bead beside it. A relay may turn the image against the SLM."""
    bead = Sample("cell", cell_diameter=1.6, cell_at=(0, 1.2, -0.7), neuropil=0.002)
    rig = scope(sample=bead, low_orders=0.9, **TISSUE)
    scanner = seen_through(rig, (lambda frame: frame.T[::-1]) if turned else np.asarray)
    correction = rig(cdash, scanner=scanner, **SHORT)
    outcome = correction.outcome
    assert outcome.verdict == "corrected" and outcome.detail_gain > 1.3, outcome.message
    kept, strehl = place_of_focus(rig), rig.truth.get().strehl
    rig.slm.set(correction.on(correction.base[:-1])).wait()
    _, y, x = kept - place_of_focus(rig)
    assert np.hypot(y, x) > 0.6 and strehl > 0.7
    assert outcome.image_shift == pytest.approx((-x, y) if turned else (y, x), abs=0.15)
    assert outcome.image_shift_left < 0.15 and "was cut to" in outcome.message
    for stored in (load_correction(rig.record), replay(rig.record)):
        assert np.array_equal(stored.field(32), correction.field(32))
        assert stored.outcome.detail_gain == outcome.detail_gain


def test_a_correction_that_blurs_the_picture_is_not_kept(scope):
    rig = scope(sample="neurons", low_orders=0.8, **TISSUE)

    def blurred_if_corrected(frame):
        return gaussian_filter(frame.astype(float), 5 if rig.slm.wavefront.base else 0)

    correction = rig(cdash, scanner=seen_through(rig, blurred_if_corrected), at=(0, 4), **SHORT)
    outcome = correction.outcome
    assert (outcome.verdict, outcome.reason, outcome.shown) == ("no gain", "blurred", "uncorrected")
    assert outcome.enhancement > 1.2 and outcome.detail_gain < 1
    assert np.array_equal(rig.slm.frame, rig.slm.encode(Wavefront.uniform()))
    assert not load_correction(rig.record).kept.base


def test_a_layer_is_judged_by_its_signal_at_the_edge_of_the_field(scope):
    rig = scope(aberration=1)
    outcome = rig(cdash, scanner=rig.scanner, at=(60, -3), **SHORT).outcome
    assert outcome.verdict == "corrected" and np.isnan(outcome.image_shift).all()
    assert np.isnan(outcome.detail_gain) and "detail" not in outcome.message
    assert (rig.galvo_y.position, rig.galvo_x.position) == (60, -3)
    assert rig.record.start["plan_args"]["at"] == [60, -3]
    assert rig.record.column("pictures", "y").max() == pytest.approx(60 - 45 / 2 * 0.3925)


def test_a_failed_run_is_resumed_at_its_place(scope, RE):
    rig = scope(aberration=1)
    with pytest.raises(FailedStatus, match="scanner failed"):
        rig(cdash, scanner=seen_through(rig, lambda _: 1 / 0), at=(5, 6), max_dose=300)
    assert rig.truth.get().pupil_power == 0
    failed = rig.record
    rig.scanner.set((0, 0)).wait()
    with pytest.raises(ValueError, match="needs its scanner"):
        rig(resume_correction, failed)
    rig(resume_correction, failed, scanner=rig.scanner)
    assert (rig.galvo_y.position, rig.galvo_x.position) == (5, 6)


@pytest.mark.parametrize(("max_dose", "pixel_dwell"), [(400, 0.01), (400, 0.1), (900, 0.03)])
def test_max_dose_holds_with_the_pictures(scope, max_dose, pixel_dwell):
    bead = Sample("cell", cell_diameter=1.6, cell_at=(0, 1.2, -0.7), neuropil=0.002)
    rig = scope(sample=bead, low_orders=0.9, pixel_dwell=pixel_dwell, drift=0, **TISSUE)
    one_read = rig.truth.get().pupil_power ** 2
    # The plain strategy spends all that it is given.
    outcome = rig(cdash, scanner=rig.scanner, strategy="plain", max_dose=max_dose).outcome
    dose = rig.truth.get().dose / one_read
    assert 0.7 * max_dose < dose <= 1.02 * max_dose
    assert outcome.dose == pytest.approx(dose, rel=0.1)
    has_room = pixel_dwell < 0.1
    assert bool(rig.record.rows("pictures")) == has_room
    assert ("no room for pictures" not in outcome.message) == has_room


def test_a_bad_place_moves_nothing(scope):
    rig = scope()
    for options, error in [
        ({"at": (0, 0)}, TypeError),
        ({"scanner": rig.scanner, "at": (0, 61)}, LimitError),
        ({"scanner": rig.scanner, "at": (1, 2, 3)}, ValueError),
    ]:
        with pytest.raises(error):
            rig(cdash, **options)
    assert (rig.runs, rig.truth.get().dose) == ([], 0)


def test_the_shift_of_plane_waves_and_of_zernike_modes():
    frequencies = mode_frequencies(300)
    waves = np.exp(2j * np.pi * frequencies[..., None] * (np.arange(64) - 31.5) / 64)
    field = np.exp(1j * Zernike({4: 1.2, 3: 2, 6: 0.5}).phase(64))
    weights = np.einsum("my,yx,mx->m", waves[:, 0].conj(), field, waves[:, 1].conj())
    correction = Wavefront(frequencies, weights, base={4: -0.4, 11: 1})
    assert focus_shift(correction) == pytest.approx((0.8, 2, 0), abs=0.1)
    assert focus_shift(correction).z == pytest.approx(0.8, abs=0.05)


def test_the_planes_of_a_stack_lie_where_the_focus_drive_says(scope, RE):
    """The correction is drawn to a cell 4 µm below its depth."""
    rig = scope(sample=Sample("cell", cell_diameter=4, cell_at=(4, 0, 0)), low_orders=1, **TISSUE)
    field = {"size": 3, "pixel_size": 1, "scanner": rig.scanner, "focus": rig.focus_drive}
    options = {"planes": range(-2, 9), "correct_at": [0], "guide": (0, 0), "max_dose": 1200}
    stack = rig(correct_stack, **field, **options)
    correction = load_correction(rig.record, stream_prefix="depth_0_")
    assert correction.outcome.verdict == "corrected" and correction.outcome.shift_z > 2
    profile = stack.corrected.sum(axis=(1, 2)) ** 4
    assert np.average(stack.z, weights=profile) == pytest.approx(4, abs=1)
    rig.slm.set(Wavefront.uniform()).wait()
    RE(apply_correction(rig.slm, rig.record, at=(7, 0, 0)))
    assert abs(place_of_focus(rig)[0]) < 1 and rig.truth.get().strehl > 0.7


def test_patches_of_a_scanner_are_sharper_and_in_register(scope, RE, caplog):
    rig = scope(sample=Sample("beads", footprint=150), **TISSUE | {"aberration": 1.5})
    field = {"size": [16, 40], "pixel_size": 0.4, "scanner": rig.scanner}
    image = rig(correct_patches, **field, patches=[1, 2], **SHORT)
    record = rig.record
    assert np.array_equal(load_image(record).corrected, image.corrected)
    for row in record.rows("patches"):
        assert np.hypot(*(rig.specimen.beads - (row["y"], row["x"])).T).min() < 1.5
    for half in (np.s_[:, :50], np.s_[:, 50:]):
        assert image.corrected[half].max() > 3 * image.uncorrected[half].max()
        assert np.hypot(*find_shift(image.uncorrected[half], image.corrected[half])) < 1
    labels = [text.get_text() for text in plot(record).axes[1].texts]
    assert labels == [f"{gain:.1f}-fold" for gain in record.column("patches", "enhancement")]
    with pytest.raises(ValueError, match="the place that you give as at="):
        load_correction(record)
    for place, is_far in (((0, 15), False), ((0, 500), True)):
        caplog.clear()
        RE(apply_correction(rig.slm, record, at=place))
        warnings = [each.message for each in caplog.records if each.levelname == "WARNING"]
        assert any("nearest correction" in each for each in warnings) == is_far
