"""Accuracy, calibration and speed of QuasiLikelihoodEstimator."""

import time
from pathlib import Path

from common import count, in_fresh_process, main, replicates, timed  # isort: skip

import numpy as np
import pandas as pd

from skqle import QuasiLikelihoodEstimator, models

CASES = pd.read_csv(Path(__file__).parent / "data" / "boolean_cases.csv")
MIXING = np.random.default_rng(0).normal(size=(3, 50, 10)) / np.sqrt(10)


def boolean(theta, rng):
    return list(models.boolean_statistics(models.boolean_image(theta, rng)).values())


def ricker(theta, rng):
    return models.ricker_statistics(models.ricker(theta, rng))


def skewed(theta, rng):
    """Raw moments and the maximum of 40 log-normal draws."""
    sample = rng.lognormal(theta[0], theta[1], 40)
    return sample.mean(), sample.var(), np.mean(1 / sample), sample.max()


def two_roots(theta, rng):
    """The sign of a shows only weakly, in the third statistic."""
    a, b = theta
    return np.array([a * a + b, a * a - b, 0.1 * a]) + 0.1 * rng.standard_normal(3)


def sharp_bend(theta, rng):
    """The slope in a grows sixfold within one standard error of a = 1."""
    a, b = theta
    bend = a + 5 * 0.02 * np.logaddexp(0, (a - 1) / 0.02)
    return np.array([bend + b, bend - b, np.tanh(4 * b)]) + 0.2 * rng.standard_normal(3)


def large(theta, rng):
    """Ten parameters; fifty curved, correlated statistics whose noise changes with them."""
    mean = MIXING[0] @ theta + np.sin(MIXING[1] @ theta)
    noise = rng.standard_normal(51)
    return mean + 0.15 * np.exp(0.3 * MIXING[2] @ theta) * (noise[1:] + 0.7 * noise[0])


# Simulator, bounds, and the ranges from which true parameters are drawn.
PROBLEMS = {
    "Boolean": (boolean, [(5, 30), (0.01, 0.2)], [(8, 25), (0.05, 0.18)]),
    "Ricker": (ricker, [(3, 5), (0.05, 0.8), (4, 20)], [(3.6, 4.2), (0.25, 0.45), (8, 12)]),
    "skewed": (skewed, [(-2, 2), (0.1, 1.5)], [(-0.5, 0.5), (0.4, 0.8)]),
    "two roots": (two_roots, [(-3, 3), (-2, 2)], [(1, 2), (-1, 1)]),
    "sharp bend": (sharp_bend, [(-1, 3), (-2, 2)], [(0.85, 1.1), (-0.3, 0.3)]),
    "large": (large, [(-2, 2)] * 10, [(-1, 1)] * 10),
}


class Stopwatch:
    """A simulator that counts its calls and adds up its time."""

    def __init__(self, simulator):
        self.simulator, self.seconds, self.calls = simulator, 0.0, 0

    def __call__(self, theta, rng):
        start = time.perf_counter()
        output = self.simulator(theta, rng)
        self.seconds += time.perf_counter() - start
        self.calls += 1
        return output


def fit(problem, observed, budget, seed, options):
    """The results, and the seconds spent outside the simulator."""
    simulator, bounds, _ = PROBLEMS[problem]
    watch = Stopwatch(simulator)
    estimator = QuasiLikelihoodEstimator(
        watch, bounds, max_simulations=budget, tol=0, random_state=seed, progress=False, **options
    )
    seconds = timed(estimator.fit, observed)[1]
    return estimator.results_, seconds - watch.seconds


def against_limit(case, estimate, seconds, calls):
    row = CASES.iloc[case].to_numpy()
    gaps, errors = (estimate - row[5:7]) / row[7:9], estimate - row[:2]
    cells = {"gap": np.mean(gaps**2), "wrong": np.abs(gaps).max() > 2, "calls": calls}
    return cells | {"seconds": seconds, "intensity": errors[0] ** 2, "radius": errors[1] ** 2}


def skqle_case(budget, options, case):
    results, seconds = fit("Boolean", CASES.iloc[case, 2:5].to_numpy(), budget, case, options)
    claimed = np.mean((results.simulation_bse / results.bse) ** 2)
    return against_limit(case, results.params.to_numpy(), seconds, budget) | {"claimed": claimed}


def estimagic_case(case):
    """Simulated moments by POUNDERS with 100 common seeds; V comes from a first fit."""
    import estimagic
    import optimagic

    low, high = np.transpose(PROBLEMS["Boolean"][1])
    watch, observed = Stopwatch(boolean), CASES.iloc[case, 2:5].to_numpy()

    def draws(unit):
        theta = low + unit * (high - low)
        return np.array([watch(theta, np.random.default_rng([case, i])) for i in range(100)])

    def stage(start):
        return estimagic.estimate_msm(
            lambda unit: draws(unit).mean(axis=0),
            observed,
            np.cov(draws(start).T),
            start.clip(0.11, 0.89),  # POUNDERS' first trust region must fit in the box
            {"algorithm": "pounders", "algo_options": {"stopping_maxiter": 15}},
            bounds=optimagic.Bounds(lower=np.zeros(2), upper=np.ones(2)),
            weights="optimal",
            jacobian=lambda unit: np.eye(3, 2),  # used only for standard errors: spare its cost
        ).params

    unit, seconds = timed(lambda: stage(stage(np.full(2, 0.5))))
    return against_limit(case, low + unit * (high - low), seconds - watch.seconds, watch.calls)


