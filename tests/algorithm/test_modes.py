import numpy as np
import pytest
from plain import plane_wave

from cdash_plans.algorithm import Wavefront, mode_frequencies


def test_the_order_that_stored_weights_rely_on():
    first = [[0, 0], [-1, 0], [0, -1], [0, 1], [1, 0], [-1, -1], [-1, 1], [1, -1], [1, 1], [-2, 0]]
    assert mode_frequencies(10).tolist() == first


@pytest.mark.parametrize("count", [2, 5, 256, 2560])
def test_modes_are_the_lowest_frequencies_in_rising_order(count):
    radii = np.hypot(*mode_frequencies(count).T)
    every = np.sort(np.hypot(*np.mgrid[-60:61, -60:61]).ravel())
    np.testing.assert_allclose(radii, every[:count])
    assert len(np.unique(mode_frequencies(count), axis=0)) == count


@pytest.mark.parametrize("size", [5, 16])
def test_a_full_set_is_an_orthonormal_basis(size):
    basis = np.array([plane_wave(f, size).ravel() for f in mode_frequencies(size**2, size)])
    np.testing.assert_allclose(basis @ basis.conj().T / size**2, np.eye(size**2), atol=1e-12)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_a_field_is_the_normalised_sum_of_its_modes(scale):
    rng = np.random.default_rng(0)
    frequencies, weights = mode_frequencies(30), rng.normal(size=(30, 2)) @ [1, 1j]
    total = sum(w * plane_wave(f, 21) for w, f in zip(weights, frequencies, strict=True))
    field = Wavefront(frequencies, scale * weights).field(21)
    np.testing.assert_allclose(field, total / np.sqrt(np.mean(np.abs(total) ** 2)), atol=1e-12)


def test_no_weights_mean_the_uniform_beam():
    np.testing.assert_allclose(Wavefront(mode_frequencies(4), np.zeros(4)).field(8), 1)


@pytest.mark.parametrize(
    ("frequencies", "weights", "cause"),
    [([[0, 0]], [np.nan], "finite"), ([[0, 0]], [1, 2], "each weight"), ([[0.5, 0]], [1], "whole")],
)
def test_a_bad_wavefront_is_refused(frequencies, weights, cause):
    with pytest.raises(ValueError, match=cause):
        Wavefront(frequencies, weights)
