"""
Stochastic volatility, with runs made in batches
================================================

The filter takes a whole table of parameters at once, so we drive the search with ``suggest``.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skqle import SimLogLikMetamodel
from skqle.models import StochasticVolatility

model, rng = StochasticVolatility(n=1000), np.random.default_rng(0)
data = model.simulate(np.array([0.8, 1.0]), rng)
bounds = {"kappa": (0.3, 0.97), "tau": (0.4, 2.0)}

metamodel, points, logliks = SimLogLikMetamodel(random_state=0), [], []
for _ in range(3):
    points.append(metamodel.suggest(80, bounds))
    logliks.append(model.loglik(points[-1].to_numpy(), rng, data))
    metamodel.fit(pd.concat(points), np.vstack(logliks), localize=True)
print(metamodel.results_.summary())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
metamodel.results_.plot(left, param="tau")
metamodel.results_.confidence_region().plot(right)
plt.show()
