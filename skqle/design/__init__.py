"""Experimental designs that are good over a prior for the parameters.

The source is Gill et al. (2022), "Robust simulation design for generalized linear models in
conditions of heteroscedasticity or correlation", Winter Simulation Conference.

Runs with the model matrix F give the information I = F'PF, where the diagonal P holds each run's
weight in a generalised linear model (their equation 2). For a nonlinear mean, F is its gradient.
With a correlation R between the runs, I = F'P^½ R⁻¹ P^½ F (equation 5). Since I depends on the
parameters that the experiment is to find, the criterion is averaged over a prior, as in
E log det I (equation 3). `_region` holds the runs that are allowed, and `_model` the criterion.

`_optimise` finds a design of n runs by exchanging runs and by gradient ascent in their settings. A
weighted design gives each point a share of the runs instead. Its criterion is concave for
independent errors, so the highest rate of gain from any further point bounds the distance from the
optimum (the equivalence theorem). That bound is the certificate in the results.
"""

from ._estimator import RobustDesign

__all__ = ["RobustDesign"]
