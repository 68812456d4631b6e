"""Relations that the inputs obey in every row, such as shares that add up to 1.

A relation is a function g(x) = f(x)'w of some features f, which varies far less over the rows than
over rows whose columns were shuffled apart. The w that minimise that ratio of variances are
eigenvectors. The rows say nothing about the response where g takes other values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ..._base.typing import Array

STRONG = 0.1  # ratio of variances, against the least by chance; a correlation of 0.9 gives it
EXACT = 1e-3  # ratio of variances that rounding explains, as of shares to two decimals
ROUNDING = 1e-9  # ratio of variances that is as good as zero
N_SHUFFLES = 19
SPARE_ROWS = 4  # beyond the features; with fewer, chance too often fits a relation
MOST_ROWS, MOST_FEATURES = 1000, 250  # keep the search far quicker than a fit
CELLS = 50  # per input; the rows of one cell count once, since a search piles them up
N_WAVES = 5  # cosines of each input
KINDS = (  # of features, from few to many
    ("lines",),
    ("lines", "levels", "squares"),
    ("lines", "levels", "squares", "products"),
    ("lines", "levels", "waves"),
    ("lines", "levels", "squares", "products", "waves"),
)


@dataclass(frozen=True)
class Relations:
    """The functions g = features(codes) @ weights, which lie between `low` and `high` at the rows.

    Each has a variance of one over shuffled rows. `inputs` holds the positions of those involved.
    """

    features: Callable[[Array], Array]
    weights: Array
    low: Array
    high: Array
    inputs: Array
    are_equations: bool  # linear and exact, so that new points can be made to obey them

    def hold(self, codes: Array) -> Array:
        """Whether each point obeys them all, about as well as the rows do."""
        values, margin = self.features(codes) @ self.weights, (self.high - self.low) / 10 + 1e-6
        return np.all((values > self.low - margin) & (values < self.high + margin), axis=1)

    def project(self, codes: Array, low: Array, high: Array) -> Array:
        """Near points that solve the equations, as far as the limits of each entry allow.

        Each round takes the shortest step to a solution, and holds the entries that pass a limit.
        """
        d = codes.shape[1]
        widths = np.max(high - low, axis=0)
        steps = self.features(codes[0] + np.diag(widths)) - self.features(codes[:1])
        slopes, is_free = (steps @ self.weights).T, low < high
        for _ in range(d):
            misses = self.features(codes) @ self.weights - (self.low + self.high) / 2
            inverses = np.linalg.pinv(slopes * is_free[:, None], rtol=EXACT)
            moved = codes - widths * np.vecdot(inverses, misses[:, None])
            codes = np.clip(moved, low, high)
            if not (is_held := is_free & (codes != moved)).any():
                break
            is_free &= ~is_held
        return codes


def find_relations(codes: Array, categories: Sequence[int]) -> Relations | None:
    """The relations of the simplest kind that the rows obey, if there are any."""
    rng = np.random.default_rng(0)
    low, widths = codes.min(axis=0), np.ptp(codes, axis=0)
    if np.count_nonzero(widths) < 2:
        return None
    rows = codes[rng.permutation(len(codes))[: 10 * MOST_ROWS]]
    cells = np.round(CELLS * (rows - low) / np.where(widths > 0, widths, 1))
    rows = rows[np.sort(np.unique(cells, axis=0, return_index=True)[1])[:MOST_ROWS]]
    shuffled = [rng.permuted(rows, axis=0) for _ in range(N_SHUFFLES)]
    numbers = [int(j) for j in np.flatnonzero(np.ptp(rows, axis=0)) if j not in categories]
    for kinds in KINDS:
        features = partial(_features, kinds, rows, numbers, categories)
        if not 1 < features(rows[:1]).shape[1] <= min(len(rows) - SPARE_ROWS, MOST_FEATURES):
            continue
        ratios, weights = _least_varying(features, rows, shuffled)
        if not len(ratios):
            continue
        is_exact = kinds == ("lines",) and ratios[0] < EXACT
        weights = weights[:, ratios < EXACT] if is_exact else weights
        values = features(rows) @ weights
        inputs = _involved(features, weights, rows, shuffled[0])
        # Inputs of two values each agree by accident in many a small design.
        is_exact = is_exact and any(len(np.unique(rows[:, j])) > 2 for j in inputs)
        return Relations(features, weights, values.min(0), values.max(0), inputs, is_exact)
    return None


def _features(
    kinds: tuple[str, ...], rows: Array, numbers: list[int], categories: Sequence[int], codes: Array
) -> Array:
    """Functions of the inputs `codes`, on scales that the training `rows` set."""
    lines = ((codes - rows.mean(axis=0))[:, numbers] / rows[:, numbers].std(axis=0)).T
    columns = list(lines)
    if "levels" in kinds:
        columns += [codes[:, j] == level for j in categories for level in np.unique(rows[:, j])[1:]]
    if "squares" in kinds:
        columns += list(lines**2)
    if "products" in kinds:
        columns += [a * b for a, b in combinations(lines, 2)]
    for j in numbers if "waves" in kinds else ():
        # In the ranks, so that they follow a skewed input.
        values = np.unique(rows[:, j])
        angle = np.interp(codes[:, j], values, np.linspace(0, np.pi, len(values)))
        columns += [np.cos(k * angle) for k in range(1, min(N_WAVES + 1, len(values)))]
    return np.array(columns, dtype=float).reshape(-1, len(codes)).T


def _least_varying(
    features: Callable[[Array], Array], rows: Array, shuffled: list[Array]
) -> tuple[Array, Array]:
    """The ratios of variances that are far below any shuffle's, rising, and their weights."""
    by_chance = np.array([np.cov(features(each).T) for each in shuffled])
    variances, axes = np.linalg.eigh(by_chance.mean(axis=0))
    varies = variances > ROUNDING * variances[-1]
    whitening = axes[:, varies] / np.sqrt(variances[varies])
    ratios, weights = np.linalg.eigh(whitening.T @ np.cov(features(rows).T) @ whitening)
    least = np.linalg.eigvalsh(whitening.T @ by_chance @ whitening).min()
    # Each row is also left out, or a few scattered rows around a cluster would fit a relation.
    values = (features(rows) - features(rows).mean(axis=0)) @ whitening @ weights
    leverage = np.sum(values**2 / np.maximum(ratios, ROUNDING), axis=1) / len(rows)
    left_out = np.mean((values.T / (1 - leverage)) ** 2, axis=1)
    is_strong = np.maximum(left_out, ROUNDING) < STRONG * least
    return ratios[is_strong], whitening @ weights[:, is_strong]


def _involved(
    features: Callable[[Array], Array], weights: Array, rows: Array, shuffled: Array
) -> Array:
    """The inputs that break the relations when they alone are shuffled."""
    at_rows, d = features(rows), rows.shape[1]
    changes = [features(np.where(np.arange(d) == j, shuffled, rows)) - at_rows for j in range(d)]
    sizes = np.sum((np.array(changes) @ weights) ** 2, axis=(1, 2))
    return np.flatnonzero(sizes > sizes.max() / 50)
