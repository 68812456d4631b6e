"""The covariance of statistics, from what happens to them when part of the data is left out.

Leaving out, unlike drawing with replacement, makes no ties, merges no groups and keeps the order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.typing import Array

N_FOLDS = 10  # a tenth of the units is enough to move a median, and keeps the rest like the whole
FEW_GROUPS = 100  # up to here each is left out alone, which leaves nothing to chance
N_DRAWS = 2000  # gives a standard error to under 2%
MOST_BLOCKS = 4000  # by default; the time grows as their number times the number of rows
STARTS_PER_BLOCK = 12  # blocks that overlap more say nearly the same
BARTLETT = 1.5  # degrees of freedom that overlapping blocks give, per disjoint one


class Plan(NamedTuple):
    """`rows(i)` gives the rows before deletion i, or None for all in order, and those after."""

    rows: Callable[[int], tuple[Array | None, Array]]
    shares: Array  # of the rows that each deletion takes
    df: float
    description: str
    starts: Array | None = None  # of blocks
    by_row: bool = False


def delete_rows(n: int, n_draws: int | None, rng: np.random.Generator) -> Plan:
    plan = _delete_folds(np.arange(n), min(n, N_FOLDS), n_draws, rng, f"{n} rows")
    return plan._replace(by_row=True)


def delete_groups(codes: Array, n_draws: int | None, rng: np.random.Generator) -> Plan:
    n_groups = codes.max() + 1
    n_folds = n_groups if n_groups <= FEW_GROUPS else N_FOLDS
    return _delete_folds(codes, n_folds, n_draws, rng, f"{n_groups} groups")


def _delete_folds(
    codes: Array, n_folds: int, n_draws: int | None, rng: np.random.Generator, description: str
) -> Plan:
    """Deal the units into folds, several times, and leave out each fold in turn."""
    shares = np.bincount(codes) / len(codes)
    df = 1 / np.sum(shares**2) - 1  # unequal groups count as fewer
    n_deals = 1 if n_folds == len(shares) else -(-(n_draws or N_DRAWS) // n_folds)
    if n_folds < len(shares):  # the deals' own noise
        df = 1 / (1 / df + 1 / (n_deals * (n_folds - 1)))
    folds = (np.arange(len(shares)) % n_folds).astype(np.uint8)
    deals = [rng.permutation(folds) for _ in range(n_deals)]

    def rows(i: int) -> tuple[None, Array]:
        return None, np.flatnonzero(deals[i // n_folds][codes] != i % n_folds)

    taken = np.concatenate([np.bincount(deal, shares) for deal in deals])
    return Plan(rows, taken, df, description)


def delete_blocks(n: int, size: int, n_draws: int | None) -> Plan:
    """Rotate the series until a block is last, and cut it off.

    A gap would join rows that were never neighbours, and spoil statistics of lags. The one join
    of a rotation is there before and after the cut, so the difference is free of it.
    """
    wanted = n_draws or int(min(STARTS_PER_BLOCK * n / size, MOST_BLOCKS))
    # Row 0 has no past of its own.
    starts = np.unique(np.linspace(1, n - size, min(wanted, n - size)).round().astype(int))

    def rows(i: int) -> tuple[Array, Array]:
        rotated = np.roll(np.arange(n), -(starts[i] + size))
        return rotated, rotated[:-size]

    df = min(BARTLETT * (n / size - 1), len(starts) - 1)
    return Plan(rows, np.full(len(starts), size / n), df, f"blocks of {size} rows", starts)


def find_totals(before: Array, after: Array, shares: Array) -> Array:
    """Mask of the statistics that shrink with the data, as a sum does and a mean does not.

    `before` and `after` are (deletions, data sets, p), for the same data sets throughout.
    """
    whole, left = before.mean(axis=0), after.mean(axis=0)
    as_mean, as_total = left - whole, left - (1 - shares.mean()) * whole
    return np.sum(as_total**2, axis=0) < np.sum(as_mean**2, axis=0)


def influences(before: Array, after: Array, shares: Array, totals: Array) -> Array:
    """A term d per deletion, such that Σ d d' is the covariance of the statistics.

    For a deleted share f, d = (before − after) √((1 − f) / Σf), with totals scaled up to all rows.
    For a mean and disjoint groups, this is the cluster estimator of Bell and McCaffrey.
    """
    f = shares[:, None, None]
    deleted = (1 - f) * before - np.where(totals, 1, 1 - f) * after
    return deleted / np.sqrt((1 - f) * shares.sum())


def centred(terms: Array, shares: Array) -> Array:
    """Without the part that follows the deleted share alone, such as a statistic's bias."""
    expected = shares / np.sqrt(1 - shares)
    return terms - np.multiply.outer(expected, terms.sum(axis=0) / expected.sum())
