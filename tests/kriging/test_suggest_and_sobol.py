"""`suggest`, `sobol_indices` and `plot_main_effects`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.spatial import distance
from sklearn.exceptions import NotFittedError

from skqle import KrigingSurrogate, latin_hypercube
from skqle.exceptions import IdentificationWarning
from skqle.kriging._next_runs._improvement import log_expected_improvement

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

METALS = {"tin": 0.0, "zinc": 1.0, "iron": 2.0}
BOUNDS = {"heat": (100, 200), "metal": list(METALS), "time": (0, 1), "rig": (3, 3)}


def fit(X, y, **options):
    return KrigingSurrogate("gaussian", random_state=0, **options).fit(X, y)


def strength(X):
    return 3 * X["time"] - ((X["heat"] - 130) / 50) ** 2 + X["metal"].astype(str).map(METALS)


@pytest.fixture(scope="module")
def alloy():
    X = KrigingSurrogate(random_state=0).suggest(32, BOUNDS)
    return X, fit(X, strength(X))


def test_before_a_fit_the_bounds_are_filled(alloy):
    X = alloy[0]
    assert list(X) == list(BOUNDS) and (X["rig"] == 3).all()
    assert (np.histogram(X["heat"], 8, (100, 200))[0] == 4).all()
    assert X["metal"].value_counts().between(10, 12).all()
    assert not KrigingSurrogate().suggest(4, {"a": ["p", "q"], "b": ["r", "s"]}).duplicated().any()
    with pytest.raises(NotFittedError, match="needs bounds"):
        KrigingSurrogate().suggest(3)


@pytest.mark.parametrize("goal", ["accuracy", "minimize", "maximize"])
def test_a_batch_is_new_distinct_and_within_partial_bounds(alloy, goal):
    X, km = alloy
    new = km.suggest(3, {"metal": ["tin", "iron"], "time": (0.25, 0.25)}, goal)
    assert set(new["metal"]) <= {"tin", "iron"} and (new["time"] == 0.25).all()
    assert new["heat"].between(X["heat"].min(), X["heat"].max()).all()
    both = pd.concat([X, new])
    assert (both.dtypes == X.dtypes).all() and not both.duplicated().any()
    assert_allclose(km.predict(new), strength(new), atol=0.01)


def test_the_maximum_is_found_among_levels(alloy):
    best = alloy[1].suggest(1, BOUNDS, "maximize").iloc[0]
    assert best["metal"] == "iron" and best["time"] == 1 and abs(best["heat"] - 130) < 1


@pytest.mark.filterwarnings("error:X (has|does not have valid) feature names")
@pytest.mark.parametrize("columns", [None, [0, 1], [20, 10], ["1", "b"], [("a", 1), ("a", 2)]])
def test_suggestions_have_the_columns_of_the_data(columns):
    X = latin_hypercube(10, 2, random_state=0)
    table = pd.DataFrame(X, columns=columns)
    km = fit(X if columns is None else table, np.sin(3 * X).sum(axis=1))
    new = km.suggest(2, {table.columns[1]: (0.5, 0.5)})
    assert pd.concat([table, new]).shape == (12, 2) and (new.iloc[:, 1] == 0.5).all()
    assert_allclose(km.predict(new), np.sin(3 * new).sum(axis=1), atol=0.1)


@pytest.mark.parametrize("goal", ["accuracy", "minimize"])
def test_units_do_not_matter(goal):
    X = latin_hypercube(8, 1, random_state=1)
    y = np.sin(9 * X[:, 0])
    new = fit(1e-9 * X, 1e6 + 1e3 * y).suggest(1, goal=goal)
    assert_allclose(1e9 * new, fit(X, y).suggest(1, goal=goal), atol=1e-3)


def test_a_batch_for_accuracy_spreads_over_the_gap():
    X = np.r_[np.linspace(0, 0.3, 10), np.linspace(0.7, 1, 10)][:, None]
    km = KrigingSurrogate("matern32", length_scale=0.2, nugget=0).fit(X, np.sin(9 * X[:, 0]))
    new = km.suggest(3, random_state=0).to_numpy()
    assert (np.abs(new - 0.5) < 0.17).all() and distance.pdist(new).min() > 0.05


def test_accuracy_seeks_the_rough_half():
    X = np.linspace(0, 1, 41)[:, None]
    y = np.where(X[:, 0] > 0.5, np.sin(16 * np.pi * X[:, 0]), 0)
    km = KrigingSurrogate("matern32", nugget=0).fit(X, y)
    assert (km.suggest(6, random_state=0)[0] > 0.45).all()


def test_a_doubtful_nugget_is_probed_by_a_third_of_the_batch():
    X = np.stack(np.meshgrid(*[np.linspace(-2, 2, 8)] * 2), axis=-1).reshape(-1, 2)
    y = X.prod(axis=1) + 0.3 * np.sin(100 * X[:, 0] * (X[:, 1] + 3))
    gaps = distance.cdist(fit(X, y, nugget="constant").suggest(6), X).min(axis=1) / (4 / 7)
    assert_allclose(gaps[:2], 0.07)
    assert (gaps[2:] > 0.3).all()


def test_branin_is_minimised_in_batches():
    def branin(X):
        a, b = X.T
        valley = b - 5.1 * (a / (2 * np.pi)) ** 2 + 5 * a / np.pi - 6
        return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10

    box = [(-5, 10), (0, 15)]
    X = KrigingSurrogate(random_state=0).suggest(15, box).to_numpy()
    for _ in range(4):
        X = np.vstack([X, fit(X, branin(X)).suggest(5, box, "minimize")])
    assert branin(X).min() < 0.397887 + 0.01 and distance.pdist(X).min() > 1e-3


def test_a_lucky_run_does_not_mislead_a_noisy_search():
    x = np.repeat(np.linspace(0, 1, 11), 8)
    y = 8 * (x - 0.3) ** 2 + np.random.default_rng(0).normal(0, 0.3, len(x))
    y[x == 0.8] += [-4, 4, 0, 0, 0, 0, 0, 0]
    assert abs(fit(x[:, None], y).suggest(1, goal="minimize").iloc[0, 0] - 0.3) < 0.15


def test_levels_repeat_only_with_noise():
    X = pd.DataFrame({"a": list("ppqqr"), "b": list("ststs")})
    y = np.array([0, 1, 2, 3.5, 4])
    exact = fit(X, y, nugget=0)
    assert exact.suggest(1, goal="minimize").iloc[0].tolist() == ["r", "t"]
    with pytest.raises(ValueError, match="not been run"):
        exact.suggest(2)
    assert len(fit(pd.concat([X, X]), np.r_[y, y[::-1] / 9 + y]).suggest(8)) == 8


@pytest.mark.parametrize("z", [3.0, 0.0, -2.0, -40.0, -9e3, -1e6])
def test_log_expected_improvement_against_its_integral(z):
    """φ(z) ∫ t exp(z t − t² / 2) dt, with t in units of 1 / s."""
    s = max(-z, 1)
    area = integrate.quad(lambda t: t * np.exp(z * t / s - (t / s) ** 2 / 2), 0, np.inf)[0]
    found = log_expected_improvement(np.array(2 * z), np.array(2.0)) - stats.norm.logpdf(z)
    assert_allclose(found, np.log(2 * area / s**2), atol=1e-6 + 1e-15 * z**2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"hat": (0, 1)}}, "unknown name 'hat'"),
        ({"bounds": {"heat": (2, 1)}}, "'heat' must be two finite numbers"),
        ({"bounds": {"metal": ["gold"]}}, "some of its levels.*gold"),
        ({"bounds": [(0, 1)]}, "a pair .* for each of"),
        ({"bounds": "heat"}, "must be a dict"),
        ({"goal": "min"}, "goal must be one of"),
        ({"n": 0}, "n must be a whole number"),
        ({"n": 10**9}, "too many.*the limit is"),
    ],
)
def test_bad_arguments_are_named(alloy, arguments, message):
    with pytest.raises(ValueError, match=message):
        alloy[1].suggest(**{"n": 1} | arguments)


@pytest.mark.parametrize(("n", "widths"), [(30, (0.1, 0.8)), (250, (0, 0.04))])
def test_intervals_hold_the_exact_indices_of_ishigami(n, widths):
    X = np.pi * (2 * latin_hypercube(n, 3, random_state=0) - 1)
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    a, b, ac = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    exact = np.array([[a, a + ac], [b, b], [0, ac]]) / (a + b + ac)
    # At this level, all six hold with a chance of at least 94%.
    table = fit(X, y).sobol_indices([(-np.pi, np.pi)] * 3, alpha=0.01)
    lower, upper = table.filter(like="lower").to_numpy(), table.filter(like="upper").to_numpy()
    assert ((lower <= exact) & (exact <= upper)).all()
    assert widths[0] < np.mean(upper - lower) < widths[1]


def test_indices_of_categorical_fixed_and_unseen_inputs(alloy):
    parts = np.array([(1.4**5 + 0.6**5) / 10 - ((1.4**3 + 0.6**3) / 6) ** 2, 2 / 3, 3 / 4, 0])
    table = alloy[1].sobol_indices(BOUNDS)
    assert list(table.index) == list(BOUNDS) and not table.loc["rig"].any()
    assert_allclose(table[["first", "total"]].T, [parts / parts.sum()] * 2, atol=0.005)
    with pytest.warns(IdentificationWarning, match="effect of 'rig' is unknown"):
        table = alloy[1].sobol_indices({"rig": (0, 5), "metal": "tin", "heat": (150, 150)})
    assert_allclose(table["total"], [0, 0, 1, np.nan], atol=0.005)


def test_a_constant_output_among_several():
    X = np.linspace(0, 0.5, 8)[:, None]
    km = fit(X, pd.DataFrame({"flat": 2.0, "rising": X[:, 0] ** 2}))
    with pytest.warns(IdentificationWarning, match="y is constant"):
        assert not km.sobol_indices(output="flat").to_numpy().any()
    assert_allclose(km.suggest(2, [(0, 1)], "minimize", output="flat")[0], [1, 0.75], atol=0.01)
    with pytest.raises(ValueError, match="output must be one of"):
        km.suggest(1)


def test_main_effects_are_the_averaged_response(alloy):
    ax = alloy[1].plot_main_effects(Figure().subplots(), bounds=BOUNDS, inputs=["time", "metal"])
    (time, metal), heat = ax.get_lines(), -(1.4**3 + 0.6**3) / 6
    assert_allclose(time.get_ydata(), 3 * time.get_xdata() + 1 + heat, atol=0.01)
    assert_allclose(metal.get_ydata(), np.arange(3) + 1.5 + heat, atol=0.01)
    assert [text.get_text() for text in ax.texts] == list(METALS)
