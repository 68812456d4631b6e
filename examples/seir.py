"""
The reproduction number of a seasonal epidemic
==============================================

Two years of weekly measles reports, simulated with R0 = 20. The other parameters are fixed.
"""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np

from skqle import SimLogLikMetamodel
from skqle.models import SEIR

model = SEIR(n=104)
cases = model.simulate(np.array([20, 1, 45, 73]), np.random.default_rng(0))
bounds = {"R0": (15, 28), "alpha": (1, 1), "gamma_EI": (45, 45), "gamma_IR": (73, 73)}
metamodel = SimLogLikMetamodel(random_state=0)
metamodel.fit_simulator(partial(model.loglik, data=cases), bounds, 120, log_scale=["R0"])
print(metamodel.results_.summary())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(cases)
left.set(xlabel="week", ylabel="reported cases")
metamodel.results_.plot(right)
plt.show()
