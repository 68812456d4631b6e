"""Bounds that list numbers, and inputs that depend on each other."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from skqle import KrigingSurrogate
from skqle.exceptions import IdentificationWarning
from skqle.kriging._domain._dependence import find_relations

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
GOALS = ["accuracy", "maximize"]
GRID = {"layers": range(1, 6), "rate": np.geomspace(1e-7, 10, 9)}
A, B, C = np.random.default_rng(0).random((3, 60))


def fit(X, y):
    return KrigingSurrogate("gaussian", random_state=0).fit(X, y)


def pairs(table):
    return list(table.itertuples(index=False, name=None))


@pytest.fixture(scope="module")
def mixture():
    X = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1, 1], 60), columns=["a", "b", "c"])
    return fit(X.assign(heat=A), 3 * X["a"] + X["b"] + A)


def test_a_grid_is_filled_before_it_repeats():
    runs = KrigingSurrogate(random_state=0).suggest(45, GRID)
    assert set(pairs(runs)) == set(product(*GRID.values()))
    assert runs["layers"].dtype.kind == "i"


@pytest.mark.parametrize("goal", GOALS)
def test_suggestions_on_a_grid_repeat_no_run(goal):
    X = KrigingSurrogate(random_state=0).suggest(37, GRID)
    km = fit(X, np.sin(X["layers"]) + X["rate"] / 5)
    assert set(pairs(X) + pairs(km.suggest(8, GRID, goal))) == set(product(*GRID.values()))


@pytest.mark.parametrize("pair", [(1, 4), [1, 4], np.array([1, 4])])
def test_two_numbers_are_a_range_unless_they_are_a_set(pair):
    runs = KrigingSurrogate(random_state=0).suggest(8, {"a": pair, "b": {1, 4}, "c": [2.5]})
    assert runs["a"].nunique() == 8 and set(runs["b"]) == {1, 4} and set(runs["c"]) == {2.5}


@pytest.mark.parametrize("entry", [(0, 10, 2), [1, 2, np.nan], [1, 2, "x"], range(10**10)])
def test_bad_levels_are_refused(entry):
    with pytest.raises(ValueError, match="bounds"):
        KrigingSurrogate().suggest(2, {"a": entry})


def test_indices_and_effects_average_over_listed_numbers():
    km, bounds = fit(np.c_[A, B], A + B), [[0, 0.1, 1], (0, 1)]
    variances = np.array([np.var([0, 0.1, 1]), 1 / 12])
    assert_allclose(km.sobol_indices(bounds)["first"], variances / variances.sum(), atol=0.01)
    line = km.plot_main_effects(Figure().subplots(), bounds=bounds, inputs="x0").lines[0]
    assert_allclose(line.get_xydata(), [[0, 0.5], [0.1, 0.6], [1, 1.5]], atol=0.01)


def test_shares_have_no_indices(mixture):
    with pytest.warns(IdentificationWarning, match="'a', 'b', 'c' depend on each other"):
        table = mixture.sobol_indices()
    assert table[["first", "total"]].isna().all(axis=None)
    assert (table.filter(like="lower") == 0).all(axis=None)
    assert (table.filter(like="upper") == 1).all(axis=None)
    with pytest.warns(IdentificationWarning, match="depend on each other"):
        mixture.plot_main_effects(Figure().subplots(), inputs="a")


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("entry", [(0, 1), np.linspace(0, 1, 6)])
def test_suggested_shares_add_up(mixture, goal, entry):
    with pytest.warns(IdentificationWarning, match="keep to the rows' linear relation"):
        shares = mixture.suggest(3, dict.fromkeys("abc", entry), goal)[["a", "b", "c"]]
    assert_allclose(shares.sum(axis=1), 1)
    assert (shares >= 0).all(axis=None)


def test_other_relations_are_named_but_not_kept():
    km = fit(np.c_[A, B, (A - 0.5) ** 2], A + B)
    with pytest.warns(IdentificationWarning, match="'x0', 'x2' depend.*do not keep"):
        km.suggest(1)


@pytest.mark.parametrize(
    ("third", "inputs"),
    [
        (1e9 - 1e3 * A, [0, 2]),
        (A + 0.1 * C, [0, 2]),
        (np.exp(10 * B), [1, 2]),
        ((A - 0.5) * (B - 0.5), [0, 1, 2]),
        (np.sign(C - 0.5) * np.sqrt(1 - A**2), [0, 2]),
    ],
)
def test_relations_are_found(third, inputs):
    assert find_relations(np.c_[A, B, third], []).inputs.tolist() == inputs


def test_a_number_that_a_category_fixes_is_found():
    level = np.arange(60) % 5
    assert find_relations(np.c_[A, level, B[level]], [1]).inputs.tolist() == [1, 2]


@pytest.mark.parametrize(("n", "d", "n_close"), [(6, 2, 0), (30, 5, 0), (20, 6, 100)])
def test_free_inputs_have_none_even_if_a_search_has_gathered(n, d, n_close):
    rng = np.random.default_rng(0)
    for _ in range(10):
        rows = np.vstack([rng.random((n, d)), rng.normal(0.8, 0.05, (n_close, d))])
        assert find_relations(rows, []) is None
