"""
The Boolean model against the method of intensities
===================================================

Discs overlap in a coarse image. The classical estimates invert formulas for the undigitised set,
so the pixels bias them. Simulated images are digitised too, so quasi-likelihood has no such bias.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skqle import QuasiLikelihoodEstimator
from skqle.models import boolean_image, boolean_statistics, method_of_intensities

truth = {"intensity": 15.0, "radius": 0.15}
image = boolean_image(np.array(list(truth.values())), np.random.default_rng(0))
estimator = QuasiLikelihoodEstimator(
    boolean_image,
    bounds={"intensity": (5, 30), "radius": (0.01, 0.2)},
    statistics=boolean_statistics,
    random_state=0,
)
results = estimator.fit(image).results_
print(results.summary())

observed = boolean_statistics(image)
estimates = {
    "truth": truth,
    "quasi-likelihood": results.params,
    "intensities (20)-(21)": method_of_intensities(observed, use_euler=True),
    "intensities (22)-(23)": method_of_intensities(observed),
}
print(pd.DataFrame(estimates).T.round(3))

# %%
# Where the simulations went, how the estimate settled, and how well each statistic is explained.

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
axes[0, 0].imshow(image, cmap="gray_r", extent=(0, 5, 0, 5))
results.plot_deviance(axes[0, 1])
results.plot_convergence(axes[1, 0])
results.plot_residuals(axes[1, 1])
plt.show()
