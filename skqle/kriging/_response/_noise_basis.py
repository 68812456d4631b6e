"""The functions from which a log noise variance is built."""

import numpy as np
from scipy.spatial.distance import cdist

from ..._base.linalg import map_eigenvalues
from ..._base.typing import Array

MOST_WAVES, ALL_WAVES = 16, 100  # cosines for one covariate, and for all together
DECAY = 1.5  # of the cosines' amplitudes: between a random walk's 1 and a cubic spline's 2
N_KNOTS = 40
BUMP_WIDTH = 0.15  # in diagonals of the inputs' box


class NoiseBasis:
    """Groups of functions of the covariates, which are the inputs and then the fitted mean.

    Each covariate has two groups: a line, and cosines. With several inputs, a last group of
    Gaussian bumps stands for their interactions. Over the sites each group has a mean of zero and
    a total variance of one. Beyond the sites' range the functions are constant.

    Attributes
    ----------
    group : (number of functions,)
    """

    def __init__(self, covariates: Array) -> None:
        n, width = covariates.shape
        self._quantiles = np.quantile(covariates, np.linspace(0, 1, 21), axis=0).T
        # A level's column has two values, and leaves the cosines to the other covariates.
        is_binary = np.array([len(np.unique(column)) <= 2 for column in covariates.T])
        n_waves = np.clip(ALL_WAVES // max(width - is_binary.sum(), 1), 2, MOST_WAVES)
        self._waves = [np.arange(1, count + 1) for count in np.where(is_binary, 1, n_waves)]
        rows = np.random.default_rng(0).permutation(n)[: N_KNOTS if width > 2 else 0]
        self._knots = covariates[rows, :-1]
        if len(rows):
            between = self._bumps(self._knots)
            self._whitening = map_eigenvalues(between, lambda values: (values + 1e-6) ** -0.5)
        groups = self._groups(covariates)
        self.group = np.repeat(np.arange(len(groups)), [part.shape[1] for part in groups])
        values = np.hstack(groups)
        self._centre = values.mean(axis=0)
        self._scale = np.sqrt(np.bincount(self.group, values.var(axis=0)) + 1e-12)[self.group]

    def at(self, covariates: Array) -> Array:
        return (np.hstack(self._groups(covariates)) - self._centre) / self._scale

    def _groups(self, covariates: Array) -> list[Array]:
        covariates = np.clip(covariates, self._quantiles[:, 0], self._quantiles[:, -1])
        groups = []
        for column, quantiles, waves in zip(covariates.T, self._quantiles, self._waves):
            line = (column - quantiles[0]) / (np.ptp(quantiles) or 1.0)
            # Half by rank, so that the cosines are finer where there are more sites to fit them.
            levels, level = np.unique(quantiles.round(9), return_inverse=True)
            ranks = np.bincount(level, np.linspace(0, 1, len(level))) / np.bincount(level)
            position = (line + np.interp(column, levels, ranks)) / 2
            cosines = np.cos(np.pi * np.outer(position, waves)) / waves**DECAY
            groups += [line[:, None], cosines]
        if len(self._knots):
            groups.append(self._bumps(covariates[:, :-1]) @ self._whitening)
        return groups

    def _bumps(self, points: Array) -> Array:
        squares = cdist(points, self._knots, "sqeuclidean") / points.shape[1]
        return np.exp(-squares / (2 * BUMP_WIDTH**2))
