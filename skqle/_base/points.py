"""Points that are evenly spread."""

import numpy as np
from scipy.stats import qmc

from .typing import Array


def sobol(n_points: int, n_inputs: int, rng: np.random.Generator) -> Array:
    """The first points of a scrambled Sobol sequence, strictly inside the unit cube."""
    engine = qmc.Sobol(n_inputs, rng=rng)
    return engine.random_base2(max(int(n_points) - 1, 0).bit_length())[:n_points] + 2.0**-31


def reflected(points: Array) -> Array:
    """Mirrored into the unit cube at its faces."""
    return np.asarray((1 - np.abs(1 - np.abs(points))).clip(0, 1))


def spread_subset(points: Array, size: int) -> Array:
    """Indices of up to `size` distinct points, each the farthest from those before it."""
    columns = np.ascontiguousarray(points.T)
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < size:
        gaps = np.minimum(gaps, ((columns - points[chosen[-1], :, None]) ** 2).sum(axis=0))
        if gaps.max() < 1e-12:
            break
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)
