"""The stages of a fit that learns its statistics. Its log holds the raw responses."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._base.linalg import blocks
from ..._base.points import reflected
from ..._base.typing import Array
from ...simulation import SimulationLog, Status, normal_in_cube, opening_points, usable_points
from ...summaries import Joined, Regression
from .._rounds import Fit
from ._data import Rows
from ._learned import Learned

# Shares of the learning budget: to fill the box, to match the rows (in each of a few rounds), for a
# fit with general statistics, and for each cloud to learn from. The rest goes to the final fit.
OPENING, MATCHING, N_MATCHING, ROUGH, CLOUDS = 0.08, 0.02, 5, 0.13, (0.06, 0.08, 0.34)
FEWEST, PER_PARAMETER = 1000, 150  # runs; with fewer, general statistics do better
AMPLE, AMPLE_PER_PARAMETER = 5000, 600  # runs, beyond which more learn little
MOST_KEPT = 2.5e7  # raw values in all the runs: 200 MB
N_ELITE = 15  # runs, by each measure of the match
CLOUD_SPREAD, WIDEST = 1.3, 0.2  # in standard errors, and in boxes
BETTER_CURVE = 0.7  # share of the residual variance that the runs' own curve must leave at most


def learning_budget(budget: int, tol: float, q: int, n_values: int) -> int:
    """The runs that the stages share out, or 0 if they are too few or too large to keep."""
    fewest, ample = max(FEWEST, PER_PARAMETER * q), max(AMPLE, AMPLE_PER_PARAMETER * q)
    if budget < fewest or budget * n_values > MOST_KEPT:
        return 0
    return min(budget, max(fewest, int(ample * min(0.05 / max(tol, 1e-9), 1) ** 2)))


class Stages:
    """Plans and takes in batches as a `Fit` does. `fit` is that on the latest `statistics`.

    `blank` is a fit on the raw log that has not started, and `joined(part)` adds the user's own
    statistics. Each stage follows from the runs before it, so a log is resumed by replaying it.
    """

    def __init__(self, blank: Fit, rows: Rows, size: int, joined: Callable[[Any], Joined]) -> None:
        self.space, self.log, self.options = blank.space, blank.log, blank.options
        self._blank, self._rows, self._joined = blank, rows, joined
        shares = np.cumsum([OPENING, *[MATCHING] * N_MATCHING, ROUGH, *CLOUDS])
        self._ends, self._stage, self._start = (size * shares).astype(int).tolist(), 0, 0
        self._general = self._fitted(rows)
        self._withheld = np.empty(0, dtype=int)
        self._use(self._general)

    def update(self, last_batch: int) -> None:
        log, rough = self.log, N_MATCHING + 1
        self._seen = n = int(np.sum(log.batch <= last_batch))
        is_due = self._stage < len(self._ends) and n >= self._ends[self._stage]
        if self._stage == rough or (self._stage == len(self._ends)):
            self._refit()
        if is_due and self._stage == N_MATCHING:
            self._use(self._for_search())
            self._refit()
        if is_due and self._stage == rough and self.fit.roots:
            self._cloud = self.fit.roots[0].point, self.fit.roots[0].covariance
        elif is_due and self._stage >= rough:
            is_due = self._stage > rough and self._learn(self._finished(self._start))
        if is_due:
            self._stage, self._start = self._stage + 1, n

    def finish(self) -> Fit:
        """The latest fit on all the runs it may use, even if the budget ended a stage early."""
        if self._stage < len(self._ends):
            self._refit()
        return self.fit

    def plan(self, n_left: int) -> Array | None:
        if self._stage == len(self._ends):
            return self.fit.plan(n_left)
        space, rng = self.space, self.log.generator(1)
        n = min(max(self._ends[self._stage] - len(self.log), self.options.batch_size, 20), n_left)
        if self._stage == N_MATCHING + 1:
            return self.fit.suggest(min(n, max(len(self.log) // 3, self.options.batch_size)))
        draw = partial(opening_points, n_inputs=space.n_free, rng=rng)
        if self._stage > N_MATCHING + 1:
            centre, covariance = self._cloud
            covariance = np.linalg.inv(
                np.linalg.inv(covariance) / CLOUD_SPREAD**2 + np.eye(len(centre)) / WIDEST**2
            )
            draw = partial(
                normal_in_cube, centre=centre, root=np.linalg.cholesky(covariance), rng=rng
            )
        elif self._stage and len(elite := self._elite()) > 3:
            draw = partial(_offspring, parents=space.to_unit(self.log.theta[elite]), rng=rng)
        return usable_points(n, draw, space, self.log)

    def view(self) -> SimulationLog:
        """The log with statistics for outputs. Runs of later batches count as not yet made."""
        view, new = copy(self.log), np.setdiff1d(self._finished(), list(self._values))
        for part in blocks(len(new), 30 * self._rows.y.size):
            self._values |= dict(
                zip(new[part].tolist(), self._statistics_of(self._tables(new[part])))
            )
        view.store, view.names, view.status = None, self.fit.names, self.log.status.copy()
        view.status[self._seen :] = Status.PLANNED
        view.outputs = np.full((len(view), len(view.names)), np.nan)
        view.outputs[list(self._values)] = list(self._values.values()) or np.nan
        return view

    def _refit(self) -> None:
        self.fit.log = self.view()
        self.fit.log.status[self._withheld] = Status.PLANNED  # they chose the statistics
        self.fit.update(self.log.n_batches)

    def _use(self, automatic: Regression | Learned) -> None:
        self._automatic, self.statistics = automatic, self._joined(automatic)
        observed = self.statistics(self._rows.responses.decode(self._rows.y))
        own = automatic.names if isinstance(automatic, Learned) else automatic._index.tolist()
        self.fit = replace(
            self._blank,
            observed=np.array([list(observed.values())]),
            names=list(observed),
            automatic=own,
            roots=[],
            rounds=[],
        )
        self.fit.order, self._values = np.arange(len(observed)), dict[int, Array]()
        if isinstance(automatic, Learned):
            self.fit.unmatched = automatic.unmatched
            if len(self.statistics.parts) == 1:
                self.fit.options = replace(self.options, weights=automatic.weights)

    def _statistics_of(self, tables: Array) -> Array:
        if isinstance(self._automatic, Learned) and len(self.statistics.parts) == 1:
            return self._automatic.values(tables)
        return np.array(
            [list(self.statistics(self._rows.responses.decode(t)).values()) for t in tables]
        )

    def _learn(self, rows: Array) -> bool:
        """From a cloud, if enough of its runs have finished. The last one gives the statistics."""
        if len(rows) < 5 * self.space.n_free + 30:
            return False
        learned = Learned(
            self._rows, self._general, self.space.to_unit(self.log.theta[rows]), self._tables(rows)
        )
        self._cloud = learned.estimate, learned.covariance
        if self._stage == len(self._ends) - 1:
            self._withheld = rows
            self._use(learned)
            self._refit()
        return True

    def _for_search(self) -> Regression:
        """General statistics, which follow the best runs' curves if those fit far better."""
        rows, elite = self._rows, self._elite()
        if len(elite) < N_ELITE or not rows.is_plain:
            return self._general
        y, curves = self._ranks(rows.y[None])[0], self._ranks(self._tables(elite))
        mean = curves[:N_ELITE].mean(axis=0)
        left = [
            np.linalg.lstsq(np.c_[np.ones(len(y)), x], y)[1].sum()
            for x in (mean, self._ranks(self._general.fitted()[None, :, None])[0])
        ]
        if not left[0] < BETTER_CURVE * left[1]:
            return self._general
        changes = np.linalg.svd(curves - mean, full_matrices=False)[2][
            : min(self.space.n_free, len(y) // 6)
        ]
        table = pd.DataFrame(np.vstack([mean, changes]).T).add_prefix("curve ")
        return self._fitted(rows._replace(table=table))

    def _fitted(self, rows: Rows) -> Regression:
        q = self.space.n_free
        return rows.general(q)._fit(rows.responses.decode(rows.y), q + 3, 3 * q + 6)

    def _elite(self) -> Array:
        """The runs whose rows lie nearest the observed ones, and those that correlate best."""
        rows, y = self._finished(), self._ranks(self._rows.y[None])[0]
        ranks = self._ranks(self._tables(rows))
        distances, centred = (
            np.mean((ranks - y) ** 2, axis=1),
            ranks - ranks.mean(axis=1, keepdims=True),
        )
        correlations = centred @ (y - y.mean()) / (np.linalg.norm(centred, axis=1) + 1e-9)
        return np.asarray(
            rows[np.r_[np.argsort(distances)[:N_ELITE], np.argsort(-correlations)[:N_ELITE]]]
        )

    def _ranks(self, tables: Array) -> Array:
        """Each value's place among the observed ones of its column, which no explosion upsets."""
        parts = []
        for j, y in enumerate(self._rows.y.T):
            values, first = np.unique(y, return_index=True)
            parts.append(np.interp(tables[..., j], values, stats.rankdata(y)[first] / len(y)))
        return np.hstack(parts)

    def _finished(self, start: int = 0) -> Array:
        return start + np.flatnonzero(self.log.status[start : self._seen] == Status.DONE)

    def _tables(self, rows: Array) -> Array:
        return self.log.outputs[rows].reshape(-1, *self._rows.y.shape)


def _offspring(n: int, parents: Array, rng: np.random.Generator) -> Array:
    """Differential evolution: a parent, plus a share of the difference between two others."""
    first, second, third = rng.choice(parents, (3, n))
    moves = np.exp(rng.uniform(-3, 0, (n, 1))) * (
        second - third + 0.02 * rng.standard_normal(first.shape)
    )
    return reflected(first + moves)
