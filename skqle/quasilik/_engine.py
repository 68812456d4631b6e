"""The estimator behind the regressor: it learns the statistics, and checks the rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.exceptions import warn
from ..exceptions import SkqleWarning
from ..simulation import Job, Rerun, SimulationLog, Status, skips_failures
from ..summaries import Joined, Regression
from ._arguments import check_problem_size, read_options
from ._automatic import claim
from ._estimator import QuasiLikelihoodEstimator
from ._inference import Observed, QuasiLikelihoodResults
from ._learning import Rows, Stages, Tied, learning_budget
from ._rounds import CubePrior, Fit, fewest_runs
from ._row_check import FEWEST_DRAWS, row_warnings

CHECK_SHARE, MOST_DRAWS = 0.05, 39  # of the budget, and runs, that are kept back for the check


class Engine(QuasiLikelihoodEstimator):
    """`statistics` is a list, in which a `Regression` stands for the automatic ones."""

    _stages: Stages | None = None

    @property
    def simulations_(self) -> pd.DataFrame:
        return super().simulations_ if self._stages is None else self._stages.view().to_frame()

    def fit_rows(self, rows: Rows) -> None:
        self._rows, y = rows, rows.responses.decode(rows.y)
        automatic = [part for part in self.statistics if isinstance(part, Regression)]
        if self._common or not (automatic and self._fit_in_stages(automatic[0], y)):
            self.fit(y)

    def _start(self, log: SimulationLog) -> None:
        super()._start(log)
        self._stages = None
        if not log.count(Status.DONE) and (note := log.notes.get("summaries")):
            log.note("summaries", {"learning": 0} | note)

    def _fit_in_stages(self, automatic: Regression, y: Any) -> bool:
        """False if the statistics are not to be learned. Earlier runs, if any, decide that."""
        space, rows, options = self._space(), self._rows, read_options(self.get_params(False), [])
        check_problem_size(space.n_free, 1, options.budget)
        prior = None if self.prior is None else CubePrior.read(self.prior, space)
        size = learning_budget(options.budget, options.tol, space.n_free, rows.y.size)
        if not size and self.store is None and not self.warm_start:
            return False
        skips_failures(self.on_error)
        with self._open_log(space, None) as log:
            if log.count(Status.DONE):
                size = (note := log.notes.get("summaries", {})).get("learning", 0)
                automatic.mean_only = "learning" not in note and _has_only_means(log.names, rows)
            if not size:
                return False
            tie = Tied(rows)._fit(y, 0, 0)
            claim(log, Joined([tie]), np.empty((1, 0)), (0, 0), self.store)
            log.note("summaries", log.notes["summaries"] | {"learning": size})
            n_checks = _n_checks(options.budget, space.n_free)
            options = replace(options, budget=options.budget - n_checks)
            blank = Fit(space, log, np.empty((1, 0)), [], True, options, (), prior)
            stages = Stages(blank, rows, size, partial(_in_place_of, automatic, self.statistics))
            self._start(log)
            self._stages = stages
            rerun, warnings = self._run(stages, Job(self.simulator, rows.responses.raw), {})
            fit, self._statistics = stages.finish(), stages.statistics
            assert rerun is not None
            job = Job(rerun.runner.job.simulator, stages.statistics)
            rerun = Rerun(replace(rerun.runner, job=job, log=fit.log))
            self._check_rows(fit, rerun, log, n_checks)
        self._conclude(fit, rerun, Observed(y, stages.statistics), warnings)
        assert isinstance(self.results_, QuasiLikelihoodResults)
        self.results_.n_simulations = log.count(Status.DONE) + log.count(Status.FAILED)
        warn(*self.results_._warnings)
        return True

    def _simulate(self, fit: Fit) -> tuple[Rerun | None, list[SkqleWarning]]:
        n = _n_checks(fit.options.budget, fit.space.n_free)
        fit.options = replace(fit.options, budget=fit.options.budget - n)
        rerun, warnings = super()._simulate(fit)
        if rerun is not None:
            self._check_rows(fit, rerun, fit.log, n)
        return rerun, warnings

    def _check_rows(self, fit: Fit, rerun: Rerun, log: SimulationLog, n: int) -> None:
        """Noted in the log, so that opening a finished store costs no simulations."""
        if not (n and fit.roots):
            return
        rows, theta = self._rows, fit.space.from_unit(fit.roots[0].point)
        if log.notes.get("rows", {}).get("estimate") != theta.tolist():
            simulated = rerun.data(np.tile(theta, (n, 1)), log.generator(2))[1]
            columns = rows.responses.columns(
                np.array([rows.y, *map(rows.responses.encode, simulated)])
            )
            found = [
                w for y, *others in columns.values() for w in row_warnings(rows.table, y, others)
            ]
            log.note("rows", {"estimate": theta.tolist(), "warnings": found[:1]})
        fit.row_warnings = log.notes["rows"]["warnings"]


def _n_checks(budget: int, q: int) -> int:
    n = min(max(int(CHECK_SHARE * budget), FEWEST_DRAWS), MOST_DRAWS, budget - fewest_runs(q))
    return n if n >= FEWEST_DRAWS else 0


def _in_place_of(old: Any, parts: list[Any], new: Callable[[Any], Any] | Regression) -> Joined:
    return Joined([new if part is old else part for part in parts])


def _has_only_means(names: list[str] | None, rows: Rows) -> bool:
    """Version 0.2 kept only the mean's statistics for counts that a Poisson model cannot match."""
    automatic = ("mean", "spread", "typical value", "share of", "variance by", "groups:")
    kinds = {kind for name in names or [] for kind in automatic if name.startswith(kind)}
    return kinds == {"mean"} and bool((rows.y % 1 == 0).all() and rows.y.var() > rows.y.mean() > 0)
