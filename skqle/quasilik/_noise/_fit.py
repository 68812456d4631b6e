"""The rounds of a fit with stated noise: search, start again elsewhere, and check the intervals."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ..._base.exceptions import StoreError
from ..._base.labels import positions
from ..._base.typing import Array
from ...inference import axis_sets
from ...simulation import (
    Caller,
    ParameterSpace,
    SimulationLog,
    Status,
    normal_in_cube,
    opening_points,
    usable_points,
)
from .._moments import SPREAD, Options
from .._roots import HOPELESS, floored
from .._rounds import CubePrior
from ._descent import next_runs, probes
from ._errors import Errors
from ._estimate import AT_RUN, Estimate
from ._posterior import population
from ._residuals import streaks
from ._runs import Runs
from ._surface import TOLERATED, final_sites

LEVEL = 0.05  # of the intervals whose ends are checked
MOST_OPTIMA, MOST_CHECKS = 5, 10  # in the results, and rounds of checks of one estimate
NEAR_END = 0.15  # of the way to an end, and twice that in the residuals; such a run checks it
PROMISING = 0.25  # share of the runs that fill the box from which a search may start
# Runs for each parameter that must find nothing new: after a fit that looks right, and another.
QUIET_RUNS = 20, 100
RESERVED, MOST_RESERVED = 6, 0.2  # for the checks: runs for each parameter, and share of the budget
LEAST_SHARE = 1e-3  # of an upper bound; so far down is sought where the lower one is zero
SLACK = 0.03  # of the deviance; while a fit explains nothing, smaller gains can wait
AVERAGING = 2 / 3  # of the budget, for the checks of a random model whose fit looks right
KEPT = 0.5  # chance for a parameter to keep its best value, in a run that varies the best fit
FILLING_GROWTH = 0.1  # of the runs made or left, whichever are fewer, in a round that fills the box
GROWTH = 0.3  # of the runs in a round, where the model's own scatter has to be averaged out


class Round(NamedTuple):
    n_simulations: int
    phase: str
    point: Array
    deviance: float
    n_optima: int


@dataclass
class NoiseFit:
    """A fit in progress. The next runs follow from those so far, in whatever way they were made.

    `model` is None if the runs are made elsewhere.
    """

    space: ParameterSpace
    log: SimulationLog
    errors: Errors
    options: Options
    prior: CubePrior | None
    model: Caller | None
    rounds: list[Round] = field(default_factory=list)
    settled: list[int] = field(default_factory=list)  # leaders, in the order they became so
    is_checked: bool = False  # whether the estimate and its intervals need no more runs
    is_searched: bool = False  # whether to expect no further optimum

    def __post_init__(self) -> None:
        self.runs = Runs(self.space, self.errors)
        self._seen = np.zeros(0, dtype=bool)  # rows of the log
        self._wanted, self._phase = np.empty((0, self.space.n_free)), "global"
        self._filling: list[float] = []  # the deviances of the runs that fill the box
        self._found, self._last_found = [np.inf], 0  # the optima's deviances, and the last's row
        self._checks, self._n_checking, self._checked = 0, 0, np.inf
        self._paused: list[int] = []  # settled, but only within `SLACK`
        self._estimate: tuple[int, Estimate] | None = None

    @property
    def has_started(self) -> bool:
        return len(self.runs.sites) > self.space.n_free + 1 and bool(self.runs.is_leader.any())

    @property
    def estimate(self) -> Estimate:
        if self._estimate is None or self._estimate[0] != len(self.runs):
            best, *others = self.runs.leaders.tolist()
            limit = self.runs.deviance[best] + HOPELESS
            rivals = [
                row for row in others if row in self.settled and self.runs.deviance[row] < limit
            ]
            self._estimate = len(self.runs), Estimate.of(self.runs, [best, *rivals][:MOST_OPTIMA])
        return self._estimate[1]

    def adopt(self, external: tuple[Array, Array, list[str]] | None, store: Any) -> None:
        """Add runs that were made elsewhere, and check that all have the values of the data."""
        log, names, n = self.log, self.errors.layout.names, len(self.errors.layout.values)
        if log.n_outputs and (
            log.n_outputs != n or (names and log.names and {*names} != {*log.names})
        ):
            fault = f"has other outputs than the {n} values of the data"
            if store is not None:
                raise StoreError(f"The store {store} {fault}. Use another path.")
            raise ValueError(f"The earlier fit {fault}. Set warm_start=False to start afresh.")
        if external is not None:
            theta, outputs, given = external
            if outputs.shape[1] != n:
                raise ValueError(
                    f"simulations has {outputs.shape[1]} columns beside the parameters, but the "
                    f"data have {n} values. Give a column for each, row by row and part by part."
                )
            log.add_finished(theta, outputs, given if names else log.names or given)

    def update(self, last_batch: int) -> None:
        """Take in the runs up to a batch, and work out which are wanted next."""
        log, runs, names = self.log, self.runs, self.errors.layout.names
        self._seen = np.pad(self._seen, (0, len(log) - len(self._seen)))
        new = np.flatnonzero(
            ~self._seen & (log.status != Status.PLANNED) & (log.batch <= last_batch)
        )
        self._seen[new], n_before = True, len(runs)
        order = positions(log.names, names, "The runs") if log.names and names else slice(None)
        for row, point in zip(new, self.space.to_unit(log.theta[new])):
            if log.status[row] == Status.FAILED:
                runs.failed = np.vstack([runs.failed, point])
            elif np.abs(point - 0.5).max() < 1:  # earlier bounds may have been far wider
                runs.add(point, log.outputs[row][order])
        self._filling += runs.deviance[n_before:].tolist() * (self._phase == "global")
        self._n_checking += len(new) * (self._phase == "check")
        if self.has_started:
            best = runs.leaders[0]
            state = runs.points[best], runs.deviance[best], int(runs.is_leader[self.settled].sum())
            self.rounds.append(Round(int(self._seen.sum()), self._phase, *state))
            self._phase, self._wanted = self._advise(last_batch)

    def plan(self, n_left: int) -> Array | None:
        """The next batch; None once more runs would change nothing."""
        q = self.space.n_free
        if self.is_checked and self.is_searched:
            return None
        # Each round that fills the box learns anew where runs fail, so these rounds grow.
        n_filling = max(q + 1, int(FILLING_GROWTH * min(len(self.log), n_left)))
        size = len(self._wanted) or (n_filling if self.has_started else 2 * q + 2)
        points = self.suggest(min(max(size, self.options.batch_size), n_left))
        may_be_random = self.model is not None and not self.model.ignores_seed
        if may_be_random and not self.has_started and len(points) < n_left:
            return np.vstack([points, points[:1]])
        return points

    def suggest(self, n: int) -> Array:
        """What the search wants, and points that fill the box for the rest."""
        space, rng = self.space, self.log.generator(1)

        def filling(size: int) -> Array:
            points = opening_points(size, space.n_free, rng)
            if self.prior is not None:
                points[::2] = rng.choice(self.prior.draws, len(points[::2]))
            else:
                points[::2] = _by_magnitude(space, points[::2])
            if not len(self.log):  # careful bounds have the answer near their middle
                points[0] = 0.5
            elif self._is_partly_right():
                # A fit with one peak or period misplaced has the other parameters about right.
                is_kept = rng.random(points.shape) < KEPT
                is_kept[::3] = is_kept[is_kept.all(axis=1)] = False
                points = np.where(is_kept, self.runs.points[self.runs.leaders[0]], points)
            return points

        wanted = self._wanted[:n]
        if self.model is None and 0 < len(wanted) < n and not self._checks:
            wanted = max(wanted, next_runs(self.runs, self.runs.leaders[0], n), key=len)
        if len(wanted) == n:
            return wanted
        return np.vstack([wanted, usable_points(n - len(wanted), filling, space, self.log)])

    def ends_agree(self) -> bool:
        """Whether the ends of the intervals are checked, or lie where the surface is sure."""
        if self.runs.is_random or (self.is_checked and self._checks <= MOST_CHECKS):
            return True
        if not self.is_checked and self._is_hopeless():
            return False
        errors = self.estimate.surface.deviance_error(self._unchecked_ends(self.estimate))
        return bool(errors.max(initial=0) < 1)

    def _advise(self, batch: int) -> tuple[str, Array]:
        """The best leader comes first, then other searches, and last the checks.

        The checks come early if the budget is nearly spent, or the runs are made by hand.
        """
        runs, q = self.runs, self.space.n_free
        n = max(self.options.batch_size, 1 + q // 10)  # a chart of many parameters takes time
        best, *others = runs.leaders.tolist()
        # With scatter, a check is often the best run by luck alone.
        if runs.deviance[best] < self._checked - (HOPELESS if runs.is_random else 1):
            self._checks, self.is_checked = 0, False
        wanted = self._descend([best][: not self._checks], n)
        self.is_searched |= not len(wanted) and self._is_quiet()
        if (is_due := self._is_ending()) and best in self._paused:
            self._paused.remove(best)
            self.settled.remove(best)
            wanted = self._descend([best], n)
        is_due = is_due and not self.is_checked and not len(wanted)
        if is_due and (self.is_searched or not self._is_hopeless()):
            wanted = self._check(np.random.default_rng([self.log.entropy, batch]))
            if len(wanted) and self.model is not None:
                return "check", wanted
        if not self.is_searched:
            limit = np.quantile(self._filling, PROMISING, method="lower")
            promising = [row for row in others if runs.deviance[row] <= limit]
            wanted = np.vstack([wanted, self._descend(promising, n - len(wanted))])
        return "local" if len(wanted) else "global", wanted

    def _is_ending(self) -> bool:
        """Whether it is time to finish the best fit so far, and to check it."""
        budget = self.options.budget
        reserved = min(RESERVED * self.space.n_free, MOST_RESERVED * budget)
        if self.runs.is_random and not self._looks_wrong():
            reserved = AVERAGING * budget
        return self.is_searched or self.model is None or budget - self._seen.sum() <= reserved

    def _is_partly_right(self) -> bool:
        runs = self.runs
        return (
            self.has_started and self._looks_wrong() and not runs.explains_nothing(runs.leaders[0])
        )

    def _is_hopeless(self) -> bool:
        """A wrong fit with idle parameters. Its intervals are slow to trace, and of no use."""
        return self._looks_wrong() and bool(self.estimate.unresolved.any())

    def _looks_wrong(self) -> bool:
        """Whether the best run explains nothing, or leaves streaks or twice the stated errors."""
        if self.runs.explains_nothing(self.runs.leaders[0]):
            return True
        errors = self.errors.at_best(mean := self.runs.mean_output(self.runs.leaders[0]))[0]
        return bool(streaks(errors, mean) or np.mean(errors.residuals(mean) ** 2) > 4)

    def _is_quiet(self) -> bool:
        """Whether no optimum has been found for more runs than the last one took."""
        n_quiet = len(self.runs) + len(self.runs.failed) - 2 * self._last_found
        return n_quiet >= QUIET_RUNS[self._looks_wrong()] * (self.space.n_free + 1)

    def _descend(self, leaders: list[int], n: int) -> Array:
        """Up to n runs for the first of these leaders that are not settled."""
        runs, wanted = self.runs, np.empty((0, self.space.n_free))
        for row in leaders:
            if len(wanted) < n and row not in self.settled:
                can_wait = runs.explains_nothing(row) and not self._is_ending()
                points = next_runs(runs, row, n - len(wanted), SLACK * can_wait)
                wanted = np.vstack([wanted, points])
                if len(points) or not runs.is_leader[row]:
                    continue
                self.settled.append(row)
                if can_wait:
                    self._paused.append(row)
                    continue
                # Leaders on one ridge or plateau are one optimum. Scatter makes them look unlike.
                gaps = np.abs(np.subtract(self._found, runs.deviance[row]))
                is_new = (
                    runs.deviance[row] < min(self._found) - HOPELESS
                    if runs.is_random
                    else gaps.min() > 1
                )
                if is_new:
                    self._found.append(runs.deviance[row])
                    self._last_found = max(self._last_found, row)
        return wanted

    def _check(self, rng: np.random.Generator) -> Array:
        """Runs at the estimate, at its intervals' ends, and where its errors need them."""
        runs, estimate, q = self.runs, self.estimate, self.space.n_free
        self._checks, self._checked = self._checks + 1, runs.deviance[runs.leaders[0]]
        chart, wanted = estimate.surface.charts[0], [np.empty((0, q))]
        if estimate.simulation_error > self.options.tol and runs.is_random:
            return self._cloud(estimate, rng)
        if self._checks <= MOST_CHECKS or runs.is_random:
            if estimate.gain > AT_RUN and not chart.noise:
                wanted.append(estimate.optima[:1])
            if estimate.simulation_error > max(self.options.tol, 1e-3):
                wanted.append(
                    probes(runs, chart, np.linalg.inv(floored(estimate.information, 1)), q)
                )
            if not runs.is_random:
                wanted += [self._unchecked_ends(estimate), self._for_posterior(estimate, rng)]
        points = np.unique(self.space.snap(np.vstack(wanted)), axis=0)
        points = points[runs.is_new(points) & self.space.allows_unit(points)]
        self.is_checked = not len(points)
        return points

    def _unchecked_ends(self, estimate: Estimate) -> Array:
        axes, surface = np.arange(self.space.n_free), estimate.surface
        sets = axis_sets(estimate, self.space, axes, stats.t.isf(LEVEL / 2, estimate.df))
        axis = np.repeat(axes, [2 * len(pieces) for pieces in sets])
        ends, held = np.concatenate([np.ravel(pieces) for pieces in sets]), axis[:, None] == axes
        points = estimate.profile(held * ends[:, None], held)[0]
        way = np.abs(ends - estimate.optima[:, axis]).min(axis=0)
        is_near = np.abs(surface.sites.points[:, axis] - ends) <= NEAR_END * way
        is_near &= cdist(surface.mean(surface.sites.points), surface.mean(points)) < 2 * NEAR_END
        return np.asarray(points[~is_near.any(axis=0)])

    def _for_posterior(self, estimate: Estimate, rng: np.random.Generator) -> Array:
        """With a prior: those of a few draws at which the surface is in doubt."""
        if self.prior is None:
            return estimate.optima[:0]
        points = population(estimate, self.prior, 500, rng, SPREAD).points[: 2 * self.space.n_free]
        return points[estimate.surface.deviance_error(points) > 4 * TOLERATED]

    def _cloud(self, estimate: Estimate, rng: np.random.Generator) -> Array:
        """Draws out to where the intervals end, or repeats once a chart has enough sites."""
        q = self.space.n_free
        n = max(int(GROWTH * self._n_checking), 2 * q + 2)
        metric = np.linalg.cholesky(floored(np.linalg.inv(estimate.covariance), 8))
        sites = estimate.surface.charts[0].sites.points
        inside = (np.abs(sites - 0.5) <= 0.5).all(axis=1) & self.space.allows_unit(sites)
        lengths = np.linalg.norm((sites - estimate.point) @ metric, axis=1) / np.sqrt(q)
        near = sites[inside & (lengths > SPREAD / 2) & (lengths < 4 * SPREAD)]
        if len(near) >= final_sites(self.runs) / 3:
            return np.resize(rng.permutation(near), (n, q))
        spread = 1.5 * SPREAD * np.linalg.inv(metric).T
        draw = partial(normal_in_cube, centre=estimate.point, root=spread, rng=rng)
        return usable_points(n, draw, self.space, self.log)


def _by_magnitude(space: ParameterSpace, points: Array) -> Array:
    """Positive parameters evenly in their logarithms, as careless bounds are far too high."""
    low, high = space.free_bounds.T
    is_positive = (low >= 0) & ~space.log[space.free]
    ratio = np.where(is_positive, np.maximum(low, LEAST_SHARE * high), 0.5) / np.where(
        is_positive, high, 1
    )
    return np.where(is_positive, (ratio ** (1 - points) - ratio) / (1 - ratio), points)
