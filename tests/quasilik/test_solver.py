"""Root finding on exact moments."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from skqle.quasilik._moments import Moments
from skqle.quasilik._roots._score import Score, Target
from skqle.quasilik._roots._solver import find_roots, minimise_deviance


class Linear:
    def __init__(self, matrix):
        self.matrix = matrix

    def mean(self, points):
        return points @ self.matrix.T

    def moments(self, points):
        identity = np.tile(np.eye(len(self.matrix)), (len(points), 1, 1))
        jacobian = np.tile(self.matrix, (len(points), 1, 1))
        return Moments(self.mean(points), jacobian, identity, 0 * identity)


@given(st.integers(0, 10**6))
def test_bounded_scoring_is_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    matrix = 10 * rng.normal(size=(5, 3))
    y = matrix @ rng.uniform(-0.5, 1.5, 3) + rng.normal(size=5)
    points, left = find_roots(Linear(matrix), Target(y[None]), rng.random((2, 3)))
    assert_allclose(points, [lsq_linear(matrix, y, (0, 1), "bvls").x] * 2, atol=1e-4)
    assert (left < 1e-8).all()


def test_fallback_finds_the_root_without_derivatives():
    matrix = np.array([[20.0, 5], [0, 10], [3, 3]])
    target = Target((matrix @ [0.3, 0.8])[None])
    point, solved = minimise_deviance(Linear(matrix), target, np.array([1.0, 0.1]), 0.1 * np.eye(2))
    assert solved
    assert_allclose(point, [0.3, 0.8], atol=1e-4)


def test_the_information_is_positive_however_singular_the_covariance():
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(200, 6, 3))
    jacobians = factors[..., :1] * [1, 1 + 1e-9]
    moments = Moments(np.zeros((200, 6)), jacobians, factors @ factors.mT, np.zeros((200, 6, 6)))
    surrogate = SimpleNamespace(moments=lambda points: moments)
    score = Score(surrogate, np.zeros((200, 2)), Target(np.zeros((1, 6))))
    assert (np.linalg.eigvalsh(score.information) > 0).all()
