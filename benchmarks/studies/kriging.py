"""Kriging: error, coverage and speed beside other packages, and what a surrogate is used for."""

from dataclasses import replace
from functools import partial

import numpy as np
from catalogue import functions
from harness import geometric_mean, held_back, installed, mean, rate, replicates, study, timed
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from skqle import KrigingSurrogate, latin_hypercube

Z = stats.norm.isf(0.025)

# Each package fits X and y, and returns a function that gives the prediction and the ends of the
# 95% interval for a new run.


def normal(centre, std):
    return centre, centre - Z * std, centre + Z * std


def by_skqle(X, y, noisy=False, **options):
    model = KrigingSurrogate(random_state=0, **options).fit(X, y)
    return lambda new: (
        model.predict(new),
        *np.transpose(model.predict_interval(new, include_noise=noisy)),
    )


def by_sklearn(X, y):
    kernel = ConstantKernel() * RBF(np.ones(X.shape[1]))
    model = GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y)
    return lambda new: normal(*model.predict(new, return_std=True))


def by_libkriging(X, y):
    import pylibkriging

    model = pylibkriging.Kriging(y, np.asfortranarray(X), "gauss")

    def predict(new):
        centre, std, *_ = model.predict(np.asfortranarray(new), True, False, False)
        return normal(centre.ravel(), std.ravel())

    return predict


def by_hetgpy(X, y):
    from hetgpy import hetGP

    model = hetGP()
    model.mleHetGP(X, y, covtype="Gaussian", settings={"trace": -1})

    def predict(new):
        found = model.predict(new)
        return normal(found["mean"], np.sqrt(found["sd2"] + found["nugs"]))

    return predict


def by_gpboost(X, y):
    """Vecchia's approximation, with a Matérn 5/2 kernel and a length scale for each input."""
    from gpboost import GPModel

    kernel = {"cov_function": "matern_ard", "cov_fct_shape": 2.5}
    model = GPModel(gp_coords=X, gp_approx="vecchia", num_parallel_threads=1, **kernel)
    model.fit((y - y.mean()) / y.std())

    def predict(new):
        found = model.predict(gp_coords_pred=new, predict_var=True)
        return normal(y.mean() + y.std() * found["mu"], y.std() * np.sqrt(found["var"]))

    return predict


def one_design(problem, seed, package):
    X, y, new, observed = problem.make(np.random.default_rng([4, seed]))
    predict, seconds = timed(package, X, y)
    centre, lower, upper = predict(new)
    truth = problem.mean(new) if isinstance(problem, functions.Function) else observed
    covered = (lower <= observed) & (observed <= upper)
    fifths = np.array_split(covered[np.argsort(centre)], 5)
    return {
        "error": np.sqrt(np.mean((centre - truth) ** 2)) / truth.std(),
        "covered": covered.mean(),
        "worst": min(fifth.mean() for fifth in fifths),
        "seconds": seconds,
    }


def compare(problems, n, packages):
    """The runs of each package, with their errors also as ratios to the first package's."""
    found = {
        name: replicates(one_design, problems, n, package) for name, package in packages.items()
    }
    first, *others = found.values()
    for runs in others:
        if len(runs) and len(first):
            runs["ratio"] = runs["error"] / first["error"]
    return found


def table(groups):
    return {
        f"{group}: {name}": {
            "Fits": len(runs),
            "Error": geometric_mean(runs, "error"),
            "Ratio": geometric_mean(runs, "ratio"),
            "Coverage": rate(runs, "covered"),
            "Worst fifth": rate(runs, "worst"),
            "Seconds": mean(runs, "seconds"),
        }
        for group, found in groups.items()
        for name, runs in found.items()
    }


def without_noise():
    packages = {
        "skqle": by_skqle,
        '`kernel="gaussian"`': partial(by_skqle, kernel="gaussian"),
        "scikit-learn": by_sklearn,
    }
    if installed("pylibkriging"):
        packages["libKriging"] = by_libkriging
    small = compare(functions.SMOOTH, 80, packages)
    return table(
        {
            "Eight functions": small,
            "Those held back": {name: held_back(runs) for name, runs in small.items()},
            "Borehole, 1,000 rows": compare(
                [replace(functions.BOREHOLE, name="large borehole", n_rows=1000)], 2, packages
            ),
        }
    )


