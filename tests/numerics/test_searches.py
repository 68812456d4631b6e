"""Newton's method, the inversion of a test and whole numbers, against closed forms."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skqle._numerics import ParameterSpace, Quadratic, invert, nearest_whole, newton


def bowl(centre, curvature):
    def loss(points):
        return np.einsum("mi,ij,mj->m", points - centre, curvature, points - centre)

    def expand(points, rows):
        return Quadratic(
            (centre - points) @ curvature,
            np.tile(curvature, (len(points), 1, 1)),
            lambda trials, which: loss(trials) < loss(points[which]),
        )

    return expand


def test_newton_holds_coordinates_and_marks_what_is_infeasible():
    expand = bowl(np.array([0.5, 0.5]), 1e3 * np.array([[2.0, 1], [1, 2]]))
    starts = np.array([[0.3, 0.1], [0.7, 0.9], [0.9, 0.0], [0.1, 0.1]])
    held = np.array([[True, False]] * 3 + [[False, False]])
    found = newton(expand, starts, held, tolerance=1e-8, allows=lambda x: x.sum(axis=1) < 0.8)
    assert found.feasible.tolist() == [True, True, False, True]
    assert_allclose(found.points, [[0.3, 0.5], [0.7, 0.1], [0.9, 0], [0.4, 0.4]], atol=1e-3)


def test_a_smooth_statistic_is_inverted_in_few_calls():
    calls, errors = [], np.array([0.1, 0.3, 5.0])

    def excess(x, lines):
        calls.append(len(x))
        return np.abs(np.log(x / 0.3 + 1e-300)) / errors[lines] - 2

    grids = 0.3 + 0.3 * np.outer(errors, [-2, 2])
    known = np.full(3, 0.3), -2.0
    sets = invert(excess, grids[:2], 0.3 * errors[:2], estimates=(known[0][:2], -2), limits=(0, 1))
    assert_allclose(np.squeeze(sets), 0.3 * np.exp(np.outer(errors[:2], [-2, 2])), atol=3e-4)
    assert len(calls) <= 5
    assert invert(excess, grids, 0.3 * errors, estimates=known, limits=(0, 1))[2][0][1] == 1


@pytest.mark.parametrize("shape", [lambda f: f, np.sign, lambda f: np.where(f < 0, f, np.inf)])
def test_pieces_unbounded_ends_and_jumps(shape):
    def excess(x, lines):
        return shape(np.where(lines == 0, (x + 2.1) * (x - 0.3) * (x - 1.7), 1 + x**2))

    pieces, empty = invert(excess, [np.arange(-5.0, 6)] * 2, 1.0, tolerance=1e-9)
    assert_allclose(pieces, [(-np.inf, -2.1), (0.3, 1.7)], atol=1e-8)
    assert empty == []


@pytest.mark.parametrize("shape", [lambda f: f, np.sign, np.cbrt])
def test_a_piece_goes_on_beyond_its_grid_whatever_the_place_before_says(shape):
    for ends in np.sort(np.random.default_rng(0).uniform(-0.1, 1.1, (20, 6))):

        def excess(x, lines, ends=ends):
            return shape(100 * np.prod(x[:, None] - ends, axis=1))

        grid = (ends[1:] + ends[:-1]) / 2  # one place in each piece and each gap
        (pieces,) = invert(excess, [grid], 0.1, limits=(0, 1), tolerance=1e-6)
        expected = [(low, high) for low, high in ends.reshape(-1, 2).clip(0, 1) if low < high]
        assert_allclose(pieces, expected, atol=1e-6)


def test_a_plateau_just_below_the_critical_value_is_no_end():
    def excess(x, lines):
        return np.maximum(-1e-3 - np.exp(-200 * np.abs(x - 0.5)), 50 * (x - 0.9))

    ((piece,),) = invert(excess, [np.array([0.49, 0.5, 0.51])], 0.005, limits=(0, 1))
    assert_allclose(piece, (0, 0.9), atol=1e-3)


def test_the_nearest_whole_point_follows_the_ridge():
    space = ParameterSpace.from_bounds({"a": (0, 10), "b": (0, 10)}, integer=["a", "b"])
    point, covariance = np.array([0.44, 0.56]), np.array([[1, 0.99], [0.99, 1]]) / 100
    everywhere = np.array([*product(range(11), repeat=2)]) / 10 - point
    expected = np.sort(np.sum(everywhere @ np.linalg.inv(covariance) * everywhere, axis=1))
    assert_allclose(nearest_whole(space, point, covariance, 4)[1], expected[:4])
