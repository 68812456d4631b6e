"""Statistics of a planar point pattern."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, spatial

from .._base.input import as_floats, labels, read
from .._base.labels import positions
from .._base.tables import to_pandas
from .._base.typing import Array
from ._margin import _distinct
from ._summary import BaseSummary

POINTS_PER_STATISTIC = 3  # with fewer, the statistics are far from normal
FEWEST_STATISTICS = 5  # even a few points say something of their number and spacing
N_DISTANCES = 2000  # to neighbours, in all: the search for them takes most of the time
NEIGHBOURS = 3, 12  # fewest and most for each point
N_CLOSEST = 8  # points; their mean distance marks a hard core, and is more normal than the least
RADIUS_RATIO = 1.25  # least ratio of two radii; closer ones would repeat each other
WIDEST = 0.3  # radius, in windows; the trend describes what is wider
RESOLUTION = 0.05  # of the usual distance to a neighbour; keeps the logarithm of zero finite
PERIOD = 1.5  # of the grid, in windows, so that opposite edges do not meet
CELLS = 64, 340  # fewest and most along the window's longer side
CELLS_PER_RADIUS = 3  # at shorter radii the grid is too coarse, and neighbours are counted instead
THINNING = 4  # a pattern with this many times the observed points is far off, and may be thinned
FAR = 1e6  # windows; coordinates beyond are cut to this
NEAR = 1e-9  # windows; points that are closer coincide, and set no scale
# Neighbouring scales alternate in rank, so that a short list still spans them all.
DISTANCE_RANKS = 0.2, 2.4, 0.4, 1.3, 1.8
SPREAD_RANKS = 2.2, 4.0, 1.4, 2.6, 3.2
RADIUS_RANKS = 1.5, 0.9, 1.3, 0.7, 1.1, 0.8, 1.2, 1.0, 1.4
TREND_RANKS = {"x": 1.05, "y": 1.05, "x²": 1.9, "y²": 1.9, "xy": 3.0}


class PointPattern(BaseSummary):
    """Statistics of points in the plane: their number, spacing, clustering and trend.

    A pattern is an array or data frame with a row per point and two columns. With dᵢₖ the distance
    from point i to its k-th neighbour, the statistics are transforms of

    - the number of points;
    - the mean and standard deviation of log dᵢₖ for a few k, and the smallest dᵢ₁;
    - the number of pairs, ``Σᵢⱼ 1 / (1 + (|xᵢ − xⱼ| / r)⁸) / n²``, a smooth Ripley's K at up to
      nine r;
    - the first and second moments of the coordinates.

    Edges cause no bias, since the simulated patterns have the same ones. A simulated point with a
    NaN coordinate counts as absent, and a simulated pattern may be empty. The radii reach 30% of
    the window's longer side. For a strict hard core, add the smallest distance as a statistic.

    Parameters
    ----------
    window : [(x0, x1), (y0, y1)], optional
        By default the box around the observed points. It only sets scales: simulated points
        outside it count like the others.
    max_statistics : int, optional
        By default as many as the number of points, and an estimator's budget, can support.

    Attributes
    ----------
    window_ : ndarray of shape (2, 2)
    n_statistics_ : int

    Examples
    --------
    >>> from skqle.models import load_redwood
    >>> from skqle.summaries import PointPattern
    >>> summary = PointPattern(window=[(0, 1), (-1, 0)], max_statistics=3).fit(load_redwood())
    >>> summary.get_feature_names_out().tolist()
    ['number of points', 'distance to neighbour 1', 'distance to neighbour 3']
    """

    def __init__(
        self,
        window: Sequence[Sequence[float]] | None = None,
        max_statistics: int | None = None,
    ) -> None:
        self.window = window
        self.max_statistics = max_statistics

    def _learn(self, observed: Any) -> dict[str, float]:
        observed = read(observed, "observed")
        self._columns = labels(observed) if isinstance(observed, pd.DataFrame) else None
        points = _two_columns(as_floats(observed, "observed"), "observed")
        self.window_ = _box(points) if self.window is None else _checked(self.window, points)
        sides = np.ptp(self.window_, axis=1)
        self._unit = float(np.sqrt(sides[0]) * np.sqrt(sides[1]))
        self._sides = sides / self._unit
        self._n = n = max(len(points), 1)
        self._affordable = max(n // POINTS_PER_STATISTIC, FEWEST_STATISTICS)

        self._set_scales(self._scaled(points))
        ranks = {"number of points": 0.0}
        for name, values in {
            "distance": DISTANCE_RANKS,
            "spread of distance": SPREAD_RANKS,
        }.items():
            ranks |= {f"{name} to neighbour {k}": rank for k, rank in zip(self._orders, values)}
        for radius, rank in zip(_distinct(self._unit * self._radii), RADIUS_RANKS):
            ranks[f"pairs within {radius}"] = rank
        ranks["distance of closest pairs"] = 0.8
        return ranks | {f"trend in {term}": rank for term, rank in TREND_RANKS.items()}

    def _set_scales(self, points: Array) -> None:
        n, side = self._n, self._sides.max()
        k = int(np.clip(min(N_DISTANCES // n, n // POINTS_PER_STATISTIC), *NEIGHBOURS))
        self._orders = np.unique([1, 2, 3, (k + 1) // 2, k])
        nearest = _neighbour_distances(points, 1, np.hypot(*self._sides))
        self._floor = RESOLUTION * _typical(nearest, 0.5, n)
        self._radii = _radii(nearest, n, side)
        # The grid resolves the spacing of a regular pattern, 1 / √n.
        cell = side / np.clip(CELLS_PER_RADIUS * np.sqrt(n) * side, *CELLS)
        is_short = self._radii < CELLS_PER_RADIUS * cell
        self._short = self._radii[is_short]
        self._shape, self._kernels = _grid(self._sides, cell, self._radii[~is_short])

    def _read(self, data: Any, what: str) -> Array:
        data = to_pandas(data, what)
        if isinstance(data, pd.DataFrame) and len(data):
            data = read(data, what) if data.shape[1] > 2 else data
            if self._columns and (given := labels(data)) and given != self._columns:
                data = data.iloc[:, positions(given, self._columns, what)]
            data = data.to_numpy(dtype=float, na_value=np.nan)
        points = _two_columns(np.asarray(data, dtype=float), what)
        return points[~np.isnan(points).any(axis=1)]

    def _compute(self, floats: Array) -> Array:
        points = self._scaled(floats)
        unit, n = points / self._sides, len(points)
        near = _thinned(points, THINNING * max(self._n, N_DISTANCES // NEIGHBOURS[1]))
        distances = _neighbour_distances(near, self._orders[-1], np.hypot(*self._sides))
        logs = np.log(np.hypot(distances.T[self._orders - 1], self._floor))
        short = _within(distances.ravel(), self._short[:, None]).sum(axis=1) / len(distances)
        long = _pair_sums(unit, self._shape, self._kernels) / max(n, 1)
        return np.concatenate(
            [
                [_root(n / self._n)],
                logs.mean(axis=1),
                logs.std(axis=1),
                _root(np.concatenate([short, long]) * self._n / max(n, 1)),
                [np.sort(logs[0])[:N_CLOSEST].mean()],
                _trend(unit),
            ]
        )

    def _scaled(self, points: Array) -> Array:
        """About the centre of a window of unit area."""
        centre, reach = self.window_.mean(axis=1), FAR * self._unit * self._sides
        return (np.clip(points, centre - reach, centre + reach) - centre) / self._unit


def _two_columns(points: Array, what: str) -> Array:
    if points.shape[:1] == (0,):
        return np.empty((0, 2))
    if points.ndim != 2 or points.shape[1] != 2:
        transposed = points.ndim == 2 and len(points) == 2
        raise ValueError(
            f"{what} has the shape {points.shape}, but statistics='points' needs a row per point "
            "and two columns, x and y. "
            + ("Transpose it." if transposed else "Pass the two coordinates alone, as (n, 2).")
        )
    return points


def _box(points: Array) -> Array:
    """The window that the points suggest; a square if they lie along an axis."""
    sides = np.ptp(points, axis=0) if len(points) else np.zeros(2)
    if not sides.any():
        raise ValueError(
            "observed has fewer than two distinct points, which give no scale. Use "
            "statistics=PointPattern(window=[(x0, x1), (y0, y1)])."
        )
    centre = points.min(axis=0) + sides / 2
    return centre[:, None] + np.outer(np.where(sides > 0, sides, sides.max()), [-0.5, 0.5])


def _checked(window: Any, points: Array) -> Array:
    box = as_floats(window, "window")
    if box.shape != (2, 2) or (box[:, 0] >= box[:, 1]).any():
        raise ValueError(
            f"window must be [(x0, x1), (y0, y1)] with x0 < x1 and y0 < y1; got {window!r}."
        )
    slack = 1e-6 * np.ptp(box, axis=1)  # for coordinates that were rounded to single precision
    outside = ((points < box[:, 0] - slack) | (points > box[:, 1] + slack)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"{outside.sum()} observed points lie outside the window {box.tolist()}, the first in "
            f"row {outside.argmax()}. Give it as [(x0, x1), (y0, y1)], or drop those points."
        )
    return box


def _thinned(points: Array, most: int) -> Array:
    """At most so many points, from the middle, where they keep their distances."""
    if len(points) <= most:
        return points
    return points[np.lexsort([*points.T, np.abs(points).max(axis=1)])[:most]]


def _neighbour_distances(points: Array, k: int, absent: float) -> Array:
    """(max(n, 1), k). A neighbour that does not exist is at the distance `absent`."""
    if not len(points):
        return np.full((1, k), absent)
    # A tree cannot split coincident points, and would take quadratic time: k + 1 copies suffice.
    ordered = np.sort(points[:, 0] + 1j * points[:, 1])
    needed = np.ones(len(points), dtype=bool)
    needed[k + 1 :] = ordered[k + 1 :] != ordered[: -k - 1]
    points = ordered.view(float).reshape(-1, 2)
    distances = spatial.KDTree(points[needed], balanced_tree=False).query(points, k + 1)[0][:, 1:]
    return np.where(np.isinf(distances), absent, distances)


def _typical(distances: Array, share: float, n: int) -> float:
    """A quantile of the positive distances, or the spacing of n points if there are none."""
    positive = distances[distances > NEAR]
    return float(np.quantile(positive, share)) if len(positive) else n**-0.5


def _radii(nearest: Array, n: int, side: float) -> Array:
    """In equal ratios, from where enough points have a neighbour."""
    high = WIDEST * side
    low = min(_typical(nearest, np.clip(2 * N_CLOSEST / n, 0.05, 0.5), n), high / RADIUS_RATIO**2)
    steps = round(np.log(high / low) / np.log(RADIUS_RATIO))
    return np.geomspace(low, high, min(steps + 1, len(RADIUS_RANKS)))


def _within(distances: Array, radii: Array) -> Array:
    """A smooth step from 1 to 0 at the radius. Unlike a sharp one, its sums are never just zero."""
    return 1 / (1 + np.square(np.square(np.square(distances / radii))))


def _root(counts: Array | float) -> Array:
    """A square root for few, as suits Poisson counts, and a logarithm for many."""
    return np.arcsinh(np.sqrt(counts))


def _grid(sides: Array, cell: float, radii: Array) -> tuple[Array, Array]:
    """The cells along each side, and for each radius the weight of each frequency."""
    shape = np.array([fft.next_fast_len(max(round(PERIOD * s / cell), 1), True) for s in sides])
    x, y = np.ix_(*(np.abs(fft.fftfreq(m, 1 / PERIOD)) for m in shape))
    kernels = _within(np.hypot(x * sides[0], y * sides[1]), radii[:, None, None])
    # The translation correction keeps clusters near the edges from adding noise.
    weights = fft.rfft2(kernels / ((1 - x) * (1 - y))).real / shape.prod()
    weights[..., 1 : (shape[1] + 1) // 2] *= 2  # these columns stand for their mirror images too
    return shape, weights.reshape(len(radii), -1)


def _pair_sums(unit: Array, shape: Array, kernels: Array) -> Array:
    """The sums of the kernels over all pairs, with the points binned on a periodic grid."""
    rows, columns = (np.rint(unit * shape / PERIOD).astype(np.int64) % shape).T
    counts = np.bincount(rows * shape[1] + columns, minlength=shape.prod()).reshape(shape)
    spectrum = fft.rfft2(counts).ravel()
    # Taking n from the power leaves out each point's pair with itself.
    return np.maximum(kernels @ (spectrum.real**2 + spectrum.imag**2 - len(unit)), 0)


def _trend(unit: Array) -> Array:
    """Moments, whose span is the same for any window: an inferred one cannot bias them."""
    x, y = unit.T
    return np.arcsinh(np.array([x.sum(), y.sum(), x @ x, y @ y, x @ y]) / max(len(unit), 1))
