"""What follows a quasi-likelihood fit: other intervals, predictive checks and posteriors."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from catalogue import after_fit, awkward, exact_moments, posteriors, simulators
from catalogue.kinds import Model
from harness import covers, mean, rate, replicates, study, timed, total
from matplotlib.figure import Figure
from sklearn.model_selection import ShuffleSplit, cross_val_score
from sklearn.neural_network import MLPClassifier

from skqle import QuasiLikelihoodEstimator, SkqleWarning, models

from .quasilik import accepted, fit, one_failing, overhead

BUDGET = 600
# The best scores of sbibm's eight algorithms with 1,000 simulations (Lueckmann et al. 2021), and
# of NPE-PFN and Simformer with 1,000 and with 100.
PUBLISHED = {
    "Gaussian linear": (0.628, 0.545, 0.630),
    "Bernoulli GLM": (0.634, 0.639, 0.780),
    "SIR": (0.637, 0.525, 0.591),
    "Lotka-Volterra": (0.909, 0.619, 0.910),
    "Two moons": (0.643, 0.583, 0.760),
    "Gaussian mixture": (0.669, 0.574, 0.705),
    "SLCP": (0.921, 0.876, 0.941),
}
ONE_HUMP = "Gaussian linear", "Bernoulli GLM", "SIR", "Lotka-Volterra"


def one_set(model, seed):
    truth, data = model.observe(seed)
    results = fit(model, data, BUDGET, seed)[0]
    true = pd.Series(truth, results.params.index)
    return {"with": covers(results.conf_set(), true), "without": accepted(results, truth)}


def one_derived(model, seed):
    truth, data = model.observe(seed)
    derived = fit(model, data, BUDGET, seed)[0].derive(lambda p: model.quantity(*p))
    true = pd.Series(model.quantity(*truth), derived.params.index)
    return {
        "with": covers(derived.conf_set(), true),
        "without": covers(derived.conf_set(method="wald"), true),
    }


def one_robust(model, seed):
    results = fit(model, model.real(np.random.default_rng([1, seed])), 300, seed)[0]
    robust = results.get_robustcov_results(**model.resampling)
    true = pd.Series(model.truth, results.params.index)
    return {"with": covers(robust.conf_int(), true), "without": covers(results.conf_int(), true)}


def one_calibrated(model, seed):
    truth, data = model.observe(seed)
    results = fit(model, data, BUDGET, seed)[0]
    true = pd.Series(truth, results.params.index)
    calibrated = results.conf_set(0.2, method="calibrated", n_draws=199)
    return {"with": covers(calibrated, true), "without": covers(results.conf_set(0.2), true)}


@study
def other_intervals():
    groups = {
        "`conf_set`, against the test that it inverts": replicates(one_set, simulators.SMALL, 16),
        "`derive` for a ratio, against the delta method": replicates(
            one_derived, after_fit.RATIOS, 20
        ),
        "Robust errors for a wrong model, against the default": replicates(
            one_robust, after_fit.WRONG, 40
        ),
        "Calibrated sets at 80%, against the default": replicates(
            one_calibrated, simulators.NOT_NORMAL, 15
        ),
        "`predictive_check` passes the true model": replicates(
            one_check, after_fit.CHECKED, 24, False
        ),
        "… a wrong model": replicates(one_check, after_fit.CHECKED, 6, True),
    }
    return {
        name: {
            "Fits": len(runs),
            "Coverage": rate(runs, "with"),
            "The other's": rate(runs, "without"),
        }
        for name, runs in groups.items()
    }


def one_summary(model, seed):
    results, seconds = fit(model, model.observe(seed)[1], 5000, seed)
    return {"fit": seconds, "summary": timed(results.summary)[1]}


def one_redwood(model, seed):
    results, seconds = fit(model, models.load_redwood(), 5000, seed)
    row = {"fit": seconds, "summary": timed(results.summary)[1]}
    region = results.confidence_region(params=list(results.params.index[:2]))
    ax = region.plot(Figure().subplots())
    grid = np.meshgrid(np.linspace(*ax.get_xlim(), 30), np.linspace(*ax.get_ylim(), 30))
    return row | {"unresolved": 1 - region.resolved(np.reshape(grid, (2, -1)).T).mean()}


@study
def costs():
    bounds = [(10, 60), (0.01, 0.25), (1, 5)]
    redwood = Model("redwood", models.matern_cluster, None, bounds, models.pattern_statistics)
    blowflies = replace(awkward.PUBLISHED[-1], statistics="series")
    groups = overhead() | {
        "Redwood seedlings": replicates(one_redwood, [redwood], 2),
        'Blowflies with `"series"`': replicates(one_summary, [blowflies], 1),
        "Counts, 10 parameters": replicates(one_summary, [exact_moments.counts(10)], 1),
        "Half of the box fails, 500 runs": replicates(one_failing, simulators.FAILING, 6),
    }
    columns = {
        "Fit, s": "fit",
        "Summary, s": "summary",
        "Not resolved": "unresolved",
        "Runs lost": "lost",
    }
    return {
        name: {"Fits": len(runs)} | {title: mean(runs, key) for title, key in columns.items()}
        for name, runs in groups.items()
    }


def one_check(model, seed, is_wrong):
    simulate = model.wrong if is_wrong else model.simulate
    results = fit(model, simulate(model.truth, np.random.default_rng([1, seed])), BUDGET, seed)[0]
    return {"with": results.predictive_check(model.checked, n_draws=399).pvalue > 0.05}


def classifier_score(exact, draws):
    """The accuracy of sbibm's classifier on a fifth of the draws. Unlike theirs, it stops early."""
    X = (np.vstack([exact, draws]) - exact.mean(axis=0)) / exact.std(axis=0)
    y = np.repeat([0, 1], [len(exact), len(draws)])
    classifier = MLPClassifier((10 * X.shape[1],) * 2, early_stopping=True, random_state=1)
    split = ShuffleSplit(1, test_size=0.2, random_state=1)
    return cross_val_score(classifier, X, y, cv=split).mean()


