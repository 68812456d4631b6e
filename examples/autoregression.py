"""
A ten-dimensional autoregression through a particle filter
==========================================================

With 200 particles in ten dimensions, the filter's log-likelihood is noisy and far too low. Its mean
still peaks near the true coupling of 0.02.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skqle import SimLogLikMetamodel
from skqle.models import Autoregression

model, rng = Autoregression(), np.random.default_rng(0)
data = model.simulate(np.array([0.02]), rng)
theta = pd.DataFrame({"coupling": np.repeat(np.linspace(-0.07, 0.11, 19), 5)})
loglik = [model.loglik(row, rng, data) for row in theta.to_numpy()]
results = SimLogLikMetamodel().fit(theta, loglik).results_
print(results.summary())

results.plot()
plt.show()
