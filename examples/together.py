"""
Four estimators, one simulator
==============================

Each plot of land has a hidden suitability, gamma distributed with an unknown rate, and holds a
Poisson number of nests. We estimate the rate in two ways, learn how a forecast depends on it, and
plan a follow-up study.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from skqle import KrigingSurrogate, QuasiLikelihoodEstimator, RobustDesign, SimLogLikMetamodel
from skqle.models import GammaPoisson

model, rng = GammaPoisson(n=400), np.random.default_rng(0)
nests = model.simulate(np.array([0.7]), rng)
bounds = {"rate": (0.1, 5)}


def statistics(counts):
    return {"log mean": np.log(counts.mean()), "empty": np.mean(counts == 0)}


quasi = QuasiLikelihoodEstimator(model.simulate, bounds, statistics, ["rate"], random_state=0)
quasi.fit(nests)
meta = SimLogLikMetamodel(random_state=0)
meta.fit_simulator(partial(model.loglik, data=nests), bounds, log_scale=["rate"])
print("Quasi-likelihood", quasi.results_.to_frame().round(3), sep="\n")
print("Metamodel", meta.results_.to_frame().round(3), sep="\n")

# %%
# A surrogate turns a few noisy forecasts of the share of crowded plots into a curve.

rates = np.repeat(np.linspace(0.4, 1.2, 9), 5)[:, None]
crowded = [np.mean(model.simulate(rate, rng) >= 4) for rate in rates]
surrogate = KrigingSurrogate().fit(rates, crowded)
grid = np.linspace(0.4, 1.2, 100)
mean, std = surrogate.predict(grid[:, None], return_std=True)

figure, ax = plt.subplots(layout="constrained")
ax.plot(rates, crowded, ".", color="gray", label="simulations")
ax.fill_between(grid, mean - 1.96 * std, mean + 1.96 * std, alpha=0.4, label="surrogate")
ax.axvspan(*quasi.results_.conf_int().loc["rate"], color="C1", alpha=0.2, label="95% for the rate")
ax.set(xlabel="rate", ylabel="share of plots with four or more nests")
ax.legend()
plt.show()

# %%
# The counts are negative binomial with mean 1 / rate. To learn the effect of grazing, the estimate
# becomes the prior for the intercept.

rate, error = quasi.results_.params["rate"], quasi.results_.bse["rate"]
prior = {"Intercept": stats.norm(-np.log(rate), error / rate), "grazing": stats.uniform(-1.5, 1)}
design = RobustDesign("grazing", {"grazing": (0, 5)}, "negative_binomial", prior, random_state=0)
design.fit()
print(design.round(60).round(2).value_counts())
print(design.results_.summary(n_runs=60))
