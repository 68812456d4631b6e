"""Kriging: a surrogate for a simulator, with error bars that hold.

The model is y(x) = g(x)'β + f(x) + ε, for a polynomial trend g, a Gaussian process f and
independent noise ε (Santner, Williams and Notz 2018). Replicates are averaged into *sites*. The
kernel and its hyperparameters φ maximise the restricted likelihood, and the prediction is the mean
of g'β + f given the sites. `_core` holds this algebra.

A `Solver` conditions the process at given noise variances, and reports its likelihood and its
leave-one-out errors. `_exact` does so by one Cholesky factor, and `_vecchia` approximately, in time
linear in the sites. `_response` is the one model above both. It regresses the noise variance on the
leave-one-out errors, refits with those weights, and scales the variances until 95% intervals cover
95% of the errors. For a skewed y, `_warp` fits that model to a transform (Box and Cox 1964).

The rest uses a fitted model. `_validation` tests it by its leave-one-out errors, after Kleijnen and
van Beers (2019), whose statistic is their (13). `_next_runs` chooses where to run the simulator
next, and `_sensitivity` shares out the variance among the inputs, both over a `_domain`.
"""

from ._core import KERNELS as KERNELS
from ._core import LOG_RATIO as LOG_RATIO
from ._core import Basis as Basis
from ._core import KnotFit as KnotFit
from ._core import KnotKriging as KnotKriging
from ._core import Likelihood as Likelihood
from ._core import Predictor as Predictor
from ._core import Quadratic as Quadratic
from ._core import Settings as Settings
from ._core import Sites as Sites
from ._core import Trend as Trend
from ._core import candidate_models as candidate_models
from ._core import climb_from_best as climb_from_best
from ._estimator import KrigingSurrogate

# The other names are for skqle's own folders, and may change.
__all__ = ["KrigingSurrogate"]
