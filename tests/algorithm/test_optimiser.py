import numpy as np
import plain
import pytest

from cdash_plans.algorithm import Optimiser, Settings, Wavefront, mode_frequencies, optimise

SIZE = 8


def layer(seed=0, order=2):
    screen = np.exp(2j * np.pi * np.random.default_rng(seed).random((SIZE, SIZE)))
    return lambda field: np.sum(np.abs(np.fft.fft2(field * screen) / SIZE**2) ** (2 * order))


def corrected(measure, **settings):
    settings = Settings(**{"num_modes": SIZE**2, "pattern_size": SIZE} | settings)
    return optimise(lambda shown: measure(shown.field(SIZE)), settings)


@pytest.mark.parametrize("method", ["cdash", "dash"])
@pytest.mark.parametrize(("steps", "order", "f"), [(3, 2, 0.2), (5, 3, 0.1), (4, 1.5, 0.3)])
def test_the_weights_are_those_of_the_printed_algorithm(method, steps, order, f):
    measure = layer(order=order)
    options = {"num_steps": steps, "nonlinearity": order, "test_fraction": f}
    ours = corrected(measure, method=method, initial_weight=0.3, num_iterations=2, **options)
    modes = [plain.plane_wave(k, SIZE) for k in mode_frequencies(SIZE**2, SIZE)]
    c1 = 0.3 * measure(np.ones((SIZE, SIZE))) ** (1 / order)
    theirs = plain.wavefront_sensing(measure, modes, c1, 2, steps, f, order, method == "dash")
    np.testing.assert_allclose(ours.weights, theirs, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_complete_basis_restores_the_focus(seed):
    measure = layer(seed)
    assert measure(np.ones((SIZE, SIZE))) < 0.06
    assert measure(corrected(measure).field(SIZE)) > 0.95


@pytest.mark.parametrize("method", ["cdash", "dash"])
@pytest.mark.parametrize("gain", [1e-15, 1e12])
def test_the_detectors_unit_does_not_matter(method, gain):
    measure = layer()
    scaled = corrected(lambda field: gain * measure(field), method=method)
    expected = corrected(measure, method=method).field(SIZE)
    np.testing.assert_allclose(scaled.field(SIZE), expected, atol=1e-7)


@pytest.mark.parametrize("method", ["cdash", "dash"])
@pytest.mark.parametrize("values", [[0], [-1], [7], [0, 0, 0, 0, 1], [-2, 0, 1e-300, 1e30]])
def test_hopeless_readings_leave_a_finite_correction(method, values):
    rng = np.random.default_rng(0)

    def measure(field):
        assert np.isfinite(field).all()
        return rng.choice(values)

    field = corrected(measure, method=method, num_modes=9).field(SIZE)
    assert np.mean(np.abs(field) ** 2) == pytest.approx(1)


def test_a_perfect_focus_is_kept_when_taking_piston_out_leaves_nothing():
    correction = corrected(lambda field: np.abs(field.mean()) ** 4, num_modes=9)
    assert np.abs(correction.field(SIZE).mean()) == pytest.approx(1)


def test_a_start_keeps_its_gain_from_the_first_measurement_on():
    measure = layer()
    start = corrected(measure)
    settings = Settings(num_modes=SIZE**2, pattern_size=SIZE, num_iterations=1)
    optimiser = Optimiser(settings, measure(start.field(SIZE)), start)
    while probe := optimiser.ask():
        optimiser.tell([measure(step.field(SIZE)) for step in probe.steps])
        assert measure(optimiser.correction.field(SIZE)) > 0.95
    assert optimiser.num_done == SIZE**2


def test_asking_and_refused_readings_change_nothing():
    optimiser = Optimiser(Settings(), 100.0)
    for signals in ([1, 2], [1, np.nan, 3]):
        with pytest.raises(ValueError, match="readings"):
            optimiser.tell(signals)
        assert optimiser.ask().mode == 1
    np.testing.assert_allclose(optimiser.correction.field(8), Wavefront.uniform().field(8))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("num_modes", 1),
        ("num_modes", 10**9),
        ("num_modes", 10**400),
        ("num_modes", 2.5),
        ("num_modes", "256"),
        ("num_iterations", 0),
        ("num_iterations", True),
        ("num_steps", 2),
        ("test_fraction", 0),
        ("test_fraction", 1),
        ("test_fraction", np.nan),
        ("nonlinearity", 0),
        ("nonlinearity", 10**400),
        ("initial_weight", -1),
        ("pattern_size", 10**6),
        ("method", "gs"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        Settings(**{name: value})
