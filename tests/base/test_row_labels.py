"""A Series beside a table is matched to it by its row labels, in every estimator."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skqle import KrigingSurrogate, QuasiLikelihoodEstimator, SimLogLikMetamodel

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": np.linspace(-1, 1, 40)}, index=range(100, 140))
Y = -5 * X["x"] ** 2 + RNG.normal(0, 0.1, 40)
SHUFFLED = RNG.permutation(40)


@pytest.mark.parametrize("estimator", [KrigingSurrogate, SimLogLikMetamodel])
def test_shuffled_outputs(estimator):
    plain = estimator(random_state=0).fit(X, Y)
    shuffled = estimator(random_state=0).fit(X, Y.iloc[SHUFFLED])
    assert_allclose(shuffled.predict(X), plain.predict(X))
    assert plain.score(X, Y.iloc[SHUFFLED]) == plain.score(X, Y)


def test_shuffled_and_padded_groups_of_robust_errors():
    def simulator(theta, rng):
        return rng.normal(theta[0], 1, 40)

    est = QuasiLikelihoodEstimator(simulator, [(-5, 5)], np.mean, max_simulations=100)
    results = est.set_params(random_state=0).fit(Y).results_
    groups = pd.Series(np.repeat(list("abcdefgh"), 5), X.index)
    messy = (groups + np.tile([" ", ""], 20)).iloc[SHUFFLED]
    errors = [results.get_robustcov_results(groups=g).bse for g in (groups, messy)]
    assert_allclose(*errors)


def test_padded_levels_in_kriging():
    table = X.assign(sex=["f", "m"] * 20)
    padded = X.assign(sex=["f", " m", " f", "m"] * 10)
    fits = [KrigingSurrogate(random_state=0).fit(frame, Y) for frame in (table, padded)]
    assert_allclose(fits[0].predict(padded), fits[1].predict(table))
