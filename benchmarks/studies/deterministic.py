"""Fits with `noise=`, beside SciPy's `least_squares` and DFO-LS."""

import contextlib

import numpy as np
import pandas as pd
from catalogue import deterministic, posteriors
from catalogue.kinds import Recipe
from harness import data_files, installed, mean, rate, replicates, study, timed, total
from scipy import optimize, stats

from skqle import Noise, QuasiLikelihoodEstimator

from .after_fit import classifier_score
from .quasilik import accepted


class Spent(Exception):
    """A peer has used its budget."""


def drawn(problem, seed):
    is_recipe = isinstance(problem, Recipe)
    return problem.make(np.random.default_rng([1, seed])) if is_recipe else problem


def fit(case, budget, seed):
    estimator = QuasiLikelihoodEstimator(
        case.model,
        {f"theta{j}": tuple(pair) for j, pair in enumerate(case.bounds)},
        noise=case.noise,
        max_simulations=budget,
        on_error="skip",
        random_state=seed,
        progress=False,
        **case.options,
    )
    return estimator.fit(case.data).results_


def scipy_search(residuals, start):
    optimize.least_squares(residuals, start, bounds=(0, 1))


def dfols_search(residuals, start):
    import dfols

    box = np.zeros(len(start)), np.ones(len(start))
    dfols.solve(residuals, start, bounds=box, rhoend=1e-6, do_logging=False)


def restarted(search, case, budget, seed):
    """The best run of searches in the unit cube, each from the best of 3q + 2 new points."""
    (low, high), runs = np.transpose(case.bounds), []
    link = np.log if case.noise == "lognormal" else np.asarray

    def residuals(point):
        if len(runs) == budget:
            raise Spent
        theta = low + point * (high - low)
        errors = np.ravel(link(case.model(theta)) - link(case.data))
        errors = np.nan_to_num(errors, nan=1e50).clip(-1e50, 1e50)
        runs.append((errors @ errors, theta))
        return errors

    design = stats.qmc.LatinHypercube(len(low), rng=seed)
    with contextlib.suppress(Spent):
        while True:
            points = design.random(3 * len(low) + 2)
            search(residuals, min(points, key=lambda point: np.sum(residuals(point) ** 2)))
    return min(runs, key=lambda run: run[0])[1]


def searches():
    """By name; None stands for skqle."""
    found = {"skqle": None, "SciPy": scipy_search}
    return found | ({"DFO-LS": dfols_search} if installed("dfols") else {})


def one_optimum(problem, seed, search, runs_each):
    case = drawn(problem, seed)
    budget = runs_each * (len(case.bounds) + 1)
    if search:
        params, seconds = timed(restarted, search, case, budget, seed)
        return {"found": np.abs((params - case.params) / case.bse).max() < 0.1, "seconds": seconds}
    results, seconds = timed(fit, case, budget, seed)
    gap = np.abs((results.params - case.params) / case.bse).max()
    error = np.abs(results.bse / case.bse - 1).max()
    is_wrong = np.abs((results.params - case.params) / results.bse).max() > 2
    return {
        "found": gap < 0.1,
        "gap": gap,
        "error": error,
        "bse": error < 0.05 if gap < 0.1 else np.nan,
        "silent": is_wrong and results.converged and not results.warnings,
        "seconds": seconds,
    }


def optima(measure, problems, n, *arguments):
    """A row with skqle beside its peers."""
    found = {k: replicates(measure, problems, n, s, *arguments) for k, s in searches().items()}
    own = found["skqle"]
    return {
        "Fits": len(own),
        **{name: rate(runs, "found") for name, runs in found.items()},
        "`bse` within 5%": rate(own, "bse"),
        "Wrong, unwarned": total(own, "silent") if "silent" in own else "",
        "Seconds": " / ".join(
            f"{runs['seconds'].mean():.2g}" for runs in found.values() if "seconds" in runs
        ),
    }


@study
def best_fit():
    nist = [deterministic.nist(path) for path in data_files("nist/*.dat")]
    pelts = [deterministic.hares_and_lynxes(path) for path in data_files("hare_lynx.csv")]
    return {
        "NIST, 15": optima(one_optimum, nist, 3 * len(nist), 15),
        "NIST, 50": optima(one_optimum, nist, 3 * len(nist), 50),
        "Periods and peaks, 30": optima(one_optimum, deterministic.PERIODS_AND_PEAKS, 24, 30),
        "20 parameters, 6": optima(one_optimum, deterministic.LARGE, 5, 6),
        "Hares and lynxes, 300 runs": optima(one_cycle, pelts, 10),
    }


def one_cycle(case, seed, search):
    params = restarted(search, case, 300, seed) if search else fit(case, 300, seed).params
    return {"found": (np.abs(np.asarray(params)[[0, 2]] - case.params) <= [0.06, 0.08]).all()}


def one_posterior(task, seed):
    rng = np.random.default_rng(100 + seed)
    truth, data = task.observe(rng)
    case = deterministic.Case(
        task.name,
        lambda theta: posteriors.lotka_volterra_logs(theta[None])[0],
        task.bounds,
        data,
        truth,
        noise=Noise(sd=0.1),
        options={"prior": task.prior, "log_scale": [f"theta{j}" for j in range(len(truth))]},
    )
    draws = fit(case, 150, seed).sample_posterior(10_000, random_state=seed).to_numpy()
    exact = posteriors.exact_draws(task, posteriors.near_truth(task, truth, data, rng), data, rng)
    return {"score": classifier_score(exact, draws)}


def one_coverage(problem, seed):
    case = drawn(problem, seed)
    results = fit(case, 30, seed)
    return {"covered": accepted(results, case.params), "converged": results.converged}


@study
def stated_coverage():
    groups = {p.name: replicates(one_coverage, [p], 150) for p in deterministic.COVERAGE}
    rows = {
        name.capitalize(): {
            "Fits": len(runs),
            "Coverage": rate(runs, "covered"),
            "Converged": total(runs, "converged"),
        }
        for name, runs in groups.items()
    }
    counts = pd.concat(replicates(one_optimum, [p], 15, None, 15) for p in deterministic.COUNTS)
    tasks = [task for task in posteriors.SBIBM if task.name == "Lotka-Volterra"]
    draws = replicates(one_posterior, tasks, 4)
    largest = f"gap ≤ {counts['gap'].max():.3f}, `bse` within {counts['error'].max():.1%}"
    return rows | {
        "Counts, against statsmodels' GLM": {"Fits": len(counts), "Accuracy": largest},
        "Lotka-Volterra's posterior, 150 runs": {
            "Fits": len(draws),
            "Accuracy": f"score {mean(draws, 'score')}",
        },
    }
