import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdash_plans.algorithm import PhaseStep, Wavefront, mode_frequencies
from cdash_plans.frames import GreyFrame, PhaseFrame
from devices import EfficiencyTable, FlatnessMap, PhaseTable
from devices.hologram import Encoder, Encoding, grating_efficiency


def random_wavefront(seed, modes=21, phase_only=False):
    weights = np.random.default_rng(seed).normal(size=(modes, 2)) @ [1, 1j]
    return Wavefront(mode_frequencies(modes), weights, phase_only)


def encoder(size=200, **options):
    square = {"shape": (size, size), "pattern_size": size, "pattern_center": (size // 2,) * 2}
    return Encoder(Encoding(**square | options))


def grey_error(grey, phase, levels=256):
    return np.abs((grey - np.rint(phase / (2 * np.pi) * levels) + levels / 2) % levels - levels / 2)


def through_iris(phase, period, order=0):
    size = len(phase)
    cycles = np.fft.fftfreq(size, 1 / size)
    tilted = np.exp(1j * phase - 2j * np.pi * order * np.arange(size) / period)
    return np.fft.ifft2(
        np.fft.fft2(tilted) * (np.hypot(cycles[:, None], cycles) < size / period / 2)
    )


def mismatch(field, wanted):
    """The rms error after the best complex scaling."""
    overlap = abs(np.vdot(wanted, field)) / np.linalg.norm(wanted) / np.linalg.norm(field)
    return np.sqrt(1 - overlap**2)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    size=st.integers(24, 70),
    modes=st.integers(1, 120),
    alpha=st.floats(0.02, 1),
    period=st.integers(5, 12),
    order=st.integers(-2, 2),
    bits=st.sampled_from([8, 10, 12]),
    phase_only=st.booleans(),
    fraction=st.floats(0.01, 0.45),
)
def test_the_kernel_is_within_one_grey_level_of_plain_numpy(
    seed, size, modes, alpha, period, order, bits, phase_only, fraction
):
    step = PhaseStep(random_wavefront(seed, modes, phase_only), (2, -3), fraction, seed % 7)
    options = {"power_fraction": alpha, "grating_period": period, "grating_order": order}
    frame = encoder(size, bit_depth=bits, **options).frame(step)
    assert frame.dtype == (np.uint8 if bits == 8 else np.uint16)
    expected = plain.phi_slm(step.field(size), alpha, period, order)
    assert grey_error(frame, expected, 2**bits).max() <= 1


def test_at_full_size_nearly_every_pixel_is_exact():
    wavefront = random_wavefront(0, 256)
    error = grey_error(encoder(400).frame(wavefront), plain.phi_slm(wavefront.field(400), 0.2, 10))
    assert error.max() <= 1
    assert error.mean() < 0.02


@pytest.mark.parametrize(("alpha", "fraction"), [(0.2, 0.2), (0.4, 0.05), (0.9, 0.5), (0.2, 1)])
def test_the_clamp_misses_no_bright_tile(alpha, fraction):
    step = PhaseStep(random_wavefront(4, 256), (2, 3), fraction, 1.0)
    frame = encoder(403, power_fraction=alpha, bit_depth=12).frame(step)
    error = grey_error(frame, plain.phi_slm(step.field(403), alpha, 10), 2**12)
    assert np.quantile(error, 0.9999) <= 1
    assert error.mean() < 0.05


def test_beams_that_cancel_give_darkness_and_never_a_blank():
    frame = encoder().frame(PhaseStep(Wavefront.uniform(), (0, 0), 0.5, np.pi))
    assert np.mean(np.abs(through_iris(frame * (2 * np.pi / 256), 10)) ** 2) < 0.01


@pytest.mark.parametrize(("period", "order"), [(10, 0), (7, 0), (4, 0), (8, 1), (8, -1), (10, 2)])
def test_the_iris_recovers_amplitude_and_phase(period, order):
    wavefront = random_wavefront(3, modes=9)
    frame = encoder(560, grating_period=period, grating_order=order).frame(wavefront)
    field = through_iris(frame * (2 * np.pi / 256), period, order)
    wanted = wavefront.field(560)
    assert mismatch(field, wanted) < 0.05
    assert mismatch(np.exp(1j * np.angle(wanted)), wanted) > 0.3
    assert np.mean(np.abs(field) ** 2) == pytest.approx(0.2, rel=0.04)


@pytest.mark.parametrize("alpha", [0.05, 0.2, 0.5, 0.9])
@pytest.mark.parametrize("period", [5, 10])
def test_the_uniform_grating_passes_alpha_and_adds_no_phase(alpha, period):
    frame = encoder(power_fraction=alpha, grating_period=period).frame(Wavefront.uniform())
    mean_field = np.exp(2j * np.pi / 256 * frame).mean()
    assert mean_field == pytest.approx(-np.sqrt(alpha), abs=0.007)
    assert np.ptp(frame) < 200  # No tooth crosses the wrap.


def test_dash_carries_the_same_grating():
    flat = Wavefront(mode_frequencies(1), [1], phase_only=True)
    np.testing.assert_array_equal(encoder().frame(flat), encoder().frame(Wavefront.uniform()))


@pytest.mark.parametrize("order", [0, 1, -2])
def test_the_closed_form_efficiency_is_the_sum_over_one_tooth(order):
    depth = np.linspace(-2, 2, 81)
    expected = plain.efficiency(depth, 10, order)
    np.testing.assert_allclose(grating_efficiency(depth, 10, order), expected, atol=1e-12)


def test_the_pattern_sits_where_it_is_put_and_the_rest_goes_to_the_iris():
    wavefront = random_wavefront(1)
    frame = encoder(100, shape=(150, 400), pattern_center=(60, 313)).frame(wavefront)
    np.testing.assert_array_equal(frame[10:110, 263:363], encoder(100).frame(wavefront))
    assert abs(np.exp(2j * np.pi / 256 * frame[110:]).mean()) < 0.01


def test_a_frame_does_not_depend_on_earlier_frames():
    used, wavefront = encoder(), random_wavefront(1)
    for seed in range(3):
        used.frame(PhaseStep(random_wavefront(seed, 50, True), (1, 1), 0.2, 1))
    np.testing.assert_array_equal(used.frame(wavefront), encoder().frame(wavefront))


@pytest.mark.parametrize("stroke", [1.0, 1.6, -1.2])
@pytest.mark.parametrize("shown", ["wavefront", "phases"])
def test_table_and_flatness_are_each_applied_exactly_once(stroke, shown):
    response = 2 * np.pi * stroke * (np.arange(256) / 255) ** 1.3
    bulge = 9 * np.hypot(*np.indices((150, 260)) / 200) ** 2
    calibrated = encoder(
        100,
        shape=bulge.shape,
        pattern_center=(70, 180),
        phase_table=PhaseTable(np.arange(256), response),
        flatness_map=FlatnessMap(-bulge),
    )
    target = random_wavefront(2)
    wanted = plain.phi_slm(target.field(100), 0.2, 10)
    if shown == "phases":
        target = PhaseFrame(np.pad(wanted, [(20, 30), (130, 30)]))
    actual = (response[calibrated.frame(target)] + bulge)[20:120, 130:230]
    error = np.angle(np.exp(1j * (actual - response.min() - wanted)))
    assert np.abs(error).max() < 0.6 * np.abs(np.diff(response)).max()


def test_a_short_stroke_gives_the_nearest_phase_that_it_has():
    response = np.linspace(0, 1.5 * np.pi, 256)
    wanted = np.linspace(0, 2 * np.pi, 400, endpoint=False).reshape(20, 20)
    short = encoder(20, phase_table=PhaseTable(np.arange(256), response))
    error = np.abs(np.exp(1j * response[short.frame(PhaseFrame(wanted))]) - np.exp(1j * wanted))
    least = np.abs(np.exp(1j * response) - np.exp(1j * wanted[..., None])).min(axis=-1)
    np.testing.assert_allclose(error, least, atol=0.002)


def test_grey_frames_bypass_the_calibrations():
    grey = np.arange(400).reshape(20, 20) % 256
    calibrated = encoder(20, flatness_map=FlatnessMap(np.ones((20, 20))))
    np.testing.assert_array_equal(calibrated.frame(GreyFrame(grey)), grey)


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize("order", [0, 1])
def test_a_measured_table_corrects_a_panel_that_falls_short(noise, order):
    depth = np.linspace(0, 2.4 if order == 0 else 1.5, 73)
    power = plain.efficiency(0.85 * depth, 10, order)
    power += np.random.default_rng(0).normal(0, noise, depth.size)
    table = EfficiencyTable(depth[::-1], 37 * power[::-1])
    for alpha in (0.05, 0.2, 0.5, 0.8):
        options = {"power_fraction": alpha, "grating_order": order}
        frame = encoder(efficiency_table=table, **options).frame(Wavefront.uniform())
        asked = np.unwrap(frame[0, :10] * (2 * np.pi / 256) * 1.0, period=2 * np.pi)
        passed = abs(np.exp(0.85j * asked - 2j * np.pi * order * np.arange(10) / 10).mean()) ** 2
        assert passed == pytest.approx(alpha, abs=0.02)


def test_a_recorded_encoding_gives_the_same_frames():
    rng = np.random.default_rng(0)
    depth = np.linspace(0, 1, 30)
    original = encoder(
        40,
        phase_table=PhaseTable([0, 100, 255], [0.1, 3, 7]),
        efficiency_table=EfficiencyTable(depth, plain.efficiency(depth, 10)),
        flatness_map=FlatnessMap(rng.normal(0, 9, (40, 40))),
    )
    record = {name: original.encoding.recorded(name) for name in vars(original.encoding)}
    rebuilt, wavefront = Encoder(Encoding.from_record(record)), random_wavefront(0)
    np.testing.assert_array_equal(rebuilt.frame(wavefront), original.frame(wavefront))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pattern_center": (20, 100)}, "does not fit"),
        ({"pattern_size": 300}, "pattern_size"),
        ({"shape": (10**6, 10**6)}, "shape"),
        ({"shape": 200}, "pair"),
        ({"power_fraction": 0}, "power_fraction"),
        ({"power_fraction": 20}, "power_fraction"),
        ({"grating_period": 1}, "grating_period"),
        ({"grating_order": 5}, "grating_order"),
        ({"bit_depth": 24}, "bit_depth"),
        ({"phase_table": PhaseTable([0, 1023], [0, 7])}, "bit_depth"),
        ({"shape": (200, 300), "flatness_map": FlatnessMap(np.zeros((300, 200)))}, "transposed"),
        ({"efficiency_table": EfficiencyTable([0, 1], [1, 0.3])}, "never falls below"),
    ],
)
def test_a_bad_encoding_names_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        encoder(**options)
