"""Stepwise choice among many candidate terms of a regression."""

import numpy as np
from scipy import stats

from ..._base.typing import Array

FALSE_TERMS = 0.05  # the number that may be chosen by chance
NEW_SHARE = 2e-3  # of a term's variance that the others must leave, or its weight would be huge
RUNS_PER_TERM = 8  # at least


def stepwise(terms: Array, targets: Array, n_first: int) -> list[int]:
    """The columns that predict the targets beyond chance, by Wilks's Λ; all have mean zero.

    The first columns are tried alone to begin with, and so are preferred to others that do alike.
    Sweeping a column of the sums of products adds it to the regression, or takes it out again.
    """
    (n, k), q = terms.shape, targets.shape[1]
    both = np.hstack([terms, targets])
    products, chosen = both.T @ both / n, np.zeros(k, dtype=bool)
    n_open = n_first
    for _ in range(2 * n // RUNS_PER_TERM):
        limit = stats.chi2.isf(FALSE_TERMS / n_open, q)
        pivots, cross = np.abs(np.diag(products)[:k]), products[:k, k:]
        precision = np.linalg.inv(products[k:, k:] + 1e-9 * np.eye(q))
        shares = np.sum(cross @ precision * cross, axis=1) / np.where(
            pivots > NEW_SHARE * ~chosen, pivots, np.inf
        )
        gains = (n - chosen.sum() - q) * np.where(
            chosen, np.log1p(shares), -np.log1p(-shares.clip(0, 1 - 1e-12))
        )
        if (weakest := np.where(chosen, gains, np.inf)).min() < stats.chi2.isf(
            FALSE_TERMS / n_first, q
        ) / 2:
            j = weakest.argmin()
        elif (
            best := np.where(chosen, 0, gains)[:n_open]
        ).max() > limit and chosen.sum() < n / RUNS_PER_TERM:
            j = best.argmax()
        elif n_open < k:
            n_open = k
            continue
        else:
            break
        pivot, column = products[j, j], products[:, j].copy()
        products -= np.outer(column, column / pivot)
        products[j] = products[:, j] = column / abs(pivot)
        products[j, j], chosen[j] = -1 / pivot, not chosen[j]
    return np.flatnonzero(chosen).tolist()
