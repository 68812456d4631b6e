"""The papers' simulators and data sets, for examples and benchmarks.

Nothing else in skqle imports them, so they also show how to write a simulator of your own.
"""

from ._boolean import boolean_image, boolean_statistics, method_of_intensities
from ._cluster import load_redwood, matern_cluster, pattern_statistics, ripley_k
from ._functions import BOREHOLE_BOUNDS, borehole, gramacy
from ._latent import Autoregression, GammaPoisson, NormalNormal, StochasticVolatility
from ._seir import SEIR
from ._simple import mm1_queue, normal_median_mad, ricker, ricker_statistics

__all__ = [
    "BOREHOLE_BOUNDS",
    "SEIR",
    "Autoregression",
    "GammaPoisson",
    "NormalNormal",
    "StochasticVolatility",
    "boolean_image",
    "boolean_statistics",
    "borehole",
    "gramacy",
    "load_redwood",
    "matern_cluster",
    "method_of_intensities",
    "mm1_queue",
    "normal_median_mad",
    "pattern_statistics",
    "ricker",
    "ricker_statistics",
    "ripley_k",
]
