"""Kriging about a centre, in which distant runs count less by a fitted amount.

At a distance r from the centre, a response is

    y = linear trend + smooth curvature + e,    var e = σ² (1 + (r / R)⁶)

The curvature has a kernel with a long length scale, so it is nearly a quadratic, shrunk as far as
the runs leave it in doubt. The r⁶ is the cubic remainder of a Taylor series, counted as noise.
Each response gets its own σ, size of curvature and reach R, by restricted likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial.distance import pdist

from ..._base.points import spread_subset
from ..._base.polynomial import n_terms
from ..._base.typing import Array
from ...kriging import KERNELS, Basis, KnotFit, KnotKriging, Quadratic

N_REACHES = 5  # each costs a decomposition, which then serves every response
LENGTH_SCALE = (
    10.0  # of the kernel, in median distances of the runs; so long, it is nearly Taylor's
)
SPARE_KNOTS, MOST_KNOTS = 40, 400  # beyond a quadratic's terms, and in all; time is their square
ENOUGH_RUNS = 600  # for a rough choice, such as that of the knots or of a warp
WILD = 10  # times the deviation of nine in ten near runs; a run beyond is taken for an explosion


def taylor_basis(points: Array, kernel: str | None) -> Basis:
    """A linear trend, and a kernel with knots that lie closer together near the centre."""
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    typical = max(*quantiles(lengths[:, 0], 0.5), 1e-6 * lengths.max())
    rows = np.argsort(lengths[:, 0], kind="stable")[:: 1 + len(points) // (2 * ENOUGH_RUNS)]
    wanted = min(n_terms(points.shape[1], 2) + SPARE_KNOTS, MOST_KNOTS)
    drawn_in = (points / np.hypot(lengths, 2 * typical))[rows]
    if len(rows) > wanted or pdist(drawn_in).min() < 1e-6:  # otherwise each run is a knot
        rows = rows[spread_subset(drawn_in, wanted)]
    shape = Quadratic() if kernel is None else KERNELS[kernel]
    return Basis(1, shape, points[rows], LENGTH_SCALE * typical)


def remainder(points: Array, reach: float) -> Array:
    """(r / R)⁶."""
    return (np.sum(points**2, axis=1) / reach**2) ** 3


def candidate_reaches(points: Array, plenty: float) -> Array:
    """From just enough runs for the slopes to well beyond the farthest.

    With `plenty` of runs, a short reach would only follow changes in the noise.
    """
    (n, q), distances = points.shape, np.sort(np.linalg.norm(points, axis=1))
    enough = distances[min(max(3 * q // 2 + 2, int(n * max(plenty, 0.1))), n - 1)]
    ends = max(enough, 1e-6 * distances[-1]), 2 * distances[-1]
    return np.geomspace(*ends, round(N_REACHES ** (1 - plenty)))


class Part(NamedTuple):
    """The fit of the responses in `columns`, which share a reach."""

    columns: Array
    reach: float
    fit: KnotFit


class Regression:
    """The designs for all candidate reaches. `variances` are the runs' without the remainder."""

    def __init__(self, basis: Basis, points: Array, reaches: Array, variances: Array) -> None:
        self.reaches, functions = reaches, basis.at(points)
        self.designs = [
            KnotKriging(basis, points, 1 / (variances + remainder(points, reach)), functions)
            for reach in self.reaches
        ]

    @property
    def middle(self) -> KnotKriging:
        return self.designs[len(self.designs) // 2]

    def fit(self, values: Array) -> list[Part]:
        evidence = np.array([design.log_evidence(values) for design in self.designs])
        shares = np.exp(evidence - evidence.max(axis=0))
        # The mean, since the best of several that fit alike would be an extreme one.
        chosen = np.round(np.arange(len(shares)) @ shares / shares.sum(axis=0)).astype(int)
        return [
            Part(chosen == i, self.reaches[i], self.designs[i].fit_unscaled(values[:, chosen == i]))
            for i in np.unique(chosen)
        ]


def by_column(parts: list[Part], of_fit: Callable[[KnotFit], Array]) -> Array:
    """What has a column for each response of a part, as one array for all responses."""
    pieces = [of_fit(part.fit) for part in parts]
    joined = np.empty((len(pieces[0]), len(parts[0].columns)))
    for part, piece in zip(parts, pieces):
        joined[:, part.columns] = piece
    return joined


def independent_errors(parts: list[Part], dropped: Array, plenty: float) -> tuple[Array, Array]:
    """Errors that are independent between runs, and the weight of each run's as a sample of noise.

    The runs in `dropped` pay for the trend. A run counts less if it is distant, or if the fit
    passes close to it. A distant run's error is scaled down for the remainder in it, unless there
    are `plenty` of runs, which leave none.
    """
    errors = by_column(parts, lambda fit: fit.independent_errors(dropped))
    errors /= by_column(parts, lambda fit: fit.design.weights[:, None]) ** (plenty / 2)
    weights = by_column(parts, lambda fit: fit.design.weights[:, None] * (1 - fit.leverage()))
    weights = weights.clip(1e-12).mean(axis=1)
    weights[dropped] = 0
    return errors, weights


class FitError(NamedTuple):
    """The error of one `Part`, from the variances of its coefficients or from resampling them.

    `sampling` is the part of those variances that is due to noise, and not to shrinkage.
    """

    columns: Array
    reach: float
    noise: Array
    process_variance: Array
    transform: Array
    variance: Array
    sampling: Array
    resampled: Array | None

    @classmethod
    def of(cls, part: Part, noise: Array, method: str) -> Self:
        fit, noise, resampled = part.fit, noise[part.columns], None
        if method != "kriging":
            resampled = fit.jackknife() if method == "jackknife" else fit.block_jackknife()
        variance = fit.gain * noise
        return cls(
            part.columns,
            part.reach,
            noise,
            fit.process_variance * noise,
            fit.design.transform,
            variance * (method in ("kriging", "max")),
            variance * fit.gain * fit.design.norms[:, None],
            resampled,
        )

    def of_values(self, functions: Array, unspanned: Array) -> Array:
        features = functions @ self.transform
        variances = features**2 @ self.variance
        if self.resampled is not None:
            resampled = [np.sum(features @ cov * features, axis=1) for cov in self.resampled]
            variances = np.maximum(variances, np.transpose(resampled))
        return variances + np.outer(unspanned, self.process_variance)

    def of_remainder(self, points: Array) -> Array:
        return np.outer(remainder(points, self.reach), self.noise)

    def of_slopes(self, gradient: Array) -> tuple[Array, Array]:
        """Each response's covariance of the slopes: the whole, and the part due to noise."""
        features = gradient @ self.transform
        total, sampling = (
            (features * variance.T[:, None, :]) @ features.T
            for variance in (self.variance, self.sampling)
        )
        if self.resampled is not None and not self.variance.any():
            total = features @ self.resampled @ features.T
        return total, sampling


def nearest(points: Array) -> Array:
    """The third of the runs that lie nearest to the centre."""
    n, q = points.shape
    return np.argsort(np.sum(points**2, axis=1), kind="stable")[: max(q + 3, n // 3)]


def quantiles(values: Array, *levels: float) -> list[Array]:
    """As np.quantile along the rows, whose overhead would be a tenth of a small fit's time."""
    ordered, last = np.sort(values, axis=0), len(values) - 1
    places = [(int(level * last), level * last % 1) for level in levels]
    return [(1 - t) * ordered[i] + t * ordered[min(i + 1, last)] for i, t in places]


def deviations(offsets: Array) -> Array:
    """A robust size of each column, which is not zero for counts that nearly always are."""
    median, high = quantiles(np.abs(offsets), 0.5, 0.9)
    return median + high / 10 + 1e-12


def wildness(offsets: Array, near: Array) -> Array:
    """What to add to the variance of each run, so that one that exploded counts for nothing."""
    scale = deviations(offsets[near]) + smallest_steps(offsets)
    sizes = np.mean((offsets / scale).clip(-1e30, 1e30) ** 2, axis=1)
    return (sizes / (WILD**2 * quantiles(sizes[near], 0.9)[0].clip(1))) ** 2


def smallest_steps(values: Array) -> Array:
    """The least gap between two values of each column: one, for counts."""
    gaps = np.diff(np.sort(values, axis=0), axis=0)
    return np.min(gaps, axis=0, where=gaps > 1e-12, initial=1.0)
