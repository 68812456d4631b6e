"""The results base, against statsmodels' least squares."""

import inspect

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skqle import SkqleWarning
from skqle.inference import HypothesisTest, merge_intervals
from skqle.inference._hypothesis import monte_carlo_pvalue
from skqle.inference._results import Results

AWKWARD = ["<b>x", "a_1^2", "50%", "größe", "$a$"]


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(20, 3)), columns=list("abc"))
    ols = sm.OLS(X["a"] + rng.normal(size=20), X).fit()
    return Results(list("abc"), ols.params.to_numpy(), ols.cov_params().to_numpy(), (), 17), ols


def test_matches_statsmodels(pair):
    ours, ols = pair
    for name in ("params", "bse", "tvalues", "pvalues"):
        assert_allclose(getattr(ours, name), getattr(ols, name))
    assert_allclose(ours.conf_int(0.1), ols.conf_int(0.1))
    test, expected = ours.test({"c": 0.2, "a": 1}), ols.f_test("a = 1, c = 0.2")
    assert_allclose([test.statistic, test.pvalue], [expected.fvalue, expected.pvalue])
    assert test.df == (2, 17)


@given(st.lists(st.floats(-1, 2), min_size=3, max_size=3), st.floats(0.001, 0.9))
def test_region_is_where_the_test_does_not_reject(pair, theta, alpha):
    assert pair[0].confidence_region(alpha).contains(theta) != pair[0].test(theta).reject(alpha)


def test_plotted_contour_is_the_edge_of_the_region(pair):
    ax = pair[0].confidence_region().plot()
    edge = ax.collections[1].get_paths()[0].vertices[:-1]
    assert_allclose([pair[0].test({"a": a, "b": b}).pvalue for a, b in edge], 0.05, rtol=0.02)


def test_fixed_parameters_are_shown_but_not_tested():
    results = Results(["a", "b"], np.array([2.0]), np.array([[0.25]]), fixed={"a": 7.0})
    assert results.params.tolist() == [7, 2]
    assert results.bse.tolist() == [0, 0.5]
    assert results.conf_int().loc["a"].tolist() == [7, 7]
    for null in ([7, 1], [1], {"b": 1}, {"a": 7, "b": 1}):
        assert results.test(null).statistic == pytest.approx(4)
    with pytest.raises(ValueError, match="'a' is fixed at 7"):
        results.test([6, 1])
    assert "fixed" in str(results.summary())


def test_a_set_in_pieces_says_so():
    class Split(Results):
        def _pieces(self, alpha):
            return [[(-np.inf, -1.0), (1.0, np.inf)]]

    results = Split(["a"], np.array([2.0]), np.eye(1))
    with pytest.warns(SkqleWarning, match="in 2 pieces"):
        assert results.conf_int().loc["a"].tolist() == [-np.inf, np.inf]
    assert len(results.conf_set()) == 2
    assert not results.confidence_region().bounded
    assert "2 pieces" in str(results.summary())


def test_names_stay_text():
    results = Results(AWKWARD, np.ones(5), np.eye(5), [SkqleWarning("<i> & 5%")])
    summary = results.summary()
    assert all(name in summary.as_text() for name in AWKWARD)
    assert "<b>" not in summary.as_html() and "<i>" not in summary.as_html()
    assert "&lt;b&gt;x" in summary._repr_html_()
    for escaped in (r"\textless{}b\textgreater{}x", r"a\_1\textasciicircum{}2", r"50\%", r"\& 5\%"):
        assert escaped in summary.as_latex()
    results.confidence_region(params=["a_1^2", "$a$"]).plot().figure.canvas.draw()


def test_summary_shows_the_digits_that_the_error_needs():
    text = str(
        Results(["a", "b"], np.array([1e6 + 0.123, 3e-12]), np.diag([1e-4, 1e-26])).summary()
    )
    assert "1000000.123" in text and "3.000e-12" in text


@pytest.mark.parametrize("alpha", [0, 1, 95, np.nan, "0.05"])
def test_bad_alpha(pair, alpha):
    with pytest.raises(ValueError, match="alpha must lie between"):
        pair[0].conf_int(alpha)


def test_unknown_name(pair):
    with pytest.raises(ValueError, match="'z' is not an estimated parameter"):
        pair[0].test({"z": 0})


def test_helpers():
    assert merge_intervals([(3, 4), (0, 2), (1, 2.5)]) == [(0, 2.5), (3, 4)]
    assert monte_carlo_pvalue(2.0, np.array([1.0, 2.0, 3.0])) == 0.75


def test_reject_warns_when_there_is_no_pvalue():
    with pytest.warns(SkqleWarning, match="no p-value.*Too few runs"):
        assert not HypothesisTest(np.nan, np.nan, None, "A test", "Too few runs.").reject()


@pytest.mark.parametrize(
    "call", ["conf_int", "conf_set", "confidence_region", "summary", "test", "to_frame"]
)
def test_method_shows_in_the_signature(pair, call):
    call = getattr(pair[0], call)
    assert "method" in inspect.signature(call).parameters
    with pytest.raises(ValueError, match="'wald'"):
        call(0.05, method="score")