def one_posterior(task, seed, budget=1000):
    rng = np.random.default_rng(100 + seed)
    truth, data = task.observe(rng)
    bounds = {f"theta{j}": pair for j, pair in enumerate(task.bounds)}
    estimator = QuasiLikelihoodEstimator(
        task.simulator,
        bounds,
        task.statistics,
        log_scale=list(bounds) if task.log_scale else (),
        max_simulations=budget,
        random_state=seed,
        progress=False,
        prior=task.prior,
    )
    results, fitting = timed(lambda: estimator.fit(data).results_)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SkqleWarning)
        draws, drawing = timed(results.sample_posterior, 10_000, random_state=seed)
    starts = posteriors.near_truth if task.name in ONE_HUMP else posteriors.from_prior
    exact = posteriors.exact_draws(task, starts(task, truth, data, rng), data, rng)
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    tail = np.max([np.mean(exact < low, axis=0), np.mean(exact > high, axis=0)])
    return {
        "score": classifier_score(exact, draws.to_numpy()),
        "tail": tail,
        "warned": bool(caught),
        "seconds": fitting + drawing,
    }


def posterior_row(runs, sbibm="", newer=""):
    return {
        "Fits": len(runs),
        "Score": mean(runs, "score"),
        "sbibm's best": sbibm,
        "Newer best": newer,
        "Heaviest tail": mean(runs, "tail"),
        "Warned": total(runs, "warned"),
        "Seconds": mean(runs, "seconds"),
    }


@study
def posterior():
    rows = {}
    for task in posteriors.SBIBM:
        sbibm, newer, with_100 = (f"{score:.3f}" for score in PUBLISHED[task.name])
        n = 6 if len(task.bounds) == 2 and task.name not in ONE_HUMP else 3  # these are quick
        rows[task.name] = posterior_row(replicates(one_posterior, [task], n), sbibm, newer)
        if task.name in ("SIR", "Lotka-Volterra"):
            runs = replicates(one_posterior, [task], n, 100)
            rows[f"{task.name}, 100 simulations"] = posterior_row(runs, newer=with_100)
    return rows | {
        "Skewed or two-humped statistics": posterior_row(
            replicates(one_posterior, posteriors.NOT_NORMAL, 18)
        ),
        "Parameters that act on the spread": posterior_row(
            replicates(one_posterior, posteriors.SPREADS, 8)
        ),
        "Other shapes": posterior_row(replicates(one_posterior, posteriors.OTHERS, 6)),
    }
