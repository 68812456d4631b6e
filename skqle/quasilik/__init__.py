"""Quasi-likelihood estimation from simulated statistics.

The data are reduced to statistics y. At parameters θ the simulator gives them a mean Z(θ), with
the Jacobian J, and a covariance V(θ). The estimate is a root of the quasi-score Q = J'V⁻¹(y − Z),
the best estimating equation that is linear in y. Its covariance is the inverse of the
quasi-information I = J'V⁻¹J. Only these two moments are used, so y need not be normal.

Z and V are unknown. `_moments` estimates them from the runs, and its own error is added to V.
`_roots` solves Q = 0 by Fisher scoring, with steps I⁻¹Q. `_rounds` puts the next runs near the
roots, until the simulation error is small beside the standard error. `_inference` then tests a
hypothesis by the quasi-deviance Q'I⁻¹Q, with the other parameters re-estimated, and tests the model
by what is left of y − Z. Where the user states V, and the runs give Z alone, `_noise` takes over.

The method is that of Baaske, Ballani and van den Boogaart (2014), "A quasi-likelihood approach to
parameter estimation for simulatable statistical models", and of the vignette of Baaske's R package
qle, whose equation (3.8) is the scoring step.
"""

from ._compare import compare
from ._estimator import QuasiLikelihoodEstimator
from ._noise import Noise
from ._regressor import QuasiLikelihoodRegressor

__all__ = ["Noise", "QuasiLikelihoodEstimator", "QuasiLikelihoodRegressor", "compare"]