def harder_data():
    noisy = partial(by_skqle, noisy=True)
    packages = {"skqle": noisy, '`nugget="constant"`': partial(noisy, nugget="constant")}
    hetgpy = {"hetGPy": by_hetgpy} if installed("hetgpy") else {}
    gpboost = {"GPBoost": by_gpboost} if installed("gpboost") else {}
    many = replace(functions.NOISY_ISHIGAMI, name="large Ishigami", n_rows=100_000)
    return table(
        {
            "Noise that varies": compare(functions.VARYING, 10, packages | hetgpy),
            "Real data": compare(functions.REAL, 10, packages),
            "Skewed": compare(
                functions.SKEWED,
                25,
                {"skqle": by_skqle, '`warp="auto"`': partial(by_skqle, warp="auto")},
            ),
            "A category": compare(functions.CATEGORIES, 9, {"skqle": by_skqle}),
            "4,000 noisy rows": compare([functions.NOISY_ISHIGAMI], 1, {"skqle": noisy} | gpboost),
            "100,000 noisy rows": compare([many], 1, {"skqle": noisy}),
        }
    )


@study
def predictions():
    return without_noise() | harder_data()


def grow(function, first, batch, goal, seed):
    """The runs and the last fit of a design that starts as a Latin hypercube of `first` runs."""
    rng, box = np.random.default_rng(seed), [(0, 1)] * function.n_inputs
    X = latin_hypercube(first, function.n_inputs, random_state=rng)
    while True:
        model = KrigingSurrogate(random_state=rng).fit(X, function.mean(X))
        if len(X) >= function.n_rows:
            return X, model
        X = np.vstack([X, model.suggest(min(batch, function.n_rows - len(X)), box, goal)])


def one_sequence(function, seed):
    n, new = function.n_rows, np.random.default_rng(0).random((2000, function.n_inputs))
    fits = (grow(function, first, n // 10, "accuracy", seed)[1] for first in (4 * n // 10, n))
    grown, fixed = (np.linalg.norm(model.predict(new) - function.mean(new)) for model in fits)
    return {"ratio": grown / fixed}


def minimum_by_skqle(function, seed):
    return {"excess": function.mean(grow(function, 10, 5, "minimize", seed)[0]).min()}


def minimum_by_skopt(function, seed):
    from skopt import gp_minimize

    box, n = [(0.0, 1.0)] * function.n_inputs, function.n_rows
    found = gp_minimize(
        lambda x: function.mean(np.array([x]))[0], box, n_calls=n, random_state=seed
    )
    return {"excess": found.fun}


def one_analysis(function, seed):
    model, exact = grow(function, function.n_rows, 0, None, seed)[1], functions.ishigami_indices()
    _, lower, upper = (
        model.sobol_indices([(0, 1)] * 3).to_numpy().reshape(3, 2, 3).transpose(2, 0, 1)
    )
    return {"covered": np.mean((lower <= exact) & (exact <= upper))}


def one_loo_test(process, seed, outlier):
    rng = np.random.default_rng([7, seed])
    X, y = process.make(rng)
    y[0] += outlier
    test = KrigingSurrogate().fit(X, y).loo_test(n_draws=39, random_state=rng)
    return {"rejected": test.pvalue <= 0.05}


@study
def uses():
    def row(cell, column, *arguments):
        runs = replicates(*arguments)
        return {"Replicates": len(runs), "Result": cell(runs, column)}

    minimum = partial(row, geometric_mean, "excess")
    rows = {
        "`suggest`: error over a Latin hypercube's of as many runs": row(
            geometric_mean, "ratio", one_sequence, functions.TO_LEARN, 4
        ),
        "`suggest`: best of 35 runs, above the minimum": minimum(
            minimum_by_skqle, functions.TO_MINIMISE, 4
        ),
    }
    if installed("skopt"):
        rows["… by scikit-optimize"] = minimum(minimum_by_skopt, functions.TO_MINIMISE, 4)
    return rows | {
        "`sobol_indices`: coverage of 95% limits": row(
            rate, "covered", one_analysis, functions.TO_ANALYSE, 6
        ),
        "`loo_test` at 5%: rejects a true model": row(
            rate, "rejected", one_loo_test, functions.PROCESS, 60, 0
        ),
        "… with an outlier of 10 standard deviations": row(
            rate, "rejected", one_loo_test, functions.PROCESS, 10, 10
        ),
    }
