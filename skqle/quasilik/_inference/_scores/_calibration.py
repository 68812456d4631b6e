"""Tests and confidence sets with simulated critical values: a Neyman construction.

Each parameter has a path, on which the others take their best values given it. At stations along
the path, data sets are simulated and scored as the observed one is, the others re-estimated for
each. The observed score's rank is then a p-value that needs no normal law. With one parameter
it is exact however poor the surrogate is. Between stations it is interpolated as a normal deviate.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ...._base.typing import Array, Interval
from ....inference import Tests, merge_intervals, monte_carlo_pvalue
from ....simulation import Rerun
from ..._moments import Atlas
from ..._roots import Root, last_allowed
from ..._rounds import Fit
from ._intervals import BARRED, joint_scores
from ._replicates import TIE, fit_others, signed_scores, simulate_replicates, two_sided_pvalues

N_DRAWS = 499  # at each station; enough for a 99% interval
FEWEST_BEYOND = 4  # draws in the two tails; a p-value that rests on no more is beyond resolution
FIRST_STATIONS = np.array([-2.4, -1.2, 0, 1.2, 2.4])  # in standard errors from a root
WIDEST_ERROR = 0.1  # of the box, so that a vague estimate still gets stations inside it
STRIDE = 1.6  # a station that extends the path lies this many times farther out than the last
LARGEST_JUMP = 1.5  # of the deviate between neighbours, over which it is close to linear
FINEST_GAP = 0.1  # in standard errors; a jump within it is a true one, as at an atom
MOST_STATIONS = 25  # after which no gap is halved, to limit the cost on an erratic path
EDGE_BITS = 15  # of the search for the end of a path at the constraint
SHARPNESS = 4  # a station's weight in a joint test falls with this power of its distance


class Station(NamedTuple):
    point: Array
    data: Array  # simulated at the point; none where the constraint bars it
    deviate: float  # signed, and of the size that has the observed data's two-sided p-value


class Calibration:
    """Simulates a parameter's path when it is first needed, and keeps it.

    All stations use one seed, so that p-values change smoothly from one to the next.
    """

    def __init__(
        self, fit: Fit, atlas: Atlas, rerun: Rerun, roots: list[Root], n_draws: int, seed: int
    ) -> None:
        self._fit, self._atlas, self._rerun, self._roots = fit, atlas, rerun, roots
        self._target, self.n_draws, self._seed = roots[0].target, n_draws, seed
        self._firm = stats.norm.isf(FEWEST_BEYOND / (n_draws + 1) / 2) - TIE
        self._paths: dict[int, list[Station]] = {}
        self._joint_draws: dict[tuple[int, ...], list[Array]] = {}

    def tests(self, index: list[int], values: Array, ceiling: Array) -> Tests:
        """Test that the coordinates at `index` equal each row of `values`, in the unit cube.

        No p-value exceeds its `ceiling`. The statistic is the χ² value of the same p-value.
        """
        if len(index) == 1:
            deviates = np.interp(values[:, 0], *self._curve(index[0]))
            found = np.tile(2 * stats.norm.sf(np.abs(deviates)), (3, 1))
        else:
            found = self._joint_pvalues(index, values)
        pvalue, low, high = np.minimum(found, ceiling)
        margin = 2 * np.sqrt(pvalue * (2 - pvalue) / self.n_draws)
        limits = np.clip([low - margin, high + margin], 0, 1)
        statistic = stats.chi2.isf(pvalue, len(index))
        return Tests(statistic, pvalue, None, "Calibrated score test", limits)

    def confidence_set(self, axis: int, alpha: float) -> list[Interval]:
        """Where the interpolated p-value exceeds `alpha`, which may be nowhere."""
        if alpha * (self.n_draws + 1) < FEWEST_BEYOND:
            needed = np.ceil(FEWEST_BEYOND / alpha)
            raise ValueError(f"alpha={alpha} needs n_draws of at least {needed:.0f}.")
        (x, z), critical = self._curve(axis), stats.norm.isf(alpha / 2) - TIE
        pieces = []
        for gap in np.column_stack([np.arange(len(x) - 1), np.arange(1, len(x))]):
            gap = gap[np.argsort(z[gap])]
            (low, high), places = z[gap], x[gap]
            if low < critical and high > -critical and places[0] != places[1]:
                ends = np.interp([-critical, critical], z[gap], places) if low < high else places
                pieces.append((float(ends.min()), float(ends.max())))
        return merge_intervals(pieces)

    def _curve(self, axis: int) -> tuple[Array, Array]:
        """The corners of the deviate as a function of the coordinate."""
        path = self._path(axis)
        x, z = np.array([(station.point[axis], station.deviate) for station in path]).T
        # Where the surrogate's slope turns, the score changes sign without the data coming to fit.
        sudden = (np.abs(np.diff(z)) > LARGEST_JUMP) & (np.diff(x) <= self._finest(axis))
        flips = 1 + np.flatnonzero((sudden | self._both_firm(z)) & (z[:-1] * z[1:] < 0))
        return np.insert(x, flips, x[flips]), np.insert(z, flips, -z[flips])

    def _finest(self, axis: int) -> float:
        return FINEST_GAP * min(np.sqrt(self._roots[0].covariance[axis, axis]), WIDEST_ERROR)

    def _both_firm(self, deviates: Array) -> Array:
        firm = np.abs(deviates) >= self._firm
        return firm[:-1] & firm[1:]

    def _path(self, axis: int) -> list[Station]:
        """Stations around each root, out to a firm rejection or a bound, without large jumps."""
        if axis in self._paths:
            return self._paths[axis]
        errors = [min(np.sqrt(root.covariance[axis, axis]), WIDEST_ERROR) for root in self._roots]
        found: dict[float, Station] = {}

        def visit(values: Array) -> Array:
            for value in values.clip(0, 1).tolist():
                if value not in found:
                    found[value] = self._station(axis, value)
            for edge in self._edges(axis, found):
                found[edge.point[axis]] = edge
            return np.array([(x, found[x].deviate) for x in sorted(found)]).T

        for root, error in zip(self._roots, errors):
            x, z = visit(root.point[axis] + error * FIRST_STATIONS)
        centre = self._roots[0].point[axis]
        for end, bound in ((0, 0), (-1, 1)):
            while x[end] != bound and abs(z[end]) < self._firm:
                x, z = visit(centre + STRIDE * (x[[end]] - centre))
        while len(found) < MOST_STATIONS:
            rough = (np.abs(np.diff(z)) > LARGEST_JUMP) & ~self._both_firm(z)
            rough &= np.diff(x) > self._finest(axis)
            if not rough.any():
                break
            x, z = visit((x[:-1] + x[1:])[rough] / 2)
        self._paths[axis] = [found[value] for value in sorted(found)]
        return self._paths[axis]

    def _edges(self, axis: int, found: dict[float, Station]) -> list[Station]:
        """Between an allowed station and a barred one, a pair on either side of the edge."""
        edges = []
        for pair in pairwise(sorted(found)):
            barred, allowed = sorted(pair, key=lambda value: len(found[value].data))
            if len(found[barred].data) or not len(found[allowed].data):
                continue
            if np.nextafter(allowed, barred) != barred:
                value = self._last_value(axis, allowed, barred)
                beyond = found[barred].point.copy()
                beyond[axis] = np.nextafter(value, barred)
                edges += [self._station(axis, value), found[barred]._replace(point=beyond)]
        return edges

    def _last_value(self, axis: int, allowed: float, barred: float) -> float:
        def holds(t: Array) -> Array:
            points = self._best_given([axis], allowed + t.T * (barred - allowed))
            return self._fit.space.allows_unit(points)[None]

        return float(allowed + last_allowed(holds, 1, EDGE_BITS)[0] * (barred - allowed))

    def _station(self, axis: int, value: float) -> Station:
        point = self._best_given([axis], np.array([[value]]))[0]
        if not self._fit.space.allows_unit(point[None])[0]:
            return Station(
                point, np.empty(0), np.copysign(BARRED, self._roots[0].point[axis] - value)
            )
        theta = np.tile(self._fit.space.from_unit(point), (self.n_draws, 1))
        data = simulate_replicates(self._fit, self._rerun, theta, np.random.default_rng(self._seed))
        target = replace(self._target, observed=np.vstack([self._target.observed, data]))
        points = fit_others(self._atlas, target, point, [axis])
        scores = signed_scores(self._atlas, target, points, axis)
        (pvalue,), (side,) = two_sided_pvalues(scores[:1], scores[1:])
        return Station(point, data, side * stats.norm.isf(pvalue / 2))

    def _best_given(self, index: list[int], values: Array) -> Array:
        """The observed data's estimates with `index` at `values`, from the nearest root."""
        centres = np.array([root.point for root in self._roots])
        nearest = cdist(values, centres[:, index]).argmin(axis=1)
        starts = centres[nearest]
        for i, root in enumerate(self._roots):
            slopes = np.linalg.lstsq(root.covariance[np.ix_(index, index)], root.covariance[index])
            starts[nearest == i] += (values[nearest == i] - root.point[index]) @ slopes[0]
        starts[:, index] = values
        return fit_others(self._atlas, self._target, starts.clip(0, 1), index)

    def _joint_pvalues(self, index: list[int], values: Array) -> Array:
        """The score statistic's rank among the draws of the stations near each point.

        The surrogate errs otherwise there than at the point, so two more rows give the ranks with
        two of its errors added and taken away.
        """
        stations = [station for axis in sorted(index) for station in self._path(axis)]
        stations = [station for station in stations if len(station.data)]
        if (key := tuple(sorted(index))) not in self._joint_draws:
            self._joint_draws[key] = [self._score_jointly(station, index) for station in stations]
        best = self._roots[0]
        points = self._best_given(index, values)
        size, error = joint_scores(self._atlas, self._target, best, points, index, best.distance)
        observed = size + np.multiply.outer([0, 2, -2], error)
        ranks = [monte_carlo_pvalue(observed - TIE, draws) for draws in self._joint_draws[key]]
        metric = np.linalg.pinv(best.covariance[np.ix_(index, index)])
        places = np.array([station.point[index] for station in stations])
        weights = (cdist(places, values, "mahalanobis", VI=metric) + TIE) ** -SHARPNESS
        pvalues = np.einsum("skm,sm->km", ranks, weights / weights.sum(axis=0))
        return pvalues * self._fit.space.allows_unit(points)

    def _score_jointly(self, station: Station, index: list[int]) -> Array:
        target, best = replace(self._target, observed=station.data), self._roots[0]
        points = fit_others(self._atlas, target, station.point, index)
        return joint_scores(self._atlas, target, best, points, index, best.distance)[0]
