"""Tests and confidence sets with simulated critical values: a Neyman construction.

Each parameter has a path, on which the others take their best values given it. At nodes along
the path, data sets are simulated and scored as the observed one is, the others re-estimated for
each. The observed score's rank is then a p-value that needs no normal law. With one parameter
it is exact however poor the surrogate is. Between nodes it is interpolated as a normal deviate.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ...._base.typing import Array, Interval
from ...._numerics import Profile, along_ridge, invert, last_allowed
from ....inference import Tests, monte_carlo_pvalue
from ....simulation import Rerun
from ..._rounds import Fit
from ._replicates import TIE, fit_others, signed_scores, simulate_replicates, two_sided_pvalues
from ._statistic import EDGE, ScoreTest

N_DRAWS = 499  # at each node; enough for a 99% interval
FEWEST_BEYOND = 4  # draws in the two tails; a p-value that rests on no more is beyond resolution
FIRST_NODES = np.array([-2.4, -1.2, 0, 1.2, 2.4])  # in standard errors from a root
WIDEST_ERROR = 0.1  # of the box, so that a vague estimate still gets nodes inside it
STRIDE = 1.6  # a node that extends the path lies this many times farther out than the last
LARGEST_JUMP = 1.5  # of the deviate between neighbours, over which it is close to linear
FINEST_GAP = 0.1  # in standard errors; a jump within it is a true one, as at an atom
MOST_NODES = 25  # after which no gap is halved, to limit the cost on an erratic path
EDGE_BITS = 15  # of the search for the end of a path at the constraint
SHARPNESS = 4  # a node's weight in a joint test falls with this power of its distance


class Node(NamedTuple):
    point: Array
    data: Array  # simulated at the point; none where the constraint forbids it
    deviate: float  # signed, of the size that has the observed data's two-sided p-value; else NaN

    @property
    def feasible(self) -> bool:
        return len(self.data) > 0


class Calibration:
    """Simulates a parameter's path when it is first needed, and keeps it.

    All nodes use one seed, so that p-values change smoothly from one to the next.
    """

    def __init__(self, fit: Fit, test: ScoreTest, rerun: Rerun, n_draws: int, seed: int) -> None:
        self._fit, self._rerun, self.n_draws, self._seed = fit, rerun, n_draws, seed
        self._atlas, self._roots, self._target = test.atlas, test.roots, test.target
        # Simulated data sets have no estimates of their own, so S₀ is taken from none.
        self._test = replace(test, at_estimate=test.at_estimate * [0, 1])
        self._firm = stats.norm.isf(FEWEST_BEYOND / (n_draws + 1) / 2) - TIE
        self._paths: dict[int, list[Node]] = {}
        self._joint_draws: dict[tuple[int, ...], list[Array]] = {}

    def tests(self, index: list[int], values: Array, ceiling: Array) -> Tests:
        """Test that the coordinates at `index` equal each row of `values`, in the unit cube.

        No p-value exceeds its `ceiling`. The statistic is the χ² value of the same p-value.
        """
        if len(index) == 1:
            found = np.tile(2 * stats.norm.sf(self._sizes(index[0], values[:, 0])), (3, 1))
        else:
            found = self._joint_pvalues(index, values)
        pvalue, low, high = np.minimum(found, ceiling)
        n_tails = 2 if len(index) == 1 else 1  # doubling a tail's share doubles its error
        margin = 2 * np.sqrt(pvalue * (n_tails - pvalue) / self.n_draws)
        limits = np.clip([low - margin, high + margin], 0, 1)
        statistic = stats.chi2.isf(pvalue, len(index))
        return Tests(statistic, pvalue, None, "Calibrated score test", limits)

    def confidence_set(self, axis: int, alpha: float) -> list[Interval]:
        """Where the interpolated p-value exceeds `alpha`, which may be nowhere."""
        if alpha * (self.n_draws + 1) < FEWEST_BEYOND:
            needed = np.ceil(FEWEST_BEYOND / alpha)
            raise ValueError(f"alpha={alpha} needs n_draws of at least {needed:.0f}.")
        critical = stats.norm.isf(alpha / 2) - TIE
        grid = self._curve(axis)[0]
        return invert(
            lambda x, _: self._sizes(axis, x) - critical, [grid], 1, limits=(0, 1), tolerance=1e-12
        )[0]

    def _sizes(self, axis: int, values: Array) -> Array:
        """The absolute deviate, which is infinite beside a node that is not feasible."""
        return np.nan_to_num(np.interp(values, *self._curve(axis)), nan=np.inf)

    def _curve(self, axis: int) -> tuple[Array, Array]:
        """The corners of the absolute deviate as a function of the coordinate."""
        x, z = np.array([(node.point[axis], node.deviate) for node in self._path(axis)]).T
        # Where the surrogate's slope turns, the score changes sign without the data coming to fit.
        sudden = (np.abs(np.diff(z)) > LARGEST_JUMP) & (np.diff(x) <= self._finest(axis))
        i = np.flatnonzero((z[:-1] * z[1:] < 0) & ~sudden & ~self._both_firm(z))
        zeros = x[i] - z[i] * np.diff(x)[i] / np.diff(z)[i]
        return np.insert(x, i + 1, zeros), np.insert(np.abs(z), i + 1, 0)

    def _finest(self, axis: int) -> float:
        return FINEST_GAP * min(np.sqrt(self._roots[0].covariance[axis, axis]), WIDEST_ERROR)

    def _both_firm(self, deviates: Array) -> Array:
        firm = np.abs(deviates) >= self._firm
        return firm[:-1] & firm[1:]

    def _path(self, axis: int) -> list[Node]:
        """Nodes around each root, out to a firm rejection or a bound, without large jumps."""
        if axis in self._paths:
            return self._paths[axis]
        errors = [min(np.sqrt(root.covariance[axis, axis]), WIDEST_ERROR) for root in self._roots]
        found: dict[float, Node] = {}
        edges: set[float] = set()

        def visit(values: Array) -> Array:
            for value in values.clip(0, 1).tolist():
                if value not in found:
                    found[value] = self._node(axis, value)
            for pair in pairwise(sorted(found)):
                outer, inner = sorted(pair, key=lambda value: found[value].feasible)
                if found[inner].feasible > found[outer].feasible and not edges.issuperset(pair):
                    value = self._last_value(axis, inner, outer)
                    found[value] = self._node(axis, value)
                    edges.update([value, outer])
            path = self._never_falling([found[value] for value in sorted(found)], axis)
            return np.array([sorted(found), [node.deviate for node in path]])

        for root, error in zip(self._roots, errors):
            x, z = visit(root.point[axis] + error * FIRST_NODES)
        centre = self._roots[0].point[axis]
        for end, bound in ((0, 0), (-1, 1)):
            while x[end] != bound and abs(z[end]) < self._firm:
                x, z = visit(centre + STRIDE * (x[[end]] - centre))
        while len(found) < MOST_NODES:
            rough = (np.abs(np.diff(z)) > LARGEST_JUMP) & ~self._both_firm(z)
            rough &= np.diff(x) > self._finest(axis)
            if not rough.any():
                break
            x, z = visit((x[:-1] + x[1:])[rough] / 2)
        self._paths[axis] = self._never_falling([found[value] for value in sorted(found)], axis)
        return self._paths[axis]

    def _never_falling(self, path: list[Node], axis: int) -> list[Node]:
        """Beyond the roots' charts, a deviate is at least that of the next node towards a root.

        Each draw re-estimates the other parameters where runs are few. The surrogate's errors
        then scatter the draws' scores, and the test would accept values for want of power.
        """
        points = np.array([node.point for node in path])
        if points.shape[1] == 1:
            return path
        reach = np.min([root.chart.window.distance(points) for root in self._roots], axis=0)
        offsets = points[:, [axis]] - [root.point[axis] for root in self._roots]
        offsets = offsets[np.arange(len(path)), np.abs(offsets).argmin(axis=1)]
        for i in np.argsort(np.abs(offsets)):
            inner = path[np.clip(i - int(np.sign(offsets[i])), 0, len(path) - 1)]
            if reach[i] > EDGE and abs(inner.deviate) > abs(path[i].deviate):
                path[i] = path[i]._replace(deviate=inner.deviate)
        return path

    def _last_value(self, axis: int, inner: float, outer: float) -> float:
        def holds(t: Array) -> Array:
            points = self._best_given([axis], inner + t.T * (outer - inner))
            return self._fit.space.allows_unit(points)[None]

        return float(inner + last_allowed(holds, 1, EDGE_BITS)[0] * (outer - inner))

    def _node(self, axis: int, value: float) -> Node:
        point = self._best_given([axis], np.array([[value]]))[0]
        if not self._fit.space.allows_unit(point[None])[0]:
            return Node(point, np.empty(0), np.nan)
        theta = np.tile(self._fit.space.from_unit(point), (self.n_draws, 1))
        data = simulate_replicates(self._fit, self._rerun, theta, np.random.default_rng(self._seed))
        target = replace(self._target, observed=np.vstack([self._target.observed, data]))
        points = fit_others(self._atlas, target, point, [axis])
        scores = signed_scores(self._atlas, target, points, axis)
        (pvalue,), (side,) = two_sided_pvalues(scores[:1], scores[1:])
        return Node(point, data, side * stats.norm.isf(pvalue / 2))

    def _best_given(self, index: list[int], values: Array) -> Array:
        """The observed data's estimates with `index` at `values`, from the nearest root."""
        centres = np.array([root.point for root in self._roots])
        nearest = cdist(values, centres[:, index]).argmin(axis=1)
        covariances = np.array([root.covariance for root in self._roots])[nearest]
        goals, held = centres[nearest], np.isin(np.arange(centres.shape[1]), index)
        goals[:, index] = values
        starts = along_ridge(covariances, centres[nearest], goals, held)
        return fit_others(self._atlas, self._target, starts, index)

    def _joint_pvalues(self, index: list[int], values: Array) -> Array:
        """The score statistic's rank among the draws of the nodes near each point.

        The surrogate errs otherwise there than at the point, so two more rows give the ranks with
        two of its errors added and taken away.
        """
        nodes = [node for axis in sorted(index) for node in self._path(axis)]
        nodes = [node for node in nodes if node.feasible]
        if (key := tuple(sorted(index))) not in self._joint_draws:
            self._joint_draws[key] = [self._score_jointly(node, index) for node in nodes]
        best, points = self._roots[0], self._best_given(index, values)
        profile = _profile_at(self._test, points, index)
        observed = np.array([profile.shifted(errors) for errors in (0, 2, -2)])
        ranks = [monte_carlo_pvalue(observed - TIE, draws) for draws in self._joint_draws[key]]
        metric = np.linalg.pinv(best.covariance[np.ix_(index, index)])
        places = np.array([node.point[index] for node in nodes])
        weights = (cdist(places, values, "mahalanobis", VI=metric) + TIE) ** -SHARPNESS
        pvalues = np.einsum("skm,sm->km", ranks, weights / weights.sum(axis=0))
        return pvalues * profile.feasible

    def _score_jointly(self, node: Node, index: list[int]) -> Array:
        target = replace(self._target, observed=node.data)
        points = fit_others(self._atlas, target, node.point, index)
        return _profile_at(replace(self._test, target=target), points, index).shifted()


def _profile_at(test: ScoreTest, points: Array, index: list[int]) -> Profile:
    held = np.tile(np.isin(np.arange(points.shape[1]), index), (len(points), 1))
    return test.search(points, held, np.arange(len(points)), most_steps=0)[1]
