"""The kriged likelihood ratio, in the form from which `inference` builds tests and sets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._base.typing import Array, Interval
from ..._numerics import Profile
from ...inference import ProfileResults
from ._peak import Peak

N_ACROSS = 12  # places across the high runs; beyond them the statistic cannot fall again
MOST_WHOLE_VALUES = 30  # with more, the pieces that belong to each run together


@dataclass(frozen=True)
class LikelihoodRatio:
    """``statistic(held, values)``, and the peaks around which it is small."""

    statistic: Callable[[Array, Array], Profile]
    peaks: Sequence[Peak]

    def __call__(self, values: Array, held: Array) -> Profile:
        return self.statistic(held, values)

    @property
    def centres(self) -> tuple[Array, Array]:
        """The tops with their errors, then single places at which a set may have a piece."""
        tops, errors = [peak.top for peak in self.peaks], [peak.scale / 2 for peak in self.peaks]
        others = np.vstack([_places_of_pieces(peak) for peak in self.peaks])
        return np.vstack([tops, others]), np.vstack([errors, np.zeros(others.shape)])

    def along_axes(self) -> Self:
        return self


class KrigedTests(ProfileResults):
    """`cov` is in the unit cube. It serves only for Wald's test of values beyond the bounds."""

    _test_name = "Kriged profile likelihood ratio"

    def __init__(self, ratio: LikelihoodRatio, cov: Array) -> None:
        self._ratio, top = ratio, ratio.peaks[0].top
        self._space = space = ratio.peaks[0].runs.space
        stretch = space.stretch(top)
        super().__init__(space.free_names, space.to_free(top), cov * np.outer(stretch, stretch))

    def sets_in_cube(self, alpha: float) -> list[list[Interval]]:
        return self._invert(self._ratio, np.arange(len(self._names)), alpha)

    def _profiler(self, alpha: float) -> LikelihoodRatio:
        return self._ratio


def _places_of_pieces(peak: Peak) -> Array:
    """Points across the high runs, and the best point at each of their whole values."""
    across = np.linspace(peak.high.min(axis=0), peak.high.max(axis=0), N_ACROSS)
    if not (whole := peak.runs.whole).any():
        return across
    starts = peak.high[np.unique(peak.high[:, whole], axis=0, return_index=True)[1]]
    starts = starts[:: -(-len(starts) // MOST_WHOLE_VALUES)]
    return np.vstack([across, peak.maximise(np.tile(whole, (len(starts), 1)), starts).points])
