"""
Normal-normal: regions for two parameters
=========================================

The region for the MESLE counts only simulation error. The one for the parameter adds the data's.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skqle import SimLogLikMetamodel
from skqle.models import NormalNormal

model, rng = NormalNormal(n=1000), np.random.default_rng(0)
data = model.simulate(np.array([1.0, 1.0]), rng)
theta = pd.DataFrame(rng.uniform(0.6, 1.4, size=(441, 2)), columns=["a", "b"])
results = (
    SimLogLikMetamodel(block_size=1).fit(theta, model.loglik(theta.values, rng, data)).results_
)
print(results.summary())
print(results.test({"a": 1, "b": 1}))

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained", sharex=True, sharey=True)
for ax, target in zip(axes, ["mesle", "parameter"]):
    results.confidence_region(target=target).plot(ax).set_title(f"95% region, target={target!r}")
plt.show()
