"""Errors that hold when a parameter that sets the noise is not identified.

Such a parameter ends at an arbitrary value, and V with it. The other parameters then get the
errors of the noisiest value that the bounds and the data allow.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..._base.linalg import diagonal, map_eigenvalues
from ..._base.typing import Array
from .._moments import Atlas
from .._roots import Root, Score, find_roots

LEVELS = np.linspace(0.02, 0.98, 7)  # of a parameter's range; V is extrapolated at its very ends
NOTABLE_RATIO = 1.5  # of two standard errors; a smaller one is not worth wider error bars
# From n runs, the log of such a ratio errs by 1 / √n. The largest of several stays below this many.
CHANCE_RANGE = 4.0
EXCLUDED = 1e-3  # p-value of the distance, below which the data rule a value out


def unknown_noise(atlas: Atlas, root: Root) -> tuple[Array, Array]:
    """The unidentified parameters that the others' errors depend on, and what to add to V."""
    q, p = len(root.point), root.target.observed.size
    sets_noise, extra = np.zeros(q, dtype=bool), np.zeros((p, p))
    if root.unresolved.all():
        return sets_noise, extra
    here, known = root.score.moments.covariance[0], ~root.unresolved
    lever = root.score.lever[0][known]
    sensitivity = np.linalg.solve(root.score.information[0][np.ix_(known, known)], lever)
    notable = max(NOTABLE_RATIO, np.exp(CHANCE_RANGE / np.sqrt(root.chart.n_effective)))
    for j in np.flatnonzero(root.unresolved).tolist():
        covariances = np.concatenate([[here], _covariances_along(atlas, root, j)])
        errors = np.sqrt(diagonal(sensitivity @ covariances @ sensitivity.T))
        if (errors.max(axis=0) > notable * errors.min(axis=0)).any():
            noisiest = covariances[(errors / errors[0]).max(axis=1).argmax()]
            sets_noise[j], extra = True, extra + _excess(noisiest, here + extra)
    return sets_noise, extra


def with_extra_noise(root: Root, extra: Array) -> Root:
    return replace(root, target=replace(root.target, extra_covariance=extra))


def _covariances_along(atlas: Atlas, root: Root, j: int) -> Array:
    """V at those values of coordinate j at which the other coordinates can fit the data."""
    held = np.arange(len(root.point)) == j
    starts = np.where(held, LEVELS[:, None], root.point)
    points, left = find_roots(atlas, root.target, starts, held=held, precision=1e-2)
    score = Score(atlas, points, root.target.efficient())
    limit = root.distance + stats.chi2.isf(EXCLUDED, root.target.observed.size)
    return score.moments.covariance[np.isfinite(left) & (score.distance < limit)]


def _excess(larger: Array, smaller: Array) -> Array:
    """The positive part of larger − smaller, in the coordinates where smaller is the identity."""
    cholesky = np.linalg.cholesky(smaller)
    relative = np.linalg.solve(cholesky, np.linalg.solve(cholesky, larger).T)
    return cholesky @ map_eigenvalues(relative, lambda ratios: (ratios - 1).clip(0)) @ cholesky.T