def summarise_cases(table):
    means = table.mean()
    return {
        "cases": len(table),
        "simulations": round(means["calls"]),
        "gap": np.sqrt(means["gap"]),
        **({"reported simulation error": np.sqrt(means["claimed"])} if "claimed" in means else {}),
        "wrong roots": int(table["wrong"].sum()),
        "RMSE of intensity": np.sqrt(means["intensity"]),
        "RMSE of radius": np.sqrt(means["radius"]),
        "seconds": means["seconds"],
    }


def gap():
    """Distance from the exact-moment root on the Boolean cases, in standard errors."""
    return {f"skqle, {n}": summarise_cases(replicates(skqle_case, 200, n, {})) for n in (4700, 500)}


def peer():
    """The same for estimagic's method of simulated moments."""
    return {"estimagic": summarise_cases(replicates(estimagic_case, 100))}


def options():
    """The gap of each option, changed alone, with 1,000 simulations."""
    changes = [{}, {"kernel": None}, {"kernel": "gaussian"}, {"kernel": "intrinsic"}]
    changes += [{"criterion": "mahalanobis", "weights": w} for w in ("constant", "varying")]
    changes += [{"covariance": c} for c in ("kriged_cholesky", "cholesky_mean", "log_mean")]
    changes += [{"covariance": c} for c in ("weighted_cholesky_mean", "weighted_log_mean")]
    changes += [{"surrogate_error": e} for e in ("jackknife", "cross_validation", "max")]
    changes += [{"sampling": rule} for rule in ("score", "trace")]
    rows = {}
    for change in changes:
        cells = summarise_cases(replicates(skqle_case, 60, 1000, change))
        name = ", ".join(f"`{key}={value!r}`" for key, value in change.items()) or "defaults"
        rows[name] = {key: cells[key] for key in ("gap", "wrong roots", "seconds")}
    return rows


def one_data_set(problem, budget, options, seed):
    simulator, _, ranges = PROBLEMS[problem]
    rng = np.random.default_rng([1, seed])
    truth = rng.uniform(*np.transpose(ranges))
    results, seconds = fit(problem, simulator(truth, rng), budget, seed, options)

    def coverage(method):
        pieces, true = results.conf_set(method=method), pd.Series(truth, results.params.index)
        hits = (pieces["lower"] <= true[pieces.index]) & (true[pieces.index] <= pieces["upper"])
        return hits.sum() / len(truth)

    return {
        "coverage": coverage("score"),
        "Wald coverage": coverage("wald"),
        "joint coverage": results.confidence_region().contains(truth),
        "gof size": results.gof_test().reject(),
        "chi2 size": results.gof_test("chi2").reject(),
        "converged": results.converged,
        "seconds": seconds,
    }


def calibrate(problem, n, budget, options=None):
    means = replicates(one_data_set, n, problem, budget, options or {}).mean()
    return {"data sets": count(n), "simulations": budget, **means}


def calibration():
    """Coverage of 95% intervals and size of the 5% goodness-of-fit test."""
    return {name: calibrate(name, 400, 2000) for name in list(PROBLEMS)[:5]}


def calibration_large():
    """The same with 10 parameters and 50 statistics."""
    return {"large": calibrate("large", 60, 20_000)}


def near_known_root(options, seed):
    truth = np.array([1.0, 0.0])
    observed = sharp_bend(truth, _NoNoise)
    results = fit("sharp bend", observed, 4700, seed, options)[0]
    # The exact Jacobian at the truth is [[3.5, 1], [3.5, -1], [0, 4]], and V = 0.2² I.
    exact = 0.2 / np.sqrt(2 * 3.5**2)
    return {"gap": results.params.iloc[0] - 1, "se": results.bse.iloc[0] - exact} | {"exact": exact}


class _NoNoise:
    standard_normal = staticmethod(np.zeros)


def kriging_gain():
    """Error of the estimate and of its standard error at a sharp bend, in standard errors."""
    rows = {}
    for name, change in {"kriging": {}, "polynomial alone": {"kernel": None}}.items():
        table = replicates(near_known_root, 40, change)
        errors = np.sqrt((table**2).mean()) / table["exact"].iloc[0]
        rows[name] = {"gap": errors["gap"], "error of the standard error": errors["se"]}
    return rows


def time_one(problem, budget):
    simulator, _, ranges = PROBLEMS[problem]
    observed = simulator(np.mean(ranges, axis=1), np.random.default_rng(0))
    results, seconds = fit(problem, observed, budget, 0, {})
    return {"fit seconds": seconds, "summary seconds": timed(results.summary)[1]}


def speed():
    """Time outside the simulator, and peak memory."""
    sizes = [("Boolean", 4700), ("Boolean", 47_000), ("large", 20_000)]
    return {f"{name}, {n}": in_fresh_process(time_one, name, n) for name, n in sizes}


if __name__ == "__main__":
    main(gap, peer, calibration, calibration_large, kriging_gain, options, speed)
