"""What all four estimators share: scikit-learn's conventions, input rules and the layout."""

import ast
import pickle
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skqle
import skqle.results

pytestmark = pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")

NAMES = ["<b>x", "a_1^2 50% größe"]
RNG = np.random.default_rng(0)
TABLE = RNG.integers(-8, 9, size=(30, 2)).astype(float)
Y = -np.sum(TABLE**2, axis=1) + RNG.normal(size=30)
BOX = dict.fromkeys(NAMES, (-8, 8))


def simulator(theta, rng):
    return dict(zip(NAMES, theta + 5 * rng.standard_normal(2)))


# Each takes a table of two columns: repeats of statistics, inputs, parameters, or runs made.
CASES = {
    "quasilik": (
        skqle.QuasiLikelihoodEstimator(simulator, BOX, max_simulations=150, random_state=0),
        None,
    ),
    "kriging": (skqle.KrigingSurrogate("gaussian", "linear"), Y),
    "loglik": (skqle.SimLogLikMetamodel(random_state=0), Y),
    "design": (skqle.RobustDesign("linear", BOX, n_runs=31, effort=0.01, random_state=0), None),
}


@pytest.fixture(params=CASES)
def case(request):
    estimator, y = CASES[request.param]
    return clone(estimator), y


def frame(values=TABLE):
    return pd.DataFrame(values, columns=NAMES)


def test_life_cycle(case):
    estimator, y = case
    for method in estimator.predict, lambda X: estimator.score(X, y):
        with pytest.raises(NotFittedError):
            method(TABLE)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    expected = estimator.fit(frame(), y).predict(frame())
    assert not hasattr(clone(estimator), "results_")
    restored = pickle.loads(pickle.dumps(estimator))
    assert_allclose(restored.predict(frame()), expected)
    assert str(restored.results_.summary()) == str(estimator.results_.summary())
    estimator.fit(frame(TABLE / 2), y).set_params(**estimator.get_params())
    pipeline = make_pipeline(FunctionTransformer(), estimator).fit(frame(), y)
    assert_allclose(pipeline.predict(frame()), expected)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_a_refused_refit_leaves_the_earlier_fit(case):
    estimator, y = case
    expected = estimator.fit(frame(), y).predict(frame())
    swapped = frame()[NAMES[::-1]]
    with pytest.raises(ValueError, match="NaN"):
        estimator.fit(*((swapped * np.nan,) if y is None else (swapped, y * np.nan)))
    assert_allclose(estimator.predict(frame()), expected)


def test_every_kind_of_table_gives_the_same_fit(case):
    estimator, y = case
    read_only = TABLE.copy()
    read_only.flags.writeable = False
    kinds = [
        TABLE.tolist(),
        TABLE.astype(int),
        TABLE.astype("f4"),
        np.asfortranarray(TABLE),
        read_only,
    ]
    kinds += [frame().astype("Int64"), frame().astype(str), frame().to_dict("list")]
    original = TABLE.copy()
    expected = estimator.fit(TABLE, y).results_.bse.to_numpy()
    for table in kinds:
        assert_allclose(estimator.fit(table, y).results_.bse, expected, rtol=1e-9)
    assert (original == TABLE).all()


def test_names_align_and_stay_text(case):
    estimator, y = case
    expected = estimator.fit(frame(), y).predict(frame())
    assert_allclose(estimator.predict(frame()[NAMES[::-1]]), expected)
    with pytest.raises(ValueError, match="lacks '<b>x' and has the unknown name 'z'"):
        estimator.predict(frame().rename(columns={"<b>x": "z"}))
    summary = estimator.results_.summary()
    assert "&lt;b&gt;x" in summary.as_html() and "<b>" not in summary.as_html()
    assert r"a\_1\textasciicircum{}2 50\% größe" in summary.as_latex()


@pytest.mark.parametrize(
    ("cell", "shown"), [(np.nan, "NaN"), (None, "NaN"), ("", "text ''"), ("1,5", "text '1,5'")]
)
def test_a_bad_cell_is_named(case, cell, shown):
    estimator, y = case
    table = frame().astype(object)
    table.iloc[7, 0] = cell
    with pytest.raises(ValueError, match=f"{shown} in column '<b>x', row 7"):
        estimator.fit(table, y)


