"""The metamodel of noisy log-likelihoods: its tests, its search for the peak, and its intervals."""

from functools import partial

import numpy as np
import pandas as pd
from catalogue import likelihoods
from harness import (
    Stopwatch,
    covers,
    held_back,
    installed,
    mean,
    rate,
    replicates,
    study,
    timed,
    total,
)
from scipy import optimize

from skqle import SimLogLikMetamodel

NOISE = 0.5  # the standard deviation that is added to an exact log-likelihood
NEAR = 1.5  # a search succeeds within so many units of the maximum


def one_test(model, seed, low, high):
    theta, rng = np.linspace(low, high, 401)[:, None], np.random.default_rng([5, seed])
    loglik = model.loglik(theta, rng, model.observe(seed)[1])
    estimator, seconds = timed(SimLogLikMetamodel().fit, theta, loglik)
    test, testing = timed(estimator.results_.test, [1.0])
    return {
        "level": test.pvalue < 0.05,
        "published": estimator.results_.test([1.0], method="f").pvalue < 0.05,
        "power": estimator.results_.test([1.1]).pvalue < 0.05,
        "seconds": seconds + testing,
    }


@study
def level():
    rows = {}
    for low, high, n in (0.8, 1.2, 1000), (0.5, 2.0, 200):
        runs = replicates(one_test, [likelihoods.GAMMA_POISSON], n, low, high)
        rows[f"Points on [{low}, {high}]"] = {
            "Data sets": len(runs),
            "Rejects the truth": rate(runs, "level"),
            "The published F test": rate(runs, "published"),
            "Rejects 1.1": rate(runs, "power"),
            "Seconds": mean(runs, "seconds"),
        }
    recorded = {"Data sets": 1500, "The published F test": "6.5 ± 0.6%", "Seconds": 0.06}
    return rows | {"R's sbim 1.0.0 on [0.8, 1.2], recorded": recorded}


def noisy(problem, theta, rng):
    exact = problem.loglik(theta)
    return rng.normal(exact, NOISE / np.sqrt(len(exact)))


def search(loglik, bounds, budget, seed, log_scale=()):
    estimator = SimLogLikMetamodel(random_state=seed)
    return estimator.fit_simulator(
        loglik, bounds, budget, log_scale=log_scale, progress=False
    ).results_


# Each optimiser returns its estimate, and whether it claims to have converged.


def by_skqle(problem, loglik, budget, seed):
    results = search(loglik, problem.bounds, budget, seed, problem.log_scale)
    return results.params.to_numpy(), results.converged


def by_evolution(problem, loglik, budget, seed):
    rng, d = np.random.default_rng(seed), len(problem.truth)
    limits = {"maxiter": budget // (15 * d) - 1, "polish": False, "tol": 0}
    found = optimize.differential_evolution(
        lambda unit: -loglik(problem.to_theta(unit), rng), [(0, 1)] * d, rng=rng, **limits
    )
    return problem.to_theta(found.x), None


def by_cma(problem, loglik, budget, seed):
    """CMA-ES, restarted until the budget is spent."""
    import cma

    rng, ends = np.random.default_rng(seed), []
    while budget > 0:
        options = {
            "bounds": [0, 1],
            "verbose": -9,
            "seed": rng.integers(1, 2**31),
            "maxfevals": budget,
        }
        strategy = cma.CMAEvolutionStrategy(rng.random(len(problem.truth)), 0.25, options)
        strategy.optimize(lambda unit: -loglik(problem.to_theta(unit), rng))
        budget -= strategy.countevals
        ends.append((np.median(strategy.fit.fit), strategy.result.xfavorite))
    return problem.to_theta(min(ends, key=lambda end: end[0])[1]), None


def one_search(recipe, seed, optimiser):
    problem = recipe.make(np.random.default_rng([11, seed]))
    watch = Stopwatch(lambda theta, rng: noisy(problem, theta, rng).sum())
    (estimate, converged), seconds = timed(optimiser, problem, watch, 2000, seed)
    found = problem.loglik(estimate).sum() > problem.maximum([problem.truth, estimate]) - NEAR
    unnoticed = np.nan if converged is None else converged and not found
    return {"found": found, "unnoticed": unnoticed, "seconds": seconds - watch.seconds}


@study
def peak():
    optimisers = {"skqle": by_skqle, "SciPy's differential evolution": by_evolution}
    if installed("cma"):
        optimisers["CMA-ES"] = by_cma
    rows = {}
    for name, optimiser in optimisers.items():
        runs = replicates(one_search, likelihoods.HARD, 20, optimiser)
        rows[name] = {
            "Searches": len(runs),
            "Found": rate(runs, "found"),
            "Held back: found": f"{total(held_back(runs), 'found')} of {len(held_back(runs))}",
            "Missed, yet converged": total(runs, "unnoticed") if optimiser is by_skqle else "",
            "Seconds": mean(runs, "seconds"),
        }
    return rows


def verdicts(results, truth):
    sets = results.conf_set()
    return {
        "covered": covers(sets, pd.Series(truth, results.params.index)),
        "finite": np.isfinite(sets[["lower", "upper"]]).all(axis=None),
        "converged": results.converged,
    }


def with_little_noise(recipe, seed):
    problem = recipe.make(np.random.default_rng([11, seed]))
    budget = 500 if len(problem.truth) <= 4 else 2000
    results = search(partial(noisy, problem), problem.bounds, budget, seed, problem.log_scale)
    return verdicts(results, problem.truth)


def with_much_noise(model, seed):
    truth, data = model.observe(seed)
    return verdicts(search(partial(model.loglik, data=data), model.bounds, 500, seed), truth)


@study
def intervals():
    groups = {
        "Little noise, three models": replicates(with_little_noise, likelihoods.ONE_PEAK, 9),
        "Much noise, two models": replicates(with_much_noise, likelihoods.LATENT, 60),
    }
    return {
        name: {
            "Fits": len(runs),
            "Coverage": rate(runs, "covered"),
            "Finite": total(runs, "finite"),
            "Converged": total(runs, "converged"),
        }
        for name, runs in groups.items()
    }
