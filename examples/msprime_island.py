"""
msprime: the history of an island population
============================================

An island was settled from the mainland. When, and how large are the two populations? The data are
a megabase from ten individuals of each, simulated here with 10,000 on the mainland, 3,000 on the
island and a split 5,000 generations ago.

The simulator returns msprime's tree sequence as it is, and tskit computes the statistics from it.
"""

import matplotlib.pyplot as plt
import msprime
import numpy as np
import pandas as pd

from skqle import QuasiLikelihoodEstimator, Simulator


def simulate(N_mainland, N_island, split_time, random_seed):
    demography = msprime.Demography()
    demography.add_population(name="mainland", initial_size=N_mainland, initially_active=True)
    demography.add_population(name="island", initial_size=N_island)
    demography.add_population_split(time=split_time, derived=["island"], ancestral="mainland")
    ts = msprime.sim_ancestry(
        samples={"mainland": 10, "island": 10},
        demography=demography,
        sequence_length=1e6,
        recombination_rate=1e-8,
        random_seed=random_seed,
    )
    return msprime.sim_mutations(ts, rate=1e-8, random_seed=random_seed + 1)


def statistics(ts):
    mainland, island = ts.samples(population=0), ts.samples(population=1)
    spectrum = ts.allele_frequency_spectrum(
        [mainland, island], polarised=True, span_normalise=False
    )
    return {
        "diversity_mainland": ts.diversity(mainland),
        "diversity_island": ts.diversity(island),
        "Fst": ts.Fst([mainland, island]),
        "only_mainland": spectrum[1:-1, 0].sum(),
        "only_island": spectrum[0, 1:-1].sum(),
    }


observed = simulate(N_mainland=10_000, N_island=3_000, split_time=5_000, random_seed=1)

bounds = {"N_mainland": (2_000, 20_000), "N_island": (500, 20_000), "split_time": (500, 50_000)}
estimator = QuasiLikelihoodEstimator(
    Simulator(simulate, keywords=True, seed="random_seed"),
    bounds,
    statistics=statistics,
    log_scale=list(bounds),
    max_simulations=300,
    random_state=0,
)
results = estimator.fit(observed).results_
print(results.summary())

# %%
# The fit saw only five numbers. Does the fitted history also give the island's whole frequency
# spectrum? If the model is right, the observed curve stays in the band 95% of the time.


def island_spectrum(ts):
    island = ts.samples(population=1)
    sites = ts.allele_frequency_spectrum([island], polarised=True, span_normalise=False)
    return pd.Series(sites).rename_axis("copies of the derived allele on the island")[1:-1]


ax = results.predictive_check(island_spectrum, n_draws=99).plot()
ax.set(ylabel="sites", xticks=np.arange(1, 20, 2))
plt.show()