CAPPED = """
import resource, warnings
import numpy as np
from skqle import *
import pytest

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
X, many = rng.random((40, 2)), rng.random((10**6, 2))
box = {"a": (0, 1), "b": (0, 1)}
noisy = lambda theta, rng: theta + 0.2 * rng.standard_normal(2)
ql = QuasiLikelihoodEstimator(noisy, box, max_simulations=200, random_state=0).fit([0.5, 0.5])
fits = [
    KrigingSurrogate("gaussian").fit(X, np.sin(X).sum(axis=1)).predict,
    SimLogLikMetamodel().fit(X, -(X**2).sum(axis=1) + rng.random(40)).predict,
    RobustDesign("quadratic", box).fit().predict,
    ql.predict_statistics,
]
with open("/proc/self/statm") as file:
    in_use = int(file.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 400_000_000,) * 2)

for predict in fits:
    assert len(predict(many)) == 10**6
for too_large in [
    lambda: KrigingSurrogate(solver="exact").fit(many[:100_000], many[:100_000, 0]),
    lambda: KrigingSurrogate().fit(rng.random((300, 5000)), np.zeros(300)),
    lambda: QuasiLikelihoodEstimator(noisy, box).fit(np.zeros(100_000)),
    lambda: QuasiLikelihoodEstimator(noisy, box, max_simulations=10**10).fit([0, 0]),
    lambda: SimLogLikMetamodel().fit(rng.random((500, 300)), np.zeros(500)),
    lambda: SimLogLikMetamodel().fit(many, np.broadcast_to(0.0, (10**6, 10**5))),
    lambda: SimLogLikMetamodel().fit_simulator(noisy, box, 10**10),
    lambda: RobustDesign("quadratic", box, n_runs=10**9).fit(),
    lambda: RobustDesign("linear", box, n_runs=1500, correlation="constant", rho=0.5).fit(),
    lambda: RobustDesign("interactions", {f"x{j}": (0, 1) for j in range(500)}).fit(),
    lambda: ql.suggest(10**9),
    lambda: ql.results_.bootstrap(10**9),
    lambda: SimLogLikMetamodel().suggest(10**9, box),
    lambda: KrigingSurrogate().fit(X, X[:, 0] ** 2).sample_y(X, 10**9),
    lambda: latin_hypercube(10**9, 2),
]:
    with pytest.raises(ValueError, match="too many.*; the limit is"):
        too_large()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's memory limits")
def test_a_million_queries_fit_and_too_much_is_refused_under_a_memory_cap():
    done = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert not done.returncode, done.stderr


ROOT = Path(skqle.__file__).parent
# Each package with those that it may import, beside `_base` and whatever those may import.
ARROWS = {
    "_base": set(),
    "_numerics": set(),
    "inference": {"_numerics"},
    "simulation": {"_numerics"},
    "summaries": set(),
    "kriging": {"inference"},
    "quasilik": {"kriging", "simulation", "summaries"},
    "loglik": {"kriging", "simulation"},
    "design": {"inference"},
    "models": {"loglik"},
}
FOLDERS = sorted(".".join(p.parent.relative_to(ROOT).parts) for p in ROOT.glob("*/**/__init__.py"))


def reachable(folder):
    return ARROWS[folder].union(*map(reachable, ARROWS[folder]))


def imported(path):
    """The modules that a file imports from the package, by their names within it."""
    package = ".".join(path.parent.relative_to(ROOT.parent).parts)
    nodes = [n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if getattr(n, "level", 0)]
    names = (resolve_name("." * n.level + (n.module or ""), package) for n in nodes)
    return {name.removeprefix("skqle.") for name in names}


def imports_by_file(folder):
    paths = ROOT.joinpath(*folder.split(".")).glob("*.py")
    return {f"{folder}.{path.stem}": imported(path) for path in paths}


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_follow_the_arrows_and_use_only_what_a_folder_lists(folder):
    package, graph = folder.split(".")[0], imports_by_file(folder)
    allowed = reachable(package) | {f"_base.{name}" for name in skqle._base.__all__}
    allowed |= {"exceptions", *(other for other in FOLDERS if other.split(".")[0] == package)}
    assert set().union(*graph.values()) <= allowed | set(graph)
    TopologicalSorter(graph).prepare()  # raises if modules import each other


def test_folders_do_not_import_each_other():
    graph = {folder: set().union(*imports_by_file(folder).values()) for folder in FOLDERS}
    TopologicalSorter({folder: used - {folder} for folder, used in graph.items()}).prepare()


def test_a_worker_imports_nothing_heavy():
    code = "import sys, skqle.simulation._calls; assert not {'scipy', 'pandas'} & set(sys.modules)"
    assert not subprocess.run([sys.executable, "-c", code]).returncode


def test_the_reference_lists_every_public_class_by_its_public_name():
    reference = (ROOT.parent / "doc" / "api.rst").read_text("utf-8")
    names = [f"skqle.{name}" for name in skqle.__all__]
    names += [f"skqle.results.{name}" for name in skqle.results.__all__]
    assert [name for name in names if f":: {name}" not in reference] == []
    assert "._" not in reference
