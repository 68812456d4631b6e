"""Fits in which the user states the noise, and the runs give only the mean Z and its slopes J.

This is quasi-likelihood in Wedderburn's sense, with V a known function of Z. `_errors` turns a
run's output into whitened residuals, so that the quasi-score is zero where their sum of squares,
the deviance, is least. `_chart` models those residuals, `_descent` takes Gauss-Newton steps on the
chart, and `_fit` starts such searches all over the box. `_estimate` then profiles the deviance on a
`_surface` of charts, and real runs check the ends of the intervals.
"""

from ._errors import BY_VALUE
from ._fit import NoiseFit
from ._noise import Noise
from ._part import Part
from ._posterior import population
from ._reading import Stated, read_stated
from ._results import NoiseResults

__all__ = [
    "BY_VALUE",
    "Noise",
    "NoiseFit",
    "NoiseResults",
    "Part",
    "Stated",
    "population",
    "read_stated",
]
