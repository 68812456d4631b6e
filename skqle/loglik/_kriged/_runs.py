"""The runs so far, and where a further one is worth making."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._base.typing import Array
from ..._numerics import ParameterSpace


@dataclass(frozen=True)
class Runs:
    """Points in the unit cube of a space, and their total log-likelihoods: finite or −inf."""

    space: ParameterSpace
    points: Array
    totals: Array
    failed: Array | None = None  # the points at which the simulator failed

    @cached_property
    def whole(self) -> Array:
        """Mask of the coordinates that are whole numbers."""
        return self.space.whole[self.space.free]

    @property
    def is_unrestricted(self) -> bool:
        """Whether the parameters can take every point of the cube."""
        return self.space.constraint is None and not self.whole.any()

    def is_worth_running(self, points: Array, among: Array | bool = True) -> Array:
        """Mask of the points `among` those given that are allowed, and whose nearest run worked.

        That is cheap enough to ask in every step, and unlike the log it knows no later batch when
        a fit is resumed.
        """
        mask = np.full(len(points), among)
        if self.failed is not None and len(self.failed):
            to_failed, to_worked = (tree.query(points)[0] for tree in self._trees)
            mask &= to_worked <= to_failed
        mask[mask] = self.space.allows_unit(points[mask])
        return mask

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(self.failed), KDTree(self.points)]
