"""Linear algebra in some of the coordinates, which may differ from row to row."""

import numpy as np

from .._base.linalg import apply, solve
from .._base.typing import Array


def restricted(matrices: Array, mask: Array) -> Array:
    """The masked rows and columns, with the identity elsewhere."""
    return np.where(mask[..., :, None] & mask[..., None, :], matrices, np.eye(mask.shape[-1]))


def solve_free(matrices: Array, vectors: Array, held: Array) -> Array:
    """A⁻¹v in the coordinates that are not held, and 0 in those that are."""
    return solve(restricted(matrices, ~held), np.where(held, 0, vectors))


def along_ridge(covariance: Array, points: Array, values: Array, held: Array) -> Array:
    """The held coordinates go to `values`. The others follow by regression, within the cube."""
    covariance = covariance + 1e-13 * covariance * np.eye(held.shape[-1])
    moves = apply(covariance, solve_free(covariance, values - points, ~held))
    return np.where(held, values, np.clip(points + moves, 0, 1))
