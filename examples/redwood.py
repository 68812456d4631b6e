"""
Fit a cluster process to the redwood seedlings
==============================================

The Matérn cluster process is easy to simulate, but its likelihood is out of reach. We fit it
through the number of points and Ripley's K at six radii.
"""

import matplotlib.pyplot as plt
import numpy as np

from skqle import QuasiLikelihoodEstimator
from skqle.models import load_redwood, matern_cluster, pattern_statistics, ripley_k

seedlings = load_redwood()
estimator = QuasiLikelihoodEstimator(
    matern_cluster,
    bounds={"kappa": (10, 60), "R": (0.01, 0.25), "mu": (1, 5)},
    statistics=pattern_statistics,
    max_simulations=5000,
    random_state=0,
)
results = estimator.fit(seedlings).results_
print(results.summary())

# %%
# The envelope holds 95% of the patterns simulated at the estimate, radius by radius.

rng = np.random.default_rng(1)
radii = np.arange(0.005, 0.31, 0.01)
simulated = [ripley_k(matern_cluster(results.params.to_numpy(), rng), radii) for _ in range(999)]

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
left.plot(seedlings["x"], seedlings["y"], "k.")
left.set(title="Redwood seedlings", xlim=(0, 1), ylim=(-1, 0), aspect="equal")
results.confidence_region(params=["kappa", "R"]).plot(middle)
right.fill_between(radii, *np.quantile(simulated, [0.025, 0.975], axis=0), alpha=0.25, label="fit")
right.plot(radii, ripley_k(seedlings, radii), "k", label="data")
right.plot(radii, np.pi * radii**2, "k:", label="no clustering")
right.set(title="95% simulation envelope", xlabel="r", ylabel="K(r)")
right.legend()
figure.savefig("redwood.png", dpi=120)
print("The figure is in redwood.png")
