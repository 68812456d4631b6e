"""
The cost of assuming the wrong correlation
==========================================

Section 3.2 of Gill et al., on a smaller logistic model so that it runs in seconds: a design for
each correlation structure, scored under each of the others.
"""

import matplotlib.pyplot as plt
from scipy import stats

from skqle import RobustDesign

design = RobustDesign(
    "x1 + x2",
    {"x1": (-1, 1), "x2": (-1, 1)},
    family="binomial",
    prior=[stats.uniform(-1, 2), stats.uniform(1, 2), stats.uniform(1, 2)],
    n_runs=8,
    effort=0.2,
    random_state=0,
)
study = design.misspecification(rho=[0.1, 0.5, 0.9])
print(study)

study.plot()
plt.show()
