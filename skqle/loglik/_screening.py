"""Faults in the log-likelihoods themselves. No check here needs a surface that fits."""

import numpy as np
from scipy import special, stats
from scipy.spatial import KDTree

from .._base.linalg import mahalanobis, map_eigenvalues
from .._base.points import spread_subset
from .._base.typing import Array
from ..exceptions import InputWarning, SimulatorWarning, SkqleWarning
from ._polynomial import totals_of

SIGNIFICANT = 0.005  # level of every check that ends in a warning, so that few are false
DETECTABLE_EXCESS = 3  # of χ² per degree of freedom, which a test of the columns would not miss

# Outliers
OUTLIER_RATIO = 6  # the deepest dip of a lognormal tail is seldom this many times the next
SMALLEST_DIP = 10  # in log-likelihood; less is within a particle filter's occasional miss
N_TAIL = 100  # neighbours enough to show how heavy the tail is
STEEP = 8  # range of the values over that of their upper half; 4 for a parabola
MOST_NEIGHBOURS = 2000  # rows to search among, which keeps the time linear in the rows


def screen(
    points: Array, loglik: Array, weights: Array, finite: Array, rows: Array
) -> tuple[Array, list[SkqleWarning]]:
    """Mask of the simulations that are fit to use, and warnings of all faults but the sign.

    `points` are on the search scale, and `rows` are the numbers by which the user knows them.
    """
    found, usable = [], finite.copy()
    if not finite.all():
        found.append(_impossible_warning(loglik[~finite], rows[~finite], len(rows)))
        points, loglik, weights, rows = (a[finite] for a in (points, loglik, weights, rows))
    totals = totals_of(loglik)
    found += _floor_warnings(points, loglik.reshape(len(loglik), -1))
    outlying = outlying_rows(points, totals, weights) | outlying_rows(points, -totals, weights)
    if outlying.any():
        usable[finite] = ~outlying
        extreme = max(totals[outlying], key=lambda total: abs(total - np.median(totals)))
        found.append(
            SimulatorWarning(
                f"Left out as outliers: {_listed('row', rows[outlying])}, where the total "
                f"log-likelihood is as extreme as {extreme:.6g}, far from the totals at the "
                "nearest parameters. Look for a failed run, a parameter at the edge of its domain, "
                "or a collapsed particle filter, which needs more particles."
            )
        )
    return usable, found


def count_replicates(points: Array, loglik: Array) -> tuple[int, list[SkqleWarning]]:
    """How many copies of the total each finite row holds: 1 for observations. And a warning."""
    if loglik.ndim == 1 or not columns_are_replicates(points, loglik):
        return 1, []
    return loglik.shape[1], [
        InputWarning(
            f"The {loglik.shape[1]} columns of the log-likelihoods differ by noise alone, so they "
            "were read as replicate totals, not as observations. The errors then take the "
            "curvature of their mean for the information. Give loglik.mean(axis=1), or a column "
            "per observation."
        )
    ]


def columns_are_replicates(points: Array, loglik: Array) -> bool:
    """Whether the columns agree in level and slope, where observations would visibly differ.

    Let U hold each row's deviations from its mean, scaled to length 1, and P project on the linear
    functions of θ. For k replicates, (k − 1) ‖P U‖² is χ² with (d + 1)(k − 1) degrees of freedom.
    Observations add to it: by the information identity, the variance of their log-likelihood
    ratios is at least about the fall of their mean.
    """
    (m, k), means = loglik.shape, loglik.mean(axis=1)
    deviations = loglik - means[:, None]
    squares = np.einsum("ij,ij->i", deviations, deviations)
    squares += k * (1e-12 * means) ** 2 + 1e-200  # rounding is no difference
    basis = np.linalg.qr(np.column_stack([np.ones(m), _whitened(points)]))[0]
    statistic = (k - 1) * np.sum((basis.T / np.sqrt(squares) @ deviations) ** 2)
    fall, noise = stats.iqr(means), np.median(squares) / (k - 1)
    would_show = m * fall > DETECTABLE_EXCESS * basis.shape[1] * (fall + noise)
    return bool(would_show and special.chdtrc(basis.shape[1] * (k - 1), statistic) > SIGNIFICANT)


