"""Z and V from the runs: charts, the atlas that joins them, and models of the covariance.

A chart is a Taylor series about one point, fitted as a kriging model. Its curvature is shrunk as
far as the runs leave it in doubt, and the remainder of the series counts as noise that grows with
distance. So one model serves every budget: with few runs it is a plane through the nearest, and
with many a smooth surface. `_warp` first straightens the parameters and the statistics,
`_regression` fits the series, and `_covariance` models V from its errors.
"""

from ._additive import AdditiveLikelihood
from ._atlas import Atlas
from ._chart import Chart, Moments, SlopeError
from ._covariance import effective_size, pooled_cholesky
from ._likelihood import LocalLikelihood
from ._options import COVARIANCES, SAMPLING_RULES, STOPPING_RULES, SURROGATE_ERRORS, Options
from ._regression import ENOUGH_RUNS, smallest_steps
from ._shape import CLEARLY
from ._statistics import Standardiser
from ._stepwise import RUNS_PER_TERM, stepwise
from ._window import SPREAD, Runs, Window, ample_runs, local_radius

__all__ = [
    "CLEARLY",
    "COVARIANCES",
    "ENOUGH_RUNS",
    "RUNS_PER_TERM",
    "SAMPLING_RULES",
    "SPREAD",
    "STOPPING_RULES",
    "SURROGATE_ERRORS",
    "AdditiveLikelihood",
    "Atlas",
    "Chart",
    "LocalLikelihood",
    "Moments",
    "Options",
    "Runs",
    "SlopeError",
    "Standardiser",
    "Window",
    "ample_runs",
    "effective_size",
    "local_radius",
    "pooled_cholesky",
    "smallest_steps",
    "stepwise",
]
