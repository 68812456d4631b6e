"""`compare` against exact likelihoods."""

import numpy as np
import pandas as pd
from catalogue.rivals import FAMILIES, X
from harness import median, rate, replicates, study
from scipy import stats

from skqle import Noise, QuasiLikelihoodEstimator, QuasiLikelihoodRegressor, compare

BUDGET = 500


def compared(family, source, seed, with_priors):
    model, rng, options = family.models[source], np.random.default_rng(seed), dict(family.options)
    if sd := options.get("noise"):
        options["noise"], mean = Noise(sd=sd), model.simulator(model.truth)
        data = rng.normal(mean, sd)
    else:
        data = model.simulator(model.truth, *[X] * family.is_regression, rng)
    kind = QuasiLikelihoodRegressor if family.is_regression else QuasiLikelihoodEstimator
    options |= {"max_simulations": BUDGET, "progress": False}
    models = {}
    for i, (name, own) in enumerate(family.models.items()):
        prior = {k: stats.uniform(low, high - low) for k, (low, high) in own.bounds.items()}
        own_options = {"prior": prior if with_priors else None, "random_state": 10 * seed + i}
        models[name] = kind(own.simulator, own.bounds, **own_options, **options)
    return compare(models, *[X] * family.is_regression, data), data


def against_exact(family, seed):
    """The models take turns to generate the data. Differences are from the exact winner."""
    found, data = compared(family, list(family.models)[seed % len(family.models)], seed, True)
    exact = {name: model.exact(data) for name, model in family.models.items()}
    exact = pd.DataFrame(exact, ["aic", "log_evidence"]).T.sort_values("aic")
    table = found.table.loc[exact.index]
    lags = (exact - exact.iloc[0]).iloc[1:]
    misses = (table[exact.columns] - table[exact.columns].iloc[0]).iloc[1:] - lags
    misses = misses[lags["aic"] < 15].abs()
    is_clear = lags["aic"].iloc[0] >= 3
    return {
        "winner": float(found.table.index[0] == exact.index[0]) if is_clear else np.nan,
        "aic": misses["aic"].mean(),
        "evidence": misses["log_evidence"].mean(),
        "error": np.hypot(*table["aic_error"].iloc[:2]),
    }


def under_the_null(family, seed):
    null = next(iter(family.models))
    return {"rejected": compared(family, null, seed, False)[0].test(null, n_draws=99).reject()}


@study
def rival_models():
    groups = {
        family.name: (
            replicates(against_exact, [family], 12),
            replicates(under_the_null, [family], 30),
        )
        for family in FAMILIES
    }
    groups["All"] = [pd.concat(runs) for runs in zip(*groups.values())]
    return {
        name: {
            "Data sets": f"{len(runs)}, {len(nulls)}",
            "Exact winner, if it leads by 3": rate(runs, "winner"),
            "Miss in AIC": median(runs, "aic"),
            "Miss in log evidence": median(runs, "evidence"),
            "Size of a 5% test": rate(nulls, "rejected"),
        }
        for name, (runs, nulls) in groups.items()
    }
