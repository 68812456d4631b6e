"""Park's polynomial metamodel, its tests, and the region in which it holds.

Near its maximum the simulated log-likelihood is taken as normal, with a quadratic mean and the
variance σ² / w (Definition 2.3). Weighted least squares gives the coefficients (17) and σ² (18).

A value θ₀ is tested by the fitted slope g there. Simulation gives g the covariance σ² S of a
regression. The data add n K₁, which is estimated from the slopes of blocks of observations
(Algorithm 2, `_blocks`). Then g'(σ² S + n K₁)⁻¹ g has an F law up to a factor (Propositions 3.3 and
3.4, `_tests`).

A wide range averages out more noise, but there a cubic term biases the slope. The default test
therefore treats higher terms as random effects (`_regression`), and `_region` sizes the range so
that the fall across it is a few noise standard deviations.
"""

from ._blocks import Blocks, choose_block_size, positive_part
from ._localize import Localizer, is_finite
from ._model import Metamodel, check_dimension, fewest_runs, totals_of
from ._region import Region
from ._tests import polynomial_sets, polynomial_tests, profile_points

__all__ = [
    "Blocks",
    "Localizer",
    "Metamodel",
    "Region",
    "check_dimension",
    "choose_block_size",
    "fewest_runs",
    "is_finite",
    "polynomial_sets",
    "polynomial_tests",
    "positive_part",
    "profile_points",
    "totals_of",
]
