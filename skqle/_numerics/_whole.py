"""The nearest points whose whole-number parameters are whole."""

from itertools import product

import numpy as np

from .._base.typing import Array
from ._held import along_ridge
from ._space import ParameterSpace

MOST_NEIGHBOURS, FARTHEST = 3000, 10  # whole points to compare, and steps from the start to them


def nearest_whole(
    space: ParameterSpace, point: Array, covariance: Array, n: int, held: Array | bool = False
) -> tuple[Array, Array]:
    """Up to n whole points near one point of the cube, nearest first, and their squared distances.

    Distances are Mahalanobis's, as rounding each coordinate alone would leave a narrow ridge.
    Coordinates in `held` stay, and the others follow the ridge. The caller refits those, and
    checks the constraint.
    """
    whole = space.whole[space.free] & ~np.asarray(held)
    if not whole.any():
        return point[None], np.zeros(1)
    reach = int(min((MOST_NEIGHBOURS ** (1 / whole.sum()) - 1) / 2, FARTHEST))
    steps = np.array([*product(range(-reach, reach + 1), repeat=whole.sum())])
    near = np.tile(space.to_free(point), (len(steps), 1))
    near[:, whole] = near[:, whole].round() + steps
    near = space.with_fixed(near)
    near = np.where(whole, space.to_unit(near[space.contains(near)]), point)
    moved = whole | held
    shifts, block = (near - point)[:, moved], covariance[np.ix_(moved, moved)]
    block = block + np.diag(1e-13 * np.diag(block) + 1e-300)
    distances = np.sum(np.linalg.solve(block, shifts.T).T * shifts, axis=1)
    best = np.argsort(distances)[:n]
    return along_ridge(covariance, point, near[best], moved), distances[best]
