"""Other coordinates for a search, which stretch the neighbourhood of zero."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._base.typing import Array
from ...simulation import ParameterSpace

LINEAR_SHARE = 0.005  # of a parameter's range; beyond this distance from zero it is logarithmic


@dataclass(frozen=True)
class Warp:
    """A map of the unit cube onto itself, by asinh(θ / s) in the `stretched` coordinates.

    Careless bounds leave the true value close to zero for their width. And parameters that act as
    a product or a power have a ridge that is straight in their logarithms.
    """

    stretched: Array
    zero: Array  # where θ = 0 lies in the cube

    @classmethod
    def of(cls, space: ParameterSpace, *, logarithmic: bool) -> Self:
        low, high = space.free_bounds.T
        zero = low / (low - high)
        # Bounds that keep well clear of zero say more than any guess.
        return cls(logarithmic & ~space.log[space.free] & (np.abs(zero - 0.5) < 1), zero)

    def apply(self, points: Array) -> Array:
        start, end = self._ends
        return np.where(self.stretched, (self._asinh(points) - start) / (end - start), points)

    def undo(self, warped: Array) -> Array:
        start, end = self._ends
        points = self.zero + LINEAR_SHARE * np.sinh(start + warped * (end - start))
        return np.where(self.stretched, points.clip(0, 1), warped)

    def slope(self, point: Array) -> Array:
        """Of `apply`."""
        start, end = self._ends
        return np.where(
            self.stretched, 1 / np.hypot(point - self.zero, LINEAR_SHARE) / (end - start), 1
        )

    @property
    def _ends(self) -> tuple[Array, Array]:
        return self._asinh(0.0), self._asinh(1.0)

    def _asinh(self, points: Array | float) -> Array:
        return np.arcsinh((points - self.zero) / LINEAR_SHARE)
