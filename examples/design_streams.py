"""
Choosing runs and random streams together
=========================================

Section 4.3 of Gill et al. We then run a simulator on each design many times, and measure the
generalised variance of the least-squares coefficients.
"""

import matplotlib.pyplot as plt
import numpy as np

from skqle import RobustDesign

unsynchronised = np.random.default_rng(0)


def simulator(x1, x2, rng):
    """Its noise has a part that an antithetic stream reverses, one that it keeps, and a rest."""
    z = rng.standard_normal()
    return x1 - x2**2 + 0.75 * z + 0.25 * (z * z - 1) + 0.55 * unsynchronised.standard_normal()


for name, streams in [("independent", None), ("common", "common"), ("antithetic", 1)]:
    design = RobustDesign(
        "quadratic",
        {"x1": (-1, 1), "x2": (-1, 1)},
        n_runs=10,
        streams=streams,
        effort=0.3,
        random_state=0,
    ).fit()
    x1, x2 = design.design_[["x1", "x2"]].to_numpy().T
    terms = np.column_stack([x1**0, x1, x2, x1 * x2, x1**2, x2**2])
    outputs = [list(map(simulator, x1, x2, design.generators(seed))) for seed in range(500)]
    coefficients = np.linalg.lstsq(terms, np.transpose(outputs))[0]
    expected, found = -design.score(design.design_), np.linalg.slogdet(np.cov(coefficients))[1]
    print(f"{name:12} log |Var|: {expected:6.2f} over the prior, {found:6.2f} for this simulator")

print(design.design_.round(2))
design.results_.plot()
plt.show()
