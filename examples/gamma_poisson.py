"""
Gamma-Poisson: from wide bounds to an interval
==============================================

Each simulated log-likelihood has a standard deviation of about 60, far too much for MCMC.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

from skqle import SimLogLikMetamodel
from skqle.models import GammaPoisson

model = GammaPoisson(n=1000)
data = model.simulate(np.array([1.0]), np.random.default_rng(0))
metamodel = SimLogLikMetamodel(random_state=0)
metamodel.fit_simulator(partial(model.loglik, data=data), {"rate": (0.01, 100)}, log_scale=["rate"])
print(metamodel.results_.summary())
print(f"The exact maximum likelihood estimate is {1 / data.mean():.4f}.")

metamodel.results_.plot()
plt.show()
