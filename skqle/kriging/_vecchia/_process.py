"""The full-scale Vecchia approximation of a process with given hyperparameters."""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, solve_triangular
from scipy.spatial import KDTree

from ..._base.linalg import apply, blocks, solve
from ..._base.typing import Array
from ._inducing import Features, Inducing

CELL = 256  # most sites whose residuals are taken jointly when the weights are estimated
JOINT_SITES = 3000  # most neighbours on which a joint prediction's correlations are conditioned
SLIGHT_LEVERAGE, MOST_LEVERAGE = 0.2, 0.999


def cells(points: Array, size: int) -> list[Array]:
    """Compact groups of at most `size` rows: the leaves of a k-d tree."""
    nodes, leaves = [KDTree(points, leafsize=size).tree], []
    while nodes:
        node = nodes.pop()
        if isinstance(node, KDTree.leafnode):
            leaves += np.array_split(node.idx, -(-len(node.idx) // size))
        else:
            nodes += [node.less, node.greater]
    return leaves


class Weights:
    """The normal distribution of weights, from whitened rows [basis, y] and a prior precision."""

    def __init__(self, rows: Iterator[Array], prior: Array) -> None:
        gram = np.zeros((len(prior) + 1, len(prior) + 1), order="F")
        for block in rows:
            gram = blas.dsyrk(1.0, block.T, 1.0, gram, lower=1, overwrite_c=1)
        precision = gram[:-1, :-1]
        np.fill_diagonal(precision, precision.diagonal() * (1 + 1e-15 * len(prior)) + prior)
        self._factor = cholesky(precision, lower=True)
        self.mean = cho_solve((self._factor, True), gram[-1, :-1])
        self.sum_of_squares = gram[-1, -1] - gram[-1, :-1] @ self.mean
        self.log_determinant = 2 * np.log(self._factor.diagonal()).sum()  # of their precision

    def spread(self, basis: Array) -> Array:
        """Rows whose inner products are the covariances of `basis @ weights`."""
        return solve_triangular(self._factor, basis.T, lower=True, check_finite=False).T


class Conditional(NamedTuple):
    """Given its neighbours, f(x) is `offset + basis @ weights` with an error of `variance`."""

    offset: Array
    basis: Array
    variance: Array


class Process:
    """Sites with values and noise variances. All variances are relative to the process's.

    Every site informs the inducing points' weights, conditioned on the earlier sites of its cell.
    A prediction adds the residual, kriged from the `k` nearest sites. With one cell and every site
    for a neighbour this is exact kriging.
    """

    def __init__(self, inducing: Inducing, points: Array, values: Array, noise: Array) -> None:
        self.inducing, self.points, self.values, self.noise = inducing, points, values, noise
        self.scaled = points / inducing.correlation.length_scale
        self.cells = cells(self.scaled, CELL)
        prior = np.arange(inducing.n_features) < len(inducing.points)
        self._log_determinant = 0.0  # of the residuals' covariance; `_whitened_cells` adds it up
        self.weights = Weights(self._whitened_cells(), prior)

    def deviance(self, variance: float) -> float:
        """Minus twice the restricted log-likelihood, with the cells' residuals independent."""
        trends = (self.inducing.trend.at(self.points[cell]) for cell in self.cells)
        gram = reduce(np.add, (trend.T @ trend for trend in trends))
        log_determinant = self._log_determinant + self.weights.log_determinant
        log_determinant -= np.linalg.slogdet(gram)[1]  # for orthonormal contrasts
        scale = (len(self.points) - len(gram)) * np.log(2 * np.pi * variance)
        return float(log_determinant + scale + self.weights.sum_of_squares / variance)

    def mean(self, points: Array, k: int) -> Array:
        if not k:
            return self.inducing.evaluate(points, self.weights.mean)
        mean = np.empty(len(points))
        for part, near in self._batches(points, k):
            given = self._condition(points[part], near)
            mean[part] = given.offset + given.basis @ self.weights.mean
        return mean

    def moments(self, points: Array, k: int) -> tuple[Array, Array]:
        mean, variance = np.empty((2, len(points)))
        for part, near in self._batches(points, k):
            offset, basis, local = self._condition(points[part], near)
            mean[part] = offset + basis @ self.weights.mean
            variance[part] = local + np.sum(self.weights.spread(basis) ** 2, axis=1)
        return mean, variance

    def leave_one_out(self, sites: Array, k: int) -> tuple[Array, Array]:
        """As `moments`, at sites that are no neighbours of their own and leave the weights."""
        result = np.empty((2, len(sites)))
        by_cell = np.argsort(self._cell_of[sites], kind="stable")
        for block in blocks(len(sites), self.inducing.n_features):
            result[:, by_cell[block]] = self._leave_out(sites[by_cell[block]], k)
        return result[0], result[1]

    def _leave_out(self, sites: Array, k: int) -> tuple[Array, Array]:
        """A site adds one whitened row [b, z] to the weights w, whose covariance is S.

        Without it they are w − S b (z − b'w) / (1 − b'S b), and S gains S b b'S / (1 − b'S b).
        """
        points, weights = self.points[sites], self.weights
        offset, local = np.empty((2, len(sites)))
        basis = np.empty((len(sites), self.inducing.n_features))
        for part, near in self._batches(points, k, sites):
            offset[part], basis[part], local[part] = self._condition(points[part], near)
        # The row is the site given the rest of its cell. That is costly, so where it has little
        # leverage the site given its neighbours stands in.
        std = np.sqrt(local + self.noise[sites] + self.inducing.jitter)[:, None]
        rows = np.column_stack([basis, self.values[sites] - offset]) / std
        spread = weights.spread(basis)
        own = spread / std
        if len(heavy := np.flatnonzero(np.vecdot(own, own) > SLIGHT_LEVERAGE)):
            rows[heavy] = self._given_cell(sites[heavy])
            own[heavy] = weights.spread(rows[heavy, :-1])
        kept = 1 - np.minimum(np.vecdot(own, own), MOST_LEVERAGE)
        pull, residuals = np.vecdot(spread, own), rows[:, -1] - rows[:, :-1] @ weights.mean
        mean = offset + basis @ weights.mean - pull * residuals / kept
        return mean, local + np.vecdot(spread, spread) + pull**2 / kept

    def _given_cell(self, sites: Array) -> Array:
        """Each site's whitened row [basis, y], as if it were the last of its cell."""
        rows = np.empty((len(sites), self.inducing.n_features + 1))
        for number in np.unique(self._cell_of[sites]):
            cell, here = self.cells[number], self._cell_of[sites] == number
            whitened = self._whitened(cell, cell[:, None] == sites[here])[0]
            values, indicators = np.hsplit(whitened, [rows.shape[1]])
            rows[here] = (indicators / np.linalg.norm(indicators, axis=0)).T @ values
        return rows

    def covariance(self, points: Array, k: int) -> Array:
        """The variances of `moments`, with residuals correlated as given the pooled neighbours."""
        m = len(points)
        basis, variance = np.empty((m, self.inducing.n_features)), np.empty(m)
        neighbours = np.empty((m, k), dtype=int)
        for part, near in self._batches(points, k):
            _, basis[part], variance[part] = self._condition(points[part], near)
            neighbours[part] = near
        nearest_first = neighbours.T.ravel()
        pool = nearest_first[np.sort(np.unique(nearest_first, return_index=True)[1])[:JOINT_SITES]]
        joint = self._residuals(np.vstack([points, self.points[pool]]))[1]
        joint.flat[:: len(joint) + 1] += np.r_[np.zeros(m), self.noise[pool]]
        covariance = joint[:m, :m]
        if k:
            factor = cholesky(self._regular(joint[m:, m:]), lower=True)
            explained = solve_triangular(factor, joint[m:, :m], lower=True)
            covariance = covariance - explained.T @ explained
        scale = np.sqrt(variance / np.maximum(covariance.diagonal(), self.inducing.jitter))
        spread = self.weights.spread(basis)
        covariance *= np.outer(scale, scale)
        np.fill_diagonal(covariance, variance)
        return covariance + spread @ spread.T

    def gradient(self, points: Array, k: int) -> Array:
        """Of the mean with its neighbours held, which is a sum of kernels and a trend."""
        inducing, gradient = self.inducing, np.empty(points.shape)
        kernel, lengths = inducing.correlation.kernel, inducing.correlation.length_scale
        for part, near in self._batches(points, k):
            x = points[part]
            features, covariance = self._neighbourhoods(x, near)
            basis, half = features.basis[:, 1:], features.half[:, 1:]
            alpha = solve(covariance[:, 1:, 1:], self.values[near] - basis @ self.weights.mean)
            # Collect the terms of cov(r(x), r(neighbours)) α by their function of x.
            of_phi, of_half = np.split(apply(basis.mT, alpha), [len(inducing.points)], axis=1)
            shift = np.hstack([-of_phi, apply(half.mT, alpha)])
            of_kernel, of_trend = inducing.kernel_weights(self.weights.mean + shift)
            of_kernel -= of_half @ inducing.trend.basis.T
            of_trend += of_half @ inducing.system.inner / 2
            gradient[part] = apply(inducing.trend.gradient(x), of_trend)
            for centres, weights in (inducing.points, of_kernel), (self.points[near], alpha):
                offsets = (x[:, None] - centres) / lengths
                s = np.sum(offsets**2, axis=-1)
                pull = kernel.slope(s, kernel.value(s)) * weights
                gradient[part] += 2 * apply(offsets.mT, pull) / lengths
        return gradient

    def _batches(
        self, points: Array, k: int, without: Array | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Rows of `points`, and their neighbours. Close points share a batch, and so features."""
        scaled = points / self.inducing.correlation.length_scale
        order = KDTree(scaled).indices if k else np.arange(len(points))
        width = (k + 1) * max(self.inducing.n_features, k)
        for part in (order[block] for block in blocks(len(points), width)):
            if not k:
                yield part, np.empty((len(part), 0), dtype=int)
                continue
            # The nearest site to a site is itself.
            ranks = np.arange(1, k + 1) + (without is not None)
            yield part, self._tree.query(scaled[part], ranks)[1]

    def _condition(self, points: Array, near: Array) -> Conditional:
        features, covariance = self._neighbourhoods(points, near)
        weights = solve(covariance[:, 1:, 1:], covariance[:, 0, 1:])
        return Conditional(
            np.vecdot(weights, self.values[near]),
            features.basis[:, 0] - apply(features.basis[:, 1:].mT, weights),
            np.maximum(covariance[:, 0, 0] - np.vecdot(weights, covariance[:, 0, 1:]), 0),
        )

    def _neighbourhoods(self, points: Array, near: Array) -> tuple[Features, Array]:
        """Features and covariance of each point's residual, then its neighbours' noisy ones."""
        m, k = near.shape
        sites, position = np.unique(near, return_inverse=True)
        everything = np.vstack([points, self.points[sites]])
        rows = np.column_stack([np.arange(m), m + position.reshape(m, k)])
        features = self.inducing.features(everything).take(rows)
        offsets = (everything[rows] - points[:, None]) / self.inducing.correlation.length_scale
        squares = np.vecdot(offsets, offsets)
        distances = squares[:, None] + squares[..., None] - 2 * offsets @ offsets.mT
        diagonal = np.arange(k + 1)
        distances = np.maximum(distances, 1e-300)
        distances[:, diagonal, diagonal] = 0
        distances[:, 0] = distances[:, :, 0] = squares
        covariance = self.inducing.residual_covariance(distances, features)
        covariance[:, diagonal[1:], diagonal[1:]] += self.noise[near]
        return features, covariance

    def _residuals(self, points: Array) -> tuple[Features, Array]:
        features = self.inducing.features(points)
        distances = self.inducing.correlation.distances(points, points)
        return features, self.inducing.residual_covariance(distances, features)

    def _whitened_cells(self) -> Iterator[Array]:
        for rows, factor in map(self._whitened, self.cells):
            self._log_determinant += 2 * np.log(factor.diagonal()).sum()
            yield rows

    def _whitened(self, cell: Array, *more: Array) -> tuple[Array, Array]:
        """The cell's rows [basis, y] and `more` columns, whitened, and the Cholesky factor."""
        features, covariance = self._residuals(self.points[cell])
        covariance.flat[:: len(cell) + 1] += self.noise[cell]
        rows = np.column_stack([features.basis, self.values[cell], *more])
        factor = cholesky(self._regular(covariance), lower=True, check_finite=False)
        return solve_triangular(factor, rows, lower=True, check_finite=False), factor

    def _regular(self, covariance: Array) -> Array:
        """With room for rounding errors, which grow with the matrix."""
        return covariance + self.inducing.jitter * len(covariance) / CELL * np.eye(len(covariance))

    @cached_property
    def _cell_of(self) -> Array:
        numbers = np.repeat(range(len(self.cells)), [len(cell) for cell in self.cells])
        return numbers[np.argsort(np.concatenate(self.cells))]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.scaled)
