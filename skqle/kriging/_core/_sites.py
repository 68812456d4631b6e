"""Data reduced to its distinct rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._base.typing import Array

TWIN_DISTANCE = 1e-5  # rows this close in every input, as a share of its range, are replicates
RESOLUTION = 1e-15  # rows this close differ only by rounding, once they are standardised


def label_sites(points: Array, distance: float = TWIN_DISTANCE) -> Array:
    """Each row's site number. Sites are sorted, so the numbering ignores the order of rows."""
    # Rounding first keeps the number of close pairs small, however many twins there are.
    cells, cell = np.unique(np.round(points / (distance / 2)), axis=0, return_inverse=True)
    first, second = KDTree(cells).query_pairs(2, p=np.inf, output_type="ndarray").T
    graph = coo_array((np.ones(len(first)), (first, second)), shape=(len(cells), len(cells)))
    return connected_components(graph, directed=False)[1][cell.ravel()]


def sample(n: int, size: int, seed: int = 0) -> Array:
    """At most `size` of n rows, at random but always the same, so that fits repeat."""
    return np.random.default_rng(seed).permutation(n)[:size]


@dataclass(frozen=True)
class Sites:
    """Site means, whose noise variance is `known_noise + nugget * nugget_share`.

    The scatter of replicates about their means is `nugget` times a χ² variable: `scatter`, with
    `scatter_df` degrees of freedom.
    """

    points: Array
    values: Array
    known_noise: Array
    nugget_share: Array
    scatter: float = 0.0
    scatter_df: int = 0

    @classmethod
    def from_rows(
        cls, points: Array, values: Array, site: Array, known: Array, shape: Array | None = None
    ) -> Self:
        """Average rows by site. Row i has the noise variance known[i] + nugget * shape[site[i]]."""
        counts = np.bincount(site)
        shape = np.ones(len(counts)) if shape is None else shape
        precision = 1 / np.maximum(known, 1e-100)
        weights = precision / np.bincount(site, precision)[site]
        centres = np.column_stack([np.bincount(site, weights * column) for column in points.T])
        means = np.bincount(site, weights * values)
        share = shape * np.bincount(site, weights**2)
        sites = cls(centres, means, np.bincount(site, weights**2 * known), share)
        if known.any():
            return sites
        squares, df = (values - means[site]) ** 2, len(site) - len(counts)
        # Rows that agree as closely as their inputs do are copies, and say nothing about noise.
        if np.sqrt(squares.max()) <= 100 * np.abs(points - centres[site]).max() + 1e-12:
            return replace(sites, nugget_share=shape)
        return replace(sites, scatter=float(np.sum(squares / shape[site])), scatter_df=df)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def has_measured_noise(self) -> bool:
        """Whether replicates show noise, or its size was given."""
        return bool(self.scatter_df or self.known_noise.any())

    def take(self, rows: Array) -> Self:
        return replace(
            self,
            points=self.points[rows],
            values=self.values[rows],
            known_noise=self.known_noise[rows],
            nugget_share=self.nugget_share[rows],
        )
