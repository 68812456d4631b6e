"""Points that are worth a simulation: the constraint holds, and a run is not bound to fail."""

from collections.abc import Callable

import numpy as np

from ..._base.typing import Array
from ..._numerics import ParameterSpace
from ._failures import learn_failures
from ._log import SimulationLog

MOST_TRIES = 60
LARGEST_DRAW = 2**16
SURPLUS = 1.3  # of a further draw, over what the share accepted so far would need
MOST_FUTILE = 200  # points drawn per point wanted, before failures end the search
PROBING_SHARE = 0.01  # of a batch goes where runs seem to fail, so that a mistake is not for good


def is_usable(space: ParameterSpace, log: SimulationLog | None, points: Array) -> Array:
    """Mask of the points of the unit cube that are worth a simulation."""
    return space.allows_unit(points) & ~learn_failures(space, log)(points)


def usable_points(
    n: int, draw: Callable[[int], Array], space: ParameterSpace, log: SimulationLog | None
) -> Array:
    """Up to n usable points of the unit cube, from one or more calls of `draw(size)`.

    The first call asks for n, and its usable points come first, in their order.
    """
    fails, found = learn_failures(space, log), np.empty((0, space.n_free))
    size, n_drawn, n_allowed = n, 0, 0
    for _ in range(MOST_TRIES):
        points = draw(size)
        points = points[space.allows_unit(points)]
        doomed = fails(points)
        if not n_allowed:
            doomed[_thinned(np.flatnonzero(doomed), int(np.ceil(PROBING_SHARE * n)))] = False
        found = np.vstack([found, _thinned(points[~doomed], n - len(found))])
        n_drawn, n_allowed = n_drawn + size, n_allowed + len(points)
        if len(found) == n or n_allowed > MOST_FUTILE * n:
            break
        needed = SURPLUS * (n - len(found)) * n_drawn / max(len(found), 1)
        size = max(n, int(min(needed, LARGEST_DRAW)))
    return found


def _thinned(rows: Array, n: int) -> Array:
    """At most n, evenly spaced, since a draw may list one kind of point after another."""
    return rows if len(rows) <= n else rows[np.arange(n) * len(rows) // n]
