"""A file read with plain `read_csv` gives the right fit, or the reason why it cannot."""

import warnings
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skqle

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.uniform(0, 8, size=(30, 2)).round(2), columns=["a", "b"])
Y = -np.sum((FRAME.to_numpy() - 4) ** 2, axis=1) + RNG.normal(size=30)
BOX = {"a": (0, 8), "b": (0, 8)}
TEXT = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)


def noisy(theta, rng):
    return dict(zip("ab", theta + 2 * rng.standard_normal(2)))


def read(text):
    return pd.read_csv(StringIO(text))


def quick(simulator, bounds):
    return skqle.QuasiLikelihoodEstimator(
        simulator, bounds, max_simulations=60, batch_size=30, random_state=0
    )


CASES = {
    "quasilik": (quick(noisy, BOX), None),
    "kriging": (skqle.KrigingSurrogate("gaussian"), Y),
    "loglik": (skqle.SimLogLikMetamodel(random_state=0), Y),
    "design": (skqle.RobustDesign("linear", BOX, n_runs=30, random_state=0), None),
}
READABLE = [
    FRAME.to_csv(),
    read(FRAME.to_csv()).to_csv(),
    TEXT.replace("\n", ",\n"),
    TEXT.replace(",", " , "),
    "ï»¿" + TEXT,
]
MISREAD = [
    (FRAME.to_csv(sep=";", index=False), "sep=';'\\."),
    (FRAME.to_csv(sep=";", decimal=",", index=False), "sep=';', decimal=','"),
    (FRAME.to_csv(sep="\t"), r"sep='\\t'"),
    (FRAME.to_csv(sep=" ", index=False), r"sep=r'\\s\+'"),
    (HEADER + "\n" + BODY.replace("\n", ",\n"), "end in a separator.*index_col=False"),
    ("Field trial\n" + TEXT, "title 'Field trial'.*skiprows"),
    ("Field trial,\n,\n" + TEXT, "title 'Field trial'.*skiprows"),
    (HEADER + "\nkg,m\n" + BODY, "text 'kg'.*skiprows"),
]


@pytest.mark.parametrize("name", CASES)
def test_files_work_or_name_the_cause(name):
    estimator, y = clone(CASES[name][0]), CASES[name][1]
    expected = estimator.fit(FRAME, y).predict(FRAME[:3])
    for text in READABLE:
        assert_allclose(estimator.fit(read(text), y).predict(FRAME[:3]), expected)
        assert_allclose(estimator.predict(read(text)[:3]), expected)
    for text, cause in MISREAD:
        with pytest.raises(ValueError, match=cause):
            estimator.fit(read(text), y)


@pytest.mark.parametrize("text", ["m\n1,5", "m\n0,5", "m\n1,5\n3,25", "m,s\n1,5,2,5", "m,s\n1,2,5"])
def test_decimal_commas_are_named(text):
    est = quick(lambda theta, rng: theta + rng.standard_normal(frame.shape[1]), {"mu": (0, 30)})
    with pytest.warns(skqle.SkqleWarning, match="decimal commas"):
        est.fit(frame := read(text))
    assert "decimal commas" in " ".join(str(est.results_.summary()).split())


def test_selected_rows_are_not_taken_for_decimal_commas():
    counts = FRAME.astype(int)
    design = clone(CASES["design"][0]).fit(counts)
    selections = [counts[counts.a > 3], counts.sample(40, replace=True, random_state=0)]
    selections += [pd.concat([counts, 8 - counts]), FRAME.iloc[[7]]]
    for rows in selections:
        with warnings.catch_warnings(action="error"):
            assert_allclose(design.predict(rows), design.predict(rows.to_numpy()))


@pytest.mark.parametrize("observed", [[3, 5], {"b": 5, "a": 3}])
def test_saved_simulations_read_back(observed):
    est = quick(noisy, {"u": (0, 8), "v": (0, 8)}).fit(observed)
    offline = clone(est).set_params(simulator=None)
    expected = offline.fit(observed, simulations=est.simulations_).results_.params
    for text in est.simulations_.to_csv(), offline.simulations_.reset_index().to_csv():
        assert_allclose(offline.fit(observed, simulations=read(text)).results_.params, expected)


def test_saved_log_likelihoods_read_back():
    def loglik(theta, rng):
        return -((FRAME["a"].to_numpy() - rng.normal(theta[0], size=30)) ** 2)

    mm = skqle.SimLogLikMetamodel(random_state=0)
    runs = mm.fit_simulator(loglik, {"m": (0, 8)}, 60).simulations_
    expected = mm.fit(runs[["m"]], runs.drop(columns="m")).results_.bse
    for saved in read(runs.to_csv()), read(runs.reset_index(drop=True).to_csv()):
        assert_allclose(mm.fit(saved[["m"]], saved.drop(columns="m")).results_.bse, expected)


def test_ordinary_columns_may_be_called_batch_and_seed():
    frame = FRAME.round().set_axis(["batch", "seed"], axis=1)
    assert skqle.KrigingSurrogate("gaussian").fit(frame, Y).n_features_in_ == 2


def test_our_own_file_may_have_its_first_column_as_the_index():
    est = quick(noisy, BOX).set_params(simulator=lambda t, rng: [*noisy(t, rng).values()])
    expected = est.fit([4, 4]).simulations_
    runs = pd.read_csv(StringIO(expected.to_csv()), index_col=0)
    est.set_params(simulator=None).fit([4, 4], simulations=runs)
    assert_allclose(est.simulations_, expected)


@pytest.mark.parametrize("bounds", [BOX, BOX | {"b": (4, 4)}])
def test_a_saved_series_is_explained(bounds):
    with pytest.raises(ValueError, match=r"single column are repeats.*index_col=0\).squeeze"):
        quick(noisy, bounds).fit(read(pd.Series({"a": 4, "b": 4}).to_csv()))


def test_raw_data_are_checked_for_a_misread_file():
    def said(frame, statistics):
        est = quick(lambda t, rng: pd.DataFrame(rng.normal(t, size=(30, 2)), None, [*BOX]), BOX)
        return " ".join(est.set_params(statistics=statistics).fit(frame).results_.warnings)

    def by_name(frame):
        return frame[["a", "b"]].mean()

    def by_row(frame):
        return frame.max(axis=1).mean(), frame["a"].mean()

    assert "decimal commas" in said(read(f"a,b\n{BODY.replace('.', ',')}"), by_name)
    assert "saved row labels" in said(read(FRAME.to_csv()), by_row)
    assert "row labels" not in said(read(FRAME.to_csv()), by_name)
    with pytest.raises(ValueError, match="sep=';'"):
        said(read(FRAME.to_csv(sep=";", index=False)), by_name)
