"""Level, power and speed of SimLogLikMetamodel."""

import timeit
import tracemalloc
from functools import partial

from common import count, main, replicates  # isort: skip

import numpy as np

from skqle import SimLogLikMetamodel, models

NULLS = (1.0, 0.9, 1.1, 1.15)


def gamma_poisson_data(low, high, m, n, seed):
    rng, model = np.random.default_rng([5, seed]), models.GammaPoisson(n)
    theta = np.linspace(low, high, m)[:, None]
    return theta, model.loglik(theta, rng, model.simulate([1.0], rng))


def gamma_poisson_tests(low, high, seed):
    results = SimLogLikMetamodel().fit(*gamma_poisson_data(low, high, 401, 1000, seed)).results_
    return {
        f"{method}, {null}": results.test([null], method=method).reject()
        for method in ("auto", "f")
        for null in NULLS
    }


def gamma_poisson():
    """Rejection rate at 5% of each null, for the default and the paper's test; the truth is 1."""
    grids = [(0.8, 1.2, 3000), (0.9, 1.3, 3000), (0.5, 2.0, 1000)]
    return {
        f"401 points on [{low}, {high}]": {
            "replicates": count(n),
            **replicates(gamma_poisson_tests, n, low, high).mean(),
        }
        for low, high, n in grids
    }


def grid_tests(model, truth, half_widths, side, seed):
    rng = np.random.default_rng([8, seed])
    axes = [np.linspace(t - h, t + h, side) for t, h in zip(truth, half_widths)]
    theta = np.column_stack([grid.ravel() for grid in np.meshgrid(*axes)])
    loglik = model.loglik(theta, rng, model.simulate(np.array(truth), rng))
    results = SimLogLikMetamodel().fit(theta, loglik).results_
    nulls = {"both": truth, "first": {"theta0": truth[0]}, "second": {"theta1": truth[1]}}
    return {
        f"{m}, {name}": results.test(null, method=m).reject()
        for m in ("auto", "f")
        for name, null in nulls.items()
    }


def size():
    """Rejection rate at 5% of the true values, of both parameters and of each."""
    problems = {
        "normal-normal": (4000, models.NormalNormal(), [1.0, 1.0], [0.2, 0.2], 21),
        "stochastic volatility": (1000, models.StochasticVolatility(), [0.8, 1.0], [0.1, 0.25], 10),
    }
    return {
        name: {"replicates": count(p[0]), **replicates(grid_tests, *p).mean()}
        for name, p in problems.items()
    }


def from_bounds(model, truth, bounds, log_scale, seed):
    rng = np.random.default_rng([9, seed])
    data, estimator = model.simulate(np.array(truth), rng), SimLogLikMetamodel(random_state=seed)
    loglik = partial(model.loglik, data=data)
    results = estimator.fit_simulator(loglik, bounds, log_scale=log_scale, progress=False).results_
    # The maximiser for these data has a closed form in both models.
    mesle = data.mean(axis=0) ** (-1 if isinstance(model, models.GammaPoisson) else 1)
    interval = results.conf_int()
    width = interval["upper"] - interval["lower"]
    return {
        "coverage": share_inside(truth, interval),
        "MESLE coverage": share_inside(mesle, results.conf_int(target="mesle")),
        "finite": np.isfinite(width).mean(),
        "width": width.iloc[0],
    }


def share_inside(values, interval):
    return np.mean((interval["lower"] <= values) & (interval["upper"] >= values))


def fit_simulator():
    """95% intervals from wide bounds with 500 simulations. The standard error is about 0.045."""
    gamma, normal = models.GammaPoisson(), models.NormalNormal()
    problems = {
        "gamma-Poisson, [0.3, 3]": (gamma, [1.0], {"rate": (0.3, 3)}, ()),
        "gamma-Poisson, [0.01, 100], log scale": (gamma, [1.0], {"rate": (0.01, 100)}, ["rate"]),
        "normal-normal, [−2, 5]²": (normal, [1.0, 1.0], {"a": (-2, 5), "b": (-2, 5)}, ()),
    }
    rows = {}
    for name, problem in problems.items():
        table = replicates(from_bounds, 400, *problem)
        rows[name] = {
            "replicates": len(table),
            **table[["coverage", "MESLE coverage", "finite"]].mean(),
            "median width": table["width"].median(),
        }
    return rows


def speed():
    """Time and memory to fit and test."""
    rows = {}
    for m, n in (401, 1000), (4010, 1000), (401, 10_000):
        data = gamma_poisson_data(0.8, 1.2, m, n, 0)

        def run(data=data):
            SimLogLikMetamodel().fit(*data).results_.test([1.0])

        milliseconds = 1e3 * np.median(timeit.repeat(run, number=1, repeat=21))
        tracemalloc.start()
        run()
        rows[f"{m} points × {n} observations"] = {
            "ms": milliseconds,
            "MB": tracemalloc.get_traced_memory()[1] / 1e6,
        }
        tracemalloc.stop()
    return rows


if __name__ == "__main__":
    main(gamma_poisson, size, fit_simulator, speed)
