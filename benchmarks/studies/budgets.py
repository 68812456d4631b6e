"""Quasi-likelihood on a tight budget: few runs, many parameters, or statistics that waste runs."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from catalogue import awkward, exact_moments
from harness import held_back, installed, mean, median, rate, replicates, study, total
from scipy.stats import qmc

from .quasilik import accepted, fit

N_UPDATES = 4  # of the smoother: the best of 2, 3, 4, 5 and 8 over both budgets
N_POINTS = 10  # for each parameter, that estimagic may try; a larger budget buys more seeds


def distance(estimate, reference, bse):
    return np.sqrt(np.mean(((estimate - reference) / bse) ** 2))


def against(results, reference, bse):
    """A fit beside a better estimate and its standard errors."""
    estimate, own = results.params.to_numpy(), results.bse.to_numpy()
    return {
        "gap": distance(estimate, reference, bse),
        "ratio": np.median(own / bse),
        "wrong": results.converged and (np.abs(estimate - reference) > 3 * own).any(),
    }


def verdicts(results, truth, seconds):
    return {
        "covered": accepted(results, truth),
        "converged": results.converged,
        "infinite": np.isinf(results.bse).any(),
        "rival": any("rival root" in str(warning) for warning in results.warnings),
        "seconds": seconds,
    }


def cells(runs):
    """The columns that the runs have measured."""
    found = {
        "Fits": len(runs),
        "Gap": median(runs, "gap"),
        "`bse` ratio": median(runs, "ratio"),
        "Infinite `bse`": rate(runs, "infinite"),
        "Coverage": rate(runs, "covered"),
        "Converged": rate(runs, "converged"),
        "Wrong": total(runs, "wrong") if "wrong" in runs else "",
        "Rivals": total(runs, "rival") if "rival" in runs else "",
        "Seconds": mean(runs, "seconds"),
        "Peak GB": mean(runs, "memory"),
    }
    return {column: cell for column, cell in found.items() if cell != ""}


def by_skqle(model, seed, each):
    truth, observed = model.observe(seed)
    results, seconds = fit(model, observed, each * len(truth), seed)
    return against(results, *model.root(observed, truth)) | verdicts(results, truth, seconds)


def by_smoother(model, seed, each):
    """ES-MDA: Kalman updates of an ensemble, each with V times the number of updates.

    The runs bring one V of noise themselves, so the perturbations add only the rest.
    """
    (truth, observed), rng = model.observe(seed), np.random.default_rng(seed)
    (low, high), q, noise = np.transpose(model.bounds), len(truth), model.covariance(truth)
    members = qmc.scale(qmc.LatinHypercube(q, rng=rng).random(each * q // N_UPDATES), low, high)
    added = (N_UPDATES - 1) * noise
    for _ in range(N_UPDATES):
        outputs = np.array([model.simulate(theta, rng) for theta in members])
        joint = np.cov(members.T, outputs.T)
        gain = np.linalg.solve(joint[q:, q:] + added, joint[q:, :q])
        perturbed = rng.multivariate_normal(observed, added, len(members), method="cholesky")
        members = (members + (perturbed - outputs) @ gain).clip(low, high)
    estimate, spread = members.mean(axis=0), members.std(axis=0, ddof=1)
    root, bse = model.root(observed, truth)
    return {
        "gap": distance(estimate, root, bse),
        "ratio": np.median(spread / bse),
        "covered": np.mean(np.abs(estimate - truth) < 1.96 * spread),
    }


def by_estimagic(model, seed, each):
    """Simulated moments by POUNDERS with common seeds: the best point when the budget is spent."""
    import estimagic
    import optimagic

    truth, observed = model.observe(seed)
    (low, high), q, noise = np.transpose(model.bounds), len(truth), model.covariance(truth)
    tried = {}

    def moments(unit):
        theta = tuple(low + unit * (high - low))
        if theta not in tried:
            if len(tried) == N_POINTS * q:
                raise RuntimeError("The budget is spent.")
            rngs = (np.random.default_rng([seed, i]) for i in range(each // N_POINTS))
            tried[theta] = np.mean([model.simulate(np.array(theta), rng) for rng in rngs], axis=0)
        return tried[theta]

    def misfit(theta):
        return (tried[theta] - observed) @ np.linalg.solve(noise, tried[theta] - observed)

    try:
        estimagic.estimate_msm(
            moments,
            observed,
            noise,
            np.full(q, 0.5),
            "pounders",
            bounds=optimagic.Bounds(lower=np.zeros(q), upper=np.ones(q)),
            weights="optimal",
            jacobian=lambda unit: np.eye(len(observed), q),  # only for standard errors
        )
    except Exception:
        if len(tried) < N_POINTS * q:
            raise
    return {"gap": distance(np.array(min(tried, key=misfit)), *model.root(observed, truth))}


@study
def few_runs():
    kinds = {"Smooth": (exact_moments.SMOOTH, 24), "Ridges": (exact_moments.RIDGES, 18)}
    rows = {}
    for each in (10, 20):
        own = []
        for kind, (models, n) in kinds.items():
            own.append(replicates(by_skqle, models, n, each))
            rows[f"{kind}, {each}: skqle"] = own[-1]
            rows[f"{kind}, {each}: smoother"] = replicates(by_smoother, models, n, each)
            if installed("optimagic"):
                rows[f"{kind}, {each}: estimagic"] = replicates(by_estimagic, models, n / 3, each)
        rows[f"Held back, {each}: skqle"] = held_back(pd.concat(own))
    rows |= {f"{m.name}, 30": replicates(against_long_fit, [m], 3) for m in awkward.PUBLISHED}
    rows |= {m.name: replicates(one_heavy_fit, [m], 12) for m in awkward.HEAVY_TAILED}
    rows["100 parameters, 20"] = replicates(one_large_fit, [exact_moments.HUNDRED], 1)
    return {name: cells(runs) for name, runs in rows.items()}


def against_long_fit(model, seed):
    truth, data = model.observe(seed)
    model = replace(model, statistics=partial(model.statistics, observed=data))
    results, seconds = fit(model, data, 30 * len(truth), seed)
    long = fit(model, data, 3000, 10**6 + seed, tol=0)[0]  # with runs of its own
    found = verdicts(results, truth, seconds)
    if np.isinf(long.bse).any():  # it would pass any estimate
        return found
    return found | against(results, long.params.to_numpy(), long.bse.to_numpy())


def one_large_fit(model, seed):
    import resource  # not on Windows

    truth, observed = model.observe(seed)
    results, seconds = fit(model, observed, 2000, seed)
    found = {"converged": results.converged, "seconds": seconds}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found["memory"] = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return against(results, *model.root(observed, truth)) | found


def one_heavy_fit(model, seed):
    truth, observed = model.observe(seed)
    results, seconds = fit(model, observed, 2000, seed)
    return verdicts(results, truth, seconds)
