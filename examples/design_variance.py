"""
Designs for unequal variances
=============================

Section 3.1 of Gill et al.: a quadratic surface whose noise grows in a direction that is only
roughly known. The design depends on whether we want the mean, the variance, or both.
"""

import matplotlib.pyplot as plt
import numpy as np

from skqle import RobustDesign


def variance(x, alpha):
    z = alpha[0] * x["x1"] + alpha[1] * x["x2"]
    return np.exp(z * (1 + 2 * z))


directions = np.array([[1, 0], [0.75, 0.25], [0.5, 0.5], [0.25, 0.75], [0, 1]])
design = RobustDesign(
    "quadratic",
    {"x1": (-1, 1), "x2": (-1, 1)},
    variance=variance,
    variance_prior=directions,
    random_state=0,
)

figure, axes = plt.subplots(1, 4, figsize=(14, 3.4), layout="constrained")
for ax, target in zip(axes, ["mean", "variance", "both"]):
    design.set_params(target=target).fit().results_.plot(ax).set_title(f"target={target!r}")
print(design.results_.summary(n_runs=40))
print(design.round(40).value_counts())

# %%
# The sensitivity reaches 1 at the design's points and nowhere exceeds it: the design is optimal.

design.results_.plot_sensitivity(axes[3])
plt.show()