def outlying_rows(points: Array, totals: Array, weights: Array) -> Array:
    """Mask of the totals that neither noise nor the trend among their neighbours can explain.

    A dip is the distance from the nearest neighbours' median. An outlier's is `OUTLIER_RATIO` times
    that of any row in a wide neighbourhood. Suspects are no neighbours until they are cleared, so
    outliers cannot mask each other, while the values of a heavy tail clear each other in turn.
    """
    m, d = points.shape
    if m < 6:
        return np.zeros(m, dtype=bool)
    points, size = _whitened(points), 6 + 3 * d
    nearest = _neighbours(points, np.arange(m), size)
    middle, high = np.quantile(totals[nearest], [0.5, 1], axis=1)
    suspect = middle - totals > np.maximum(OUTLIER_RATIO * (high - middle), SMALLEST_DIP)
    while suspect.any():
        wide = _neighbours(points, np.flatnonzero(~suspect), N_TAIL)
        dips = np.abs(np.median(totals[wide[:, :size]], axis=1) - totals) * np.sqrt(weights)
        low, middle, high = np.quantile(totals[wide], [0, 0.5, 1], axis=1)
        still = suspect & (dips > OUTLIER_RATIO * dips[wide].max(axis=1))
        # A true fall at the edge of the runs shows in a steep slope, or in other rows there.
        falls_steeply = (high - low > STEEP * (high - middle)) | suspect[nearest].any(axis=1)
        for i in np.flatnonzero(still):
            reach = _squared_reach(points[i], points[wide[i]])
            at_edge = _squared_reach(points[i], points[wide[i, :size]]) > 1
            far_off = dips[i] < OUTLIER_RATIO * reach * dips[wide[i]].max()
            still[i] = not (far_off or (at_edge and falls_steeply[i]))
        if (still == suspect).all():
            break
        suspect = still
    return suspect


def sign_hint(points: Array, totals: Array) -> str:
    """For a fit without a peak: a hint, if the finite totals look like a negated log-likelihood.

    Those are all positive, or form a bowl, whose lowest points lie nearer the middle of the range
    than the rest. Give all the runs: they are thinned to an even spread.
    """
    low, width = points.min(axis=0), np.ptp(points, axis=0) + 1e-300
    unit = (points - low) / width
    spread = spread_subset(unit, 30 + 15 * points.shape[1])
    radii = np.linalg.norm(unit[spread] - 0.5, axis=1)[np.argsort(totals[spread])]
    lowest, others = np.split(radii, [max(len(radii) // 3, 1)])
    if len(others) and stats.mannwhitneyu(lowest, others, alternative="less").pvalue < SIGNIFICANT:
        symptom = "lowest inside the sampled range and rise towards its edges"
    elif totals.min() > 0:
        symptom = "all positive and show no peak"
    else:
        return ""
    return (
        f"Check the sign: the values are {symptom}. If they are negative log-likelihoods, as "
        "written for a minimiser, negate them."
    )


def unrepeatable_warning(rows: Array, total: float) -> SkqleWarning:
    return SimulatorWarning(
        f"Left out as outliers: {_listed('row', rows)}, with a total such as {total:.6g} that "
        "repeats at the same parameters came nowhere near. A failed run should return -inf or "
        "raise an error."
    )


def _impossible_warning(loglik: Array, rows: Array, n_rows: int) -> SkqleWarning:
    where = _listed("row", rows)
    if loglik.ndim == 2:
        impossible = loglik <= -1e100 / loglik.shape[1]
        # A row that is -inf throughout points at no observation.
        counts = impossible[~impossible.all(axis=1)].sum(axis=0)
        commonest = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
        where += f"; {_listed('observation', commonest) if counts.any() else 'all observations'}"
    return SimulatorWarning(
        f"{len(rows)} of {n_rows} simulations have a log-likelihood of -inf ({where}) and were "
        "left out, which flatters the points where they occur. Use more particles, a "
        "measurement density with heavier tails, or bounds that exclude impossible values."
    )


def _floor_warnings(points: Array, values: Array) -> list[SkqleWarning]:
    lowest = values.min()
    ties = values == lowest
    ties &= ~ties.all(axis=0)  # an observation that never changes is no floor
    if (count := ties.sum()) < 3 or len(np.unique(points[ties.any(axis=1)], axis=0)) < 3:
        return []
    return [
        SimulatorWarning(
            f"{count} log-likelihoods equal the lowest value, {lowest:.6g}, as if cut off at a "
            "floor. That flattens the curve and biases the fit; remove the floor or avoid the "
            "parameters that reach it."
        )
    ]


def _listed(noun: str, numbers: Array) -> str:
    more = f" and {len(numbers) - 10} more" if len(numbers) > 10 else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:10]))}{more}"


def _whitened(points: Array) -> Array:
    scaled = (points - points.mean(axis=0)) / (np.ptp(points, axis=0) + 1e-300)
    return scaled @ map_eigenvalues(scaled.T @ scaled, lambda v: np.maximum(v, 1e-12) ** -0.5)


def _neighbours(points: Array, among: Array, size: int) -> Array:
    """For each point, the indices of the nearest others `among` those given."""
    among = among[:: -(-len(among) // MOST_NEIGHBOURS)]
    size = min(size, len(among) - 1)
    near = among[KDTree(points[among]).query(points, k=size + 1)[1]]
    itself_last = np.argsort(near == np.arange(len(points))[:, None], axis=1, kind="stable")
    return np.take_along_axis(near, itself_last[:, :size], axis=1)


def _squared_reach(point: Array, neighbours: Array) -> float:
    """The point's squared Mahalanobis distance from its neighbours, over the largest of theirs."""
    offsets = np.vstack([point, neighbours]) - neighbours.mean(axis=0)
    distances = mahalanobis(offsets, offsets[1:].T @ offsets[1:] + 1e-12 * np.eye(len(point)))
    return float(distances[0] / max(distances[1:].max(), 1e-6))
