import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdash_plans.algorithm import fit_phase_steps, step_phases

orders = st.sampled_from([1, 2, 2.4, 3])
readings = st.lists(st.floats(-1e6, 1e12, allow_subnormal=False), min_size=3, max_size=30)


@given(st.floats(1e-3, 1e3), st.floats(0.01, 0.95), st.floats(-3, 3), st.integers(3, 40), orders)
def test_two_beams_at_one_spot_are_recovered(strong, ratio, phase, steps, order):
    v_plus, v_minus = strong * np.exp(1j * phase), strong * ratio
    signals = np.abs(v_plus + v_minus * np.exp(1j * step_phases(steps))) ** (2 * order)
    fit = fit_phase_steps(signals, order)
    assert fit.weight == pytest.approx(v_plus * v_minus, rel=1e-9)
    assert fit.mean_power == pytest.approx(strong**2 + v_minus**2)
    assert (fit.v_plus, fit.v_minus) == pytest.approx((strong, v_minus))
    assert np.isnan(fit.fit_error) if steps == 3 else fit.relative_fit_error < 1e-9


def test_the_fit_error_is_the_rms_of_what_two_beams_cannot_explain():
    phases = step_phases(12)
    fit = fit_phase_steps(10 + 3 * np.cos(phases) + 0.5 * np.cos(2 * phases), nonlinearity=1)
    assert fit.fit_error == pytest.approx(0.5 / np.sqrt(2))
    assert fit.relative_fit_error == pytest.approx(0.05 / np.sqrt(2))


@given(readings, orders)
def test_any_finite_readings_give_a_finite_fit(signals, order):
    fit = fit_phase_steps(signals, order)
    assert np.isfinite([fit.weight, fit.mean_power, fit.v_plus, fit.v_minus]).all()
    assert 0 <= fit.v_minus <= fit.v_plus * (1 + 1e-12)
    assert fit.v_plus**2 + fit.v_minus**2 == pytest.approx(fit.mean_power)


@given(readings, st.integers(1, 29))
def test_rotating_the_readings_turns_the_weight(signals, shift):
    fit, turned = fit_phase_steps(signals), fit_phase_steps(np.roll(signals, shift))
    expected = fit.weight * np.exp(2j * np.pi * shift / len(signals))
    assert turned.weight == pytest.approx(expected, abs=1e-9 * fit.mean_power)


@pytest.mark.parametrize("signals", [[1, 2], [1, np.nan, 2], [1, np.inf, 2]])
def test_unusable_readings_are_refused(signals):
    with pytest.raises(ValueError, match="readings"):
        fit_phase_steps(signals)
