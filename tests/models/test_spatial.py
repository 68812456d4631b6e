import numpy as np
import pytest
from numpy.testing import assert_allclose

from skqle import models


def test_boolean_image_is_the_union_of_its_discs():
    image = models.boolean_image(np.array([12, 0.13]), np.random.default_rng(0))
    rng, side = np.random.default_rng(0), 5.26
    x, y = side * rng.random((2, rng.poisson(12 * side**2))) - 0.13
    centres = (np.arange(100) + 0.5) * 0.05
    squares = (centres[:, None, None] - y) ** 2 + (centres[:, None] - x) ** 2
    assert (image == (squares <= 0.13**2).any(axis=2)).all()


def test_boolean_statistics_of_a_rectangle():
    image = np.zeros((100, 100), dtype=bool)
    image[10:20, 30:50] = True
    expected = 0.02, np.pi / 4 * 60 / (99**2 * 0.05), 1 / (99 * 0.05) ** 2
    assert_allclose(list(models.boolean_statistics(image).values()), expected)


@pytest.mark.parametrize("use_euler", [True, False])
def test_method_of_intensities_inverts_the_exact_densities(use_euler):
    vacant = np.exp(-15 * np.pi * 0.1**2)
    exact = {"area": 1 - vacant, "boundary": 3 * np.pi * vacant}
    exact["euler"] = (15 - 15**2 * np.pi * 0.1**2) * vacant
    found = models.method_of_intensities(exact, use_euler=use_euler)
    assert found == pytest.approx({"intensity": 15, "radius": 0.1})


def test_cluster_intensity_and_k_of_a_poisson_pattern():
    rng = np.random.default_rng(0)
    counts = [len(models.matern_cluster(np.array([20, 0.1, 3]), rng)) for _ in range(1000)]
    assert np.mean(counts) == pytest.approx(60, abs=4 * np.std(counts) / np.sqrt(1000))
    ks = [models.ripley_k(rng.random((50, 2)), [0.3])[0] for _ in range(500)]
    assert np.mean(ks) == pytest.approx(np.pi * 0.09, abs=4 * np.std(ks) / np.sqrt(500))
    assert models.load_redwood().shape == (62, 2)
