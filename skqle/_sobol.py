"""Scrambled Sobol points."""

import numpy as np
from scipy.stats import qmc

from ._typing import Array


def sobol(n_points: int, n_inputs: int, rng: np.random.Generator) -> Array:
    """The first points of a scrambled Sobol sequence, strictly inside the unit cube."""
    engine = qmc.Sobol(n_inputs, rng=rng)
    return engine.random_base2(max(int(n_points) - 1, 0).bit_length())[:n_points] + 2.0**-31
