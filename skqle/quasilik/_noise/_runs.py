"""The runs of a model, ranked by their likelihood, and as the sites of charts."""

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..._base.typing import Array
from ..._numerics import ParameterSpace
from ._chart import Sites
from ._errors import Errors
from ._part import Part

MOST_SITES = 300  # of a chart, whose time is their cube
NEIGHBOURS = 4.0  # within `radius` of a run, if the runs were spread evenly
ROUGHEST = 1e-3  # of the output, as a solver's default tolerance; more is curvature, not noise
FEWEST_VALUES = 10  # for each part; a constant may fit fewer by chance
SAME_POINT = 13  # decimals in the cube


class Runs:
    """Points of the unit cube, the model's outputs there, and −2 log L with the noise at its best.

    A run is a leader if no better one lies within `radius`. Searches start from leaders alone, and
    take no longer steps, so that none is made twice. A site is the runs at one point.
    """

    def __init__(self, space: ParameterSpace, errors: Errors) -> None:
        self.space, self.errors = space, errors
        self.points = self.failed = np.empty((0, space.n_free))
        self.outputs: list[Array] = []
        self.deviance, self.is_leader = np.empty(0), np.empty(0, dtype=bool)
        self.is_random = False  # whether runs at one point have differed
        self._sites: dict[bytes, list[int]] = {}

    def __len__(self) -> int:
        return len(self.points)

    @property
    def radius(self) -> float:
        """In each coordinate. It shrinks as runs accrue, so that closer optima are told apart."""
        return float((NEIGHBOURS / (len(self._sites) + 1)) ** (1 / self.space.n_free) / 2)

    @property
    def leaders(self) -> Array:
        """The best comes first."""
        rows = np.flatnonzero(self.is_leader)
        return rows[np.argsort(self.deviance[rows], kind="stable")]

    @property
    def sites(self) -> Array:
        """The first row of each."""
        return np.array([rows[0] for rows in self._sites.values()], dtype=int)

    def add(self, point: Array, output: Array) -> None:
        """Runs beyond the bounds or the constraint inform the charts, and lead nothing."""
        if np.isinf(deviance := self.errors.at_best(output)[1]):
            self.failed = np.vstack([self.failed, point])
            return
        is_valid = np.abs(point - 0.5).max() < 0.5 + 1e-9 and self.space.allows_unit(point[None])[0]
        deviance = deviance if is_valid else np.inf
        near = np.abs(self.points - point).max(axis=1) <= self.radius
        self.is_leader[near & (self.deviance > deviance)] = False
        self.is_leader = np.r_[self.is_leader, is_valid and (self.deviance[near] > deviance).all()]
        self.points, self.deviance = np.vstack([self.points, point]), np.r_[self.deviance, deviance]
        self.outputs.append(output)
        (rows := self._sites.setdefault(_key(point), [])).append(len(self) - 1)
        self.is_random |= not np.allclose(output, self.outputs[rows[0]], rtol=1e-9, atol=0)

    def explains_nothing(self, row: int) -> bool:
        """Whether a constant for each part has the better AIC, as when a peak is switched off."""
        return bool(self.deviance[row] + 2 * self.space.n_free > self._constant_aic)

    @cached_property
    def _constant_aic(self) -> float:
        parts = self.errors.parts
        if len(self.errors.cells) < FEWEST_VALUES * len(parts):
            return np.inf
        levels = [part.unlink(np.full(len(part.y), part.link(part.y).mean())) for part in parts]
        return self.errors.at_best(self.errors.placed(np.concatenate(levels)))[1] + 2 * len(parts)

    def replicates(self, row: int) -> list[int]:
        return self._sites[_key(self.points[row])][: None if self.is_random else 1]

    def mean_output(self, row: int) -> Array:
        return np.mean([self.outputs[i] for i in self.replicates(row)], axis=0)

    def is_new(self, points: Array, avoided: Array | None = None) -> Array:
        """Mask of the points that were not run, and whose nearest run is not failed or avoided."""
        bad = self.failed if avoided is None else np.vstack([self.failed, self.points[avoided]])
        gaps = cdist(points, self.points).min(axis=1, initial=np.inf)
        is_clear = cdist(points, bad).min(axis=1, initial=np.inf) > gaps
        return np.asarray(is_clear & (gaps > 10.0 ** (1 - SAME_POINT)))

    def around(self, row: int, size: int) -> Array:
        """The nearest sites, with this run's first."""
        distances = np.sum((self.points[sites := self.sites] - self.points[row]) ** 2, axis=1)
        return sites[np.argsort(distances, kind="stable")[: min(size, MOST_SITES)]]

    def most_noise(self, row: int, errors: Errors) -> float:
        """The largest sum of squares that a run's own scatter can have."""
        size = np.sum(errors.whiten(errors.each(Part.link, self.outputs[row])) ** 2)
        return np.inf if self.is_random else float(ROUGHEST**2 * size)

    def residuals(self, rows: Array, errors: Errors) -> tuple[Sites, Array]:
        """The sites' residuals in an orthonormal basis of their span, and that basis.

        Only sums of squares and products count, so the basis loses nothing however many the data
        are. One more coordinate holds the replicates' scatter outside it.
        """
        residuals = errors.residuals(means := np.array([self.mean_output(row) for row in rows]))
        residuals[1:] -= residuals[0]
        basis, triangle = np.linalg.qr(residuals.T)
        values = np.pad(triangle.T, [(0, 0), (0, 1)])
        values[1:] += values[0]
        scatter, groups = np.zeros((values.shape[1],) * 2), [self.replicates(row) for row in rows]
        for group, mean in zip(groups, means):
            if len(group) > 1:  # Pearson's residuals are linear in the data, as a mean is
                deviations = errors.pearson(mean, np.array([self.outputs[i] for i in group]))
                within = (deviations := deviations - deviations.mean(axis=0)) @ basis
                scatter[:-1, :-1] += within.T @ within
                scatter[-1, -1] += max(np.sum(deviations**2) - np.sum(within**2), 0)
        counts = np.array([len(group) for group in groups])
        return Sites(self.points[rows], values, counts, scatter), np.pad(basis, [(0, 0), (0, 1)])


def _key(point: Array) -> bytes:
    return bytes((point.round(SAME_POINT) + 0.0).tobytes())
