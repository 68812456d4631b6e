import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist

from skqle import latin_hypercube
from skqle._numerics import ParameterSpace
from skqle.simulation._records._points import normal_in_cube


@given(st.lists(st.floats(0, 1), min_size=2, max_size=2), st.floats(1e-12, 1e9))
def test_unit_cube_round_trip_stays_within_the_bounds(unit, low):
    space = ParameterSpace.from_bounds({"a": (low, 70 * low), "b": (3, 3), "c": (-0.1, 0.7)}, "a")
    theta = space.from_unit(np.array(unit))
    assert ((space.lower <= theta) & (theta <= space.upper)).all()
    assert_allclose(theta, [low * 70 ** unit[0], 3, 0.8 * unit[1] - 0.1], atol=1e-15)
    assert_allclose(space.to_unit(theta), unit, atol=1e-12)
    assert_allclose(space.stretch(np.array(unit)), [theta[0] * np.log(70), 0.8])


@pytest.mark.parametrize(
    ("bounds", "log_scale", "message"),
    [
        ({"a": (2, 1)}, (), "bounds of 'a'"),
        ({"a": (0, np.inf)}, (), "bounds of 'a'"),
        ({"a": 3}, (), "bounds of 'a'"),
        ({"a": (1, 1)}, (), "Every parameter is fixed"),
        ({"a": (0, 1)}, ["a"], "positive bounds"),
        ({"a": (1, 2)}, ["b"], "log_scale names 'b'"),
        (None, (), "must be a dict"),
    ],
)
def test_bad_bounds(bounds, log_scale, message):
    with pytest.raises(ValueError, match=message):
        ParameterSpace.from_bounds(bounds, log_scale)


@given(st.integers(2, 30), st.integers(1, 5), st.booleans(), st.integers(0, 1000))
def test_latin_hypercube_has_a_point_per_stratum_and_is_maximin(n, d, midpoints, seed):
    one, best = (
        latin_hypercube(n, d, midpoints=midpoints, n_tries=k, random_state=seed) for k in (1, 10)
    )
    assert (np.arange(n) == np.sort(np.floor(best * n), axis=0).T).all()
    assert np.allclose(best * n % 1, 0.5) == midpoints
    assert pdist(best).min() >= pdist(one).min() - 1e-12


def test_normal_draws_are_truncated_at_the_cube():
    points = normal_in_cube(2000, np.array([0.1]), np.array([[0.2]]), np.random.default_rng(0))
    assert stats.kstest(points[:, 0], stats.truncnorm(-0.5, 4.5, 0.1, 0.2).cdf).pvalue > 0.001
