"""Rectangular patterns, the grating's direction, and panels with few levels."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdash_plans.algorithm import PhaseStep, Wavefront, mode_frequencies
from devices import FlatnessMap, PhaseTable, SoftSLM
from devices.hologram import Encoder, Encoding

# The displacements of a TI PLM's mirrors as slmsuite has them, scaled to 15/16 of a wave.
PLM = (2 * np.pi * 15 / 16) * np.array(
    [
        *(0.0, 0.0126, 0.0259, 0.0495, 0.071, 0.0878, 0.1382, 0.2153),
        *(0.3274, 0.361, 0.4204, 0.5046, 0.5916, 0.673, 0.8254, 1.0),
    ]
)
PANELS = {
    "4 bits": 2 * np.pi * np.arange(16) / 16,
    "6 bits": 2 * np.pi * np.arange(64) / 64,
    "PLM": PLM,
    "falling, 1.3 waves": -2.6 * np.pi * (np.arange(32) / 32) ** 1.2,
}


def encoder(shape, **options):
    center = shape[0] // 2, shape[1] // 2
    return Encoder(Encoding(shape=shape, pattern_size=shape, pattern_center=center, **options))


def speckle(seed, modes=21, **options):
    weights = np.random.default_rng(seed).normal(size=(modes, 2)) @ [1, 1j]
    return Wavefront(mode_frequencies(modes), weights, **options)


def positions(shape):
    return np.meshgrid(*((np.arange(n) - (n - 1) / 2) / n for n in shape), indexing="ij")


def summed(wavefront, shape):
    y, x = positions(shape)
    terms = zip(wavefront.frequencies, wavefront.weights, strict=True)
    field = sum(w * np.exp(2j * np.pi * (f[0] * y + f[1] * x)) for f, w in terms)
    return field / np.linalg.norm(wavefront.weights)


def hologram(field, axis, *grating):
    return plain.phi_slm(field, *grating) if axis else plain.phi_slm(field.T, *grating).T


def grey_error(grey, phase):
    return np.abs((grey - np.rint(phase / (2 * np.pi) * 256) + 128) % 256 - 128)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(40, 140), st.integers(40, 140)),
    axis=st.sampled_from([0, 1]),
    period=st.integers(5, 9),
    order=st.integers(-1, 1),
    alpha=st.floats(0.05, 0.9),
    phase_only=st.booleans(),
)
def test_a_rectangle_is_within_one_grey_level_of_plain_numpy(
    seed, shape, axis, period, order, alpha, phase_only
):
    def shown(field):
        return np.exp(1j * np.angle(field)) if phase_only else field

    reference, (y, x) = speckle(seed, phase_only=phase_only), positions(shape)
    test = np.exp(2j * np.pi * (2 * y - 3 * x) + 1j)
    field = shown(np.sqrt(0.8) * shown(summed(reference, shape)) + np.sqrt(0.2) * test)
    grating = {"power_fraction": alpha, "grating_period": period, "grating_order": order}
    frame = encoder(shape, grating_axis=axis, **grating).frame(
        PhaseStep(reference, (2, -3), 0.2, 1)
    )
    assert grey_error(frame, hologram(field, axis, alpha, period, order)).max() <= 1


@pytest.mark.parametrize("shape", [(150, 212), (212, 150)])
def test_a_base_is_stretched_with_the_pattern(shape):
    base, (y, _) = speckle(1, 9), positions(shape)
    tilt = 2 * np.pi * np.add.outer(2 * positions((30, 30))[0][:, 0], np.zeros(30))
    frame = encoder(shape).frame(speckle(2, base=[base, *Wavefront.uniform(tilt).base]))
    field = summed(speckle(2), shape) * summed(base, shape) * np.exp(4j * np.pi * y)
    assert np.quantile(grey_error(frame, hologram(field, 1, 0.2, 10)), 0.995) <= 1


@pytest.mark.parametrize("bit_depth", [4, 8])
def test_turning_the_grating_turns_the_whole_panel(bit_depth):
    wavefront, flatness = speckle(0), np.random.default_rng(0).uniform(0, 1, (70, 90))
    turned = Wavefront(wavefront.frequencies[:, ::-1], wavefront.weights)
    frames = []
    for axis, target, step in ((1, wavefront, 1), (0, turned, -1)):
        slm = SoftSLM(
            frames.append,
            (70, 90)[::step],
            pattern_size=(41, 60)[::step],
            pattern_center=(30, 47)[::step],
            flatness_map=FlatnessMap(flatness if axis else flatness.T),
            grating_axis=axis,
            bit_depth=bit_depth,
            name="slm",
        )
        slm.set(target).wait()
    assert np.mean(frames[0] != frames[1].T) < 0.002


def test_the_iris_lies_along_the_grating():
    modes = speckle(0, 150)
    encoder((40, 100)).check(modes)
    with pytest.raises(ValueError, match=r"next order lies at 4\.0"):
        encoder((40, 100), grating_axis=0).check(modes)


def test_a_square_is_one_number_and_a_rectangle_must_fit():
    slm = SoftSLM(len, (60, 80), pattern_size=[50, 50], name="slm")
    assert slm.pattern_size.get() == 50
    slm.pattern_size.put((50, 70))
    assert slm.read_configuration()["slm_pattern_size"]["value"] == [50, 70]
    with pytest.raises(ValueError, match="pattern_size's rows"):
        slm.pattern_size.put((70, 50))
    with pytest.raises(ValueError, match="grating_axis"):
        slm.grating_axis.put(2)


def coarse(panel, **options):
    phases = PANELS[panel]
    table = None if "bits" in panel else PhaseTable(np.arange(phases.size), phases)
    bits = phases.size.bit_length() - 1
    return phases, encoder((240, 240), bit_depth=bits, phase_table=table, **options)


@pytest.mark.parametrize("panel", PANELS)
@pytest.mark.parametrize(("period", "axis"), [(10, 1), (8, 0), (6, 1)])
def test_a_coarse_panels_grating_passes_what_is_asked_at_any_phase(panel, period, axis):
    phases, coder = coarse(panel, grating_period=period, grating_axis=axis)
    pistons = np.exp(2j * np.pi * np.arange(23) / 23)
    frames = [coder.frame(Wavefront(mode_frequencies(1), [piston])) for piston in pistons]
    fields = np.exp(1j * phases[frames]).mean(axis=(1, 2))
    assert abs(fields[0]) ** 2 == pytest.approx(0.2, abs=0.01)
    assert np.abs(fields) ** 2 == pytest.approx(0.2, abs=0.02 if panel == "PLM" else 0.01)
    assert np.std(np.angle(fields / pistons / (fields / pistons).mean())) < 0.03


@pytest.mark.parametrize("panel", ["4 bits", "PLM"])
def test_dithering_brings_the_field_behind_the_iris_closer(panel):
    def error(dither):
        phases, coder = coarse(panel, grating_period=5, dither=dither)
        cycles = np.fft.fftfreq(240, 1 / 240)
        spectrum = np.fft.fft2(np.exp(1j * phases[coder.frame(speckle(0))]))
        field = np.fft.ifft2(spectrum * (np.hypot(cycles[:, None], cycles) < 24))
        return np.linalg.norm(field + np.sqrt(0.2) * wanted) / np.linalg.norm(field)

    wanted = summed(speckle(0), (240, 240))
    assert error(True) < 0.75 * error(False)


def test_a_run_that_recorded_no_dither_gives_the_frames_that_it_showed():
    encoding = coarse("4 bits")[1].encoding
    record = {name: encoding.recorded(name) for name in vars(encoding)}
    assert Encoding.from_record(record).dither
    del record["dither"], record["grating_axis"]
    assert Encoding.is_recorded_in(record)
    frame = Encoder(Encoding.from_record(record)).frame(Wavefront.uniform())
    rounded = np.rint(plain.phi_slm(np.ones((240, 240)), 0.2, 10) / (2 * np.pi) * 16)
    np.testing.assert_array_equal(frame, rounded)
