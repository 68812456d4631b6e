"""The rounds of a fit: survey the simulations, decide whether to stop, plan the next batch."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base.checks import quoted
from ..._base.exceptions import warn
from ..._base.labels import as_numbers
from ..._base.linalg import independent_columns
from ..._base.typing import Array
from ...exceptions import InputWarning, SimulatorWarning, SkqleWarning
from ...simulation import (
    ParameterSpace,
    SimulationLog,
    Status,
    failure_warning,
    is_default,
    is_usable,
    opening_points,
    pair,
    usable_points,
)
from .._moments import Options, Runs, Standardiser
from .._roots import (
    PLAUSIBLE,
    Root,
    Target,
    excess,
    follow,
    noise_scale,
    relative_difference,
    survey,
)
from ._modes import Posterior
from ._prior import CubePrior
from ._sampling import SETTLED, next_points, phase

OPENING_SHARE = 0.1
SLOW_GROWTH, GROWTH = 0.12, 0.5  # of the runs in a round: while they steer the search, and after
# Simulation errors between which steering sets in. Below, the root stays well within its cloud.
STEERING = 0.5, 0.7
FEWEST_ROUNDS = 3
# With a prior, these shares of a batch follow it. The rest serves the estimate, which ignores it.
PRIOR_SHARE, POSTERIOR_SHARE = 0.5, 0.7

ONE_COLUMN = (
    "The rows of a single column are repeats of one statistic. If yours are different statistics, "
    "pass them as a Series or vector; from a file, use read_csv(..., index_col=0).squeeze()."
)
# Automatic statistics are many and nearly collinear. Their contrasts of least variance change
# fastest with the parameters, so they get less weight, and are modelled over a smaller region.
RIDGE = 0.0005
ZOOM = 1.6
ZOOM_START = 50  # runs per statistic; with fewer, the noise of a small region costs more
MOST_OPENING = 250  # runs per parameter; more would find the same roots
LAST_BATCH = 1.5  # a batch grows by this much rather than leave a small one behind
WEIGHT_UP, WEIGHT_DOWN, WEIGHT_RANGE = 0.05, 0.1, (0.1, 0.7)  # of the greedy rule's weight


def fewest_runs(q: int) -> int:
    """Enough for the slopes, and as many again for a first idea of the noise."""
    return 2 * q + 4


class Round(NamedTuple):
    """The state of the best root after a batch. `measures` holds what stopping rules test."""

    n_simulations: int
    phase: str
    point: Array
    covariance: Array
    distance: float
    n_roots: int
    measures: dict[str, float]


@dataclass
class Fit:
    """A fit in progress. `observed` is (repeats, p), in the order of `names`.

    Unless the observed statistics are `named`, they take the simulated ones' names and order.
    """

    space: ParameterSpace
    log: SimulationLog
    observed: Array
    names: list[str]
    named: bool
    options: Options
    automatic: Sequence[str] = ()  # names that the user did not choose
    prior: CubePrior | None = None
    order: Array = field(init=False)  # of the log's outputs, to match `names`
    roots: list[Root] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    row_warnings: list[str] = field(default_factory=list)  # of a regression
    unmatched: dict[str, float] | None = None  # left out by learned statistics, with residuals
    n_searched: int = 0  # the runs at the last search for new roots
    runs: Runs = field(init=False)
    standardiser: Standardiser = field(init=False)

    def match_outputs(self, names: list[str] | None, size: int) -> None:
        """Pair the simulated statistics with the observed ones."""
        what = "The simulated statistics' list"
        if self.observed.shape == (size, 1) and size > 1:
            raise ValueError(
                f"A simulation has {size} statistics, but observed has 1. {ONE_COLUMN}"
            )
        if names and self.named and (order := pair(names, self.names, what)):
            self.order = np.array(order)
            return
        if size != len(self.names):
            raise ValueError(
                f"A simulation has {size} statistics, but observed has {len(self.names)}. For raw "
                "data pass statistics=; for m independent repeats use the shape (m, p)."
            )
        self.order = np.arange(size)
        if names and (not self.named or is_default(self.names)):
            self.names = names
        if (numbers := as_numbers(self.names)) and numbers != sorted(numbers):
            warn(
                InputWarning(
                    f"The statistics {quoted(self.names)} are paired by position, in this order, "
                    "because only the observed or only the simulated ones have labels. If the "
                    "others are in rising order, use .sort_index(); or give both as dicts or "
                    "Series."
                )
            )

    def update(self, last_batch: int) -> None:
        """Find the roots from the simulations up to a batch, if there are enough of them."""
        theta, outputs = self.log.finished(last_batch)
        points = self.space.to_unit(theta)
        near = (np.abs(points - 0.5) < 1).all(axis=1)  # earlier bounds may have been far wider
        if near.sum() < fewest_runs(self.space.n_free):
            return
        if not self.space.allows_unit(points[near].clip(0, 1)).any():
            return
        points, outputs = points[near], outputs[near][:, self.order]
        self._check_design(points)
        self.standardiser = Standardiser.from_runs(points, outputs, self.names)
        self.standardiser.check_enough(self.space.free_names)
        self.runs = Runs(points, self.standardiser.apply(outputs))
        if search := len(points) >= 2 * self.n_searched or len(theta) >= self.options.budget:
            self.n_searched = len(points)
        target = self.target(self.observed)
        self.roots = survey(self.runs, target, self.roots, self.options, search)
        best = self.roots[0]
        state = phase(best), best.point, best.covariance, best.distance, len(self.roots)
        self.rounds.append(Round(len(theta), *state, self._measures(best)))

    def target(self, observed: Array) -> Target:
        weights, standardiser = self.options.weights, self.standardiser
        if isinstance(weights, np.ndarray):
            scaled = weights * np.outer(standardiser.scale, standardiser.scale)
            weights = scaled[np.ix_(standardiser.kept, standardiser.kept)]
            # Only their ratios matter, but the solver's tolerances expect weights of about V⁻¹.
            weights = weights / (np.diag(weights) @ noise_scale(self.runs) ** 2 / len(weights))
        mean = standardiser.apply(observed).mean(axis=0)[None]
        steps = self.space.steps if self.space.integer else None
        allows = None if self.space.constraint is None else self.space.allows_unit
        if self.automatic and self.unmatched is None:
            zoom = np.clip(np.sqrt(len(self.runs.points) / mean.size / ZOOM_START), 1, ZOOM)
            ridged = RIDGE if weights is None else weights
            return Target(mean, len(observed), ridged, zoom, steps, allows)
        return Target(mean, len(observed), weights, steps=steps, allows=allows)

    def efficient_root(self) -> Root:
        """The best root under the weights V⁻¹, which goodness of fit always needs.

        Far from the runs the error of Z would explain any data, so a root there does not count.
        """
        best = self.roots[0]
        if best.target.weights is None:
            return best
        target = best.target.efficient()
        found = follow(self.runs, target, best.point, best.metric, self.options, [])
        return found if found and found.is_supported else replace(best, target=target)

    def stopping_rule(self) -> str | None:
        """The first rule that has held for `patience` rounds in a row."""
        recent = self.rounds[FEWEST_ROUNDS - 1 :][-self.options.patience :]
        if len(recent) < self.options.patience or not self.roots[0].solved:
            return None
        if recent[-1].measures["tol"] > max(self.options.tol, SETTLED):
            return None  # the score and deviance are zero at any root, however poorly it is known
        for rule, limit in {"tol": self.options.tol, **self.options.stop_when}.items():
            if all(past.measures[rule] < limit for past in recent):
                return rule
        return None

    def plan(self, n_left: int) -> Array | None:
        """The next batch; None if a stopping rule holds."""
        if self.stopping_rule():
            return None
        q, n_done = self.space.n_free, self.log.count(Status.DONE)
        if self.roots:
            doubt = self.roots[0].simulation_error * (self.runs.plenty < 1)
            size = max(int(np.interp(doubt, STEERING, [GROWTH, SLOW_GROWTH]) * n_done), q // 4 + 2)
        else:
            size = max(min(int(OPENING_SHARE * n_left), MOST_OPENING * q), fewest_runs(q))
        if not n_done and LAST_BATCH * size <= n_left < LAST_BATCH * self.options.batch_size:
            warn(
                InputWarning(
                    f"With batch_size={self.options.batch_size}, all {n_left} runs are made in one "
                    "round, spread over the bounds, and none is steered to the estimate. Lower "
                    f"batch_size to {max(n_left // FEWEST_ROUNDS, 1)} or less, or raise "
                    "max_simulations."
                )
            )
        size = max(size, self.options.batch_size)
        return self.suggest(n_left if n_left < LAST_BATCH * size else size)

    def suggest(self, n: int) -> Array:
        rng = self.log.generator(1)
        if self.prior is None:
            return self._for_estimate(n, rng)
        steered = self.prior.draws[:0]
        if not self.roots:
            steered = rng.permutation(self.prior.draws)[: int(PRIOR_SHARE * n)]
        elif (posterior := Posterior(self.runs, self.roots, self.prior, rng)).modes:
            steered = posterior.next_points(int(POSTERIOR_SHARE * n))
        steered = steered[is_usable(self.space, self.log, steered)]
        return np.vstack([self._for_estimate(n - len(steered), rng), steered])

    def failure_warnings(self) -> list[SimulatorWarning]:
        """Only the runs in the estimate's window shape it, so only those can bias it."""
        window = self.roots[0].chart.window
        return failure_warning(self.space, self.log, lambda points: window.distance(points) <= 1)

    def prior_warnings(self) -> list[SkqleWarning]:
        plausible = [root for root in self.roots if excess(root, self.roots[0]) < PLAUSIBLE]
        return self.prior.warnings(plausible) if self.prior else []

    def _for_estimate(self, n: int, rng: np.random.Generator) -> Array:
        """Around the roots; what cannot be placed there fills the box."""
        space, log, weight = self.space, self.log, self._adapted_weight()
        usable, points = partial(is_usable, space, log), np.empty((0, space.n_free))

        def around_roots(size: int) -> Array:
            return next_points(size, self.runs, self.roots, self.options, weight, usable, rng)

        def filling(size: int) -> Array:
            return opening_points(size, space.n_free, rng)

        for draw in [around_roots, filling] if self.roots else [filling]:
            if len(points) < n:
                points = np.vstack([points, usable_points(n - len(points), draw, space, log)])
        return points

    def _adapted_weight(self) -> float:
        """Raised after each round in which both measures of error fell, lowered after others."""
        weight = 0.5
        for before, after in pairwise(past.measures for past in self.rounds):
            improved = all(after[key] < before[key] for key in ("tol", "score_error"))
            weight = float(
                np.clip(weight + (WEIGHT_UP if improved else -WEIGHT_DOWN), *WEIGHT_RANGE)
            )
        return weight

    def _measures(self, best: Root) -> dict[str, float]:
        stretch = self.space.stretch(best.point)
        measures = {
            "tol": best.simulation_error,
            "score_error": np.max(np.diag(best.score.score_error[0]) / stretch**2),
            "score": np.max(np.abs(best.score.score[0]) / stretch),
            "deviance": best.score.deviance[0],
        }
        if "bootstrap" in self.options.stop_when:
            rng = np.random.default_rng([self.log.entropy, len(self.rounds)])
            measures["bootstrap"] = relative_difference(best, rng)
        return measures

    def _check_design(self, points: Array) -> None:
        varied = independent_columns(np.column_stack([np.ones(len(points)), points]))[1:]
        if not varied.all():
            raise ValueError(
                f"{quoted(np.array(self.space.free_names)[~varied])} does not vary on its own in "
                "the simulations. Run the points from suggest(n), or fix it with low == high."
            )
