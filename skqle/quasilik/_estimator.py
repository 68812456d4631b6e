"""The scikit-learn front of quasi-likelihood estimation."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._base.checks import check_count, check_draws, quoted
from .._base.exceptions import StoreError, keeps_warnings, warn
from .._base.input import private_copy
from .._base.typing import Array, Seed
from ..exceptions import ConvergenceWarning, InputWarning, SkqleWarning
from ..simulation import (
    Job,
    ParameterSpace,
    Provenance,
    Rerun,
    Runner,
    SimulatingMixin,
    SimulationLog,
    SimulatorLike,
    Status,
    as_caller,
    default_names,
    open_log,
    opening_frame,
    relabel,
    run_batches,
    size_warnings,
    sizes_of,
    skips_failures,
)
from ..summaries import Joined, has_parts
from ._arguments import (
    check_defaults,
    check_problem_size,
    in_order,
    read_observed,
    read_options,
    read_simulations,
)
from ._automatic import (
    Common,
    allowance,
    choose_statistics,
    claim,
    earlier_allowance,
    held_names,
    is_in_parts,
    settle_lengths,
)
from ._inference import Observed, QuasiLikelihoodResults
from ._learning import Stages
from ._moments import Options
from ._noise import NoiseFit, NoiseResults, read_stated
from ._roots import Score
from ._rounds import ONE_COLUMN, CubePrior, Fit, fewest_runs

MOST_KEPT = 10**8  # values in all the runs of a fit with noise, about 2 GB at the peak
External = tuple[Array, Array, list[str]]  # parameters, statistics and their names


class Problem(NamedTuple):
    """The arguments of a fit, checked."""

    statistics: Callable[[Any], Any] | None
    observed: Array
    names: list[str] | None
    options: Options
    external: External | None


class QuasiLikelihoodEstimator(SimulatingMixin, BaseEstimator):
    """Fit a simulator to data by simulated quasi-likelihood (Baaske et al. 2014).

    The estimate is a root of the quasi-score ``J' V⁻¹ (y - Z)``. The statistics' mean Z, its
    Jacobian J and their covariance V are kriged from simulations placed near the root.

    Parameters
    ----------
    simulator : callable or None
        ``simulator(theta, rng)`` returns statistics (array, list, scalar, dict or Series), or raw
        data if `statistics` is given. None if all simulations are made elsewhere.
    bounds : dict of name: (low, high)
        `theta` follows this order. ``low == high`` fixes a parameter.
    statistics : {"iid", "series", "points", "image"}, summary, callable, list or dict, optional
        Turns raw data, observed or simulated, into statistics. A string names the kind of data,
        and stands for a class of `skqle.summaries`, which chooses the statistics. A list joins
        several summaries and functions. A dict gives those for each part of data that are a dict
        or an xarray Dataset; a part that it leaves out counts as statistics. Vectors of one length
        are read as repeats of the statistics, unless ``statistics={}`` makes them parts.
    log_scale : names
        Parameters to search on a log scale.
    max_simulations : int
        The most calls of the simulator, those from `store` or `warm_start` included.
    tol : float or "auto"
        Stop once the simulation error is this share of the standard error; 0 spends the whole
        budget. "auto" stops at 0.03, and never warns; missing a number warns.
    store : path, optional
        An SQLite file that keeps each finished simulation. A fit carries on from what it holds.
    n_jobs : int, optional
        Workers, as in joblib. The result does not depend on it.
    random_state : int, Generator, RandomState or None
    warm_start : bool
        Keep the simulations of the last call of `fit`, even if that failed or was interrupted.
        They serve other observed data too, unless the statistics are automatic.
    on_error : {"raise", "skip"}
        What to do when a simulation fails. With "skip" the fit learns where runs fail and avoids
        that region. Failures near the estimate can bias it, and draw a warning.
    progress : bool
        Show a progress bar on long fits.
    criterion : {"quasi_deviance", "mahalanobis"}
    weights : {"constant", "varying"}, vector or matrix, optional
        Of the Mahalanobis distance: V⁻¹ pooled near the estimate (the default), V(θ)⁻¹, or given.
    covariance : {"pooled", "kriged_cholesky", "cholesky_mean", "log_mean", \
"weighted_cholesky_mean", "weighted_log_mean"}
        The model of V. "pooled" follows θ as far as the runs show that V does.
    kernel : str or None
        A kernel of `KrigingSurrogate` for Z; None gives a shrunk quadratic.
    surrogate_error : {"kriging", "jackknife", "cross_validation", "max"}
        How the error of Z is estimated; "max" is the larger of the first and the third.
    sampling : {"normal", "score", "trace"}
        The rule for new points near a root.
    sampling_weights : sequence of floats in [0, 1], optional
        Cycled by the score rule, from space-filling (0) to greedy (1). Adapted if None.
    stop_when : dict, optional
        Further stopping rules with their limits: "score_error" (the largest variance that the
        surrogate gives the quasi-score), "score" (its largest entry), "deviance", "bootstrap".
        They count from the third round, once the simulation error is below 0.25.
    patience : int
        Rounds in a row for which a stopping rule must hold.
    prior : dict of name: SciPy distribution, list of them, or joint distribution, optional
        Puts most simulations where the posterior is, for ``results_.sample_posterior``. It is cut
        to the bounds; a parameter that it leaves out is flat on the search scale. A tuple of
        names takes a joint distribution. Estimates, intervals and tests do not use it.
    integer : names
        Parameters that are whole numbers.
    constraint : callable, optional
        Takes the parameters by name, and says whether they are valid, as in
        ``lambda p: p["a"] < p["b"]``. The simulator is never called where it is false, and
        estimates, intervals and the posterior keep to where it is true.
    batch_size : int, optional
        The least number of runs in a round, to keep many workers busy. By default the first
        rounds are small, as that learns the most from each run.
    noise : str, Noise, or dict of those by part, optional
        How observations scatter around the model, which then returns the expected data and needs
        no `rng`. The options from `criterion` to `patience` do not apply.

    Attributes
    ----------
    results_ : QuasiLikelihoodResults, or NoiseResults with `noise`
    simulations_ : DataFrame
        The finished simulations, in the form that ``fit(simulations=...)`` takes.

    Notes
    -----
    A fit of q parameters to p statistics needs at least 2q + 4 simulations. It takes q up to 100,
    p up to 500, and simulations × (p + min(q² / 2, 400) + 100) up to 2e8. With `noise` it takes
    100,000 observed values, keeps every run's output, and stops at 1e8 values in all.

    Constant and linearly dependent statistics are dropped, with a warning unless they are
    automatic. A count that is nearly always zero gets the variance of three more events.

    Automatic statistics number at most 50, and one for 60 simulations, but q + 2 if possible. The
    number of rows joins them if the simulator varies it; an estimate that depends on it has no
    robust errors. A store keeps the statistics of its first fit. Runs given as `simulations` must
    come from the same fitted summary, which cannot be checked.

    Examples
    --------
    >>> from skqle import QuasiLikelihoodEstimator
    >>> def queue(theta, rng):
    ...     return (rng.geometric(1 - theta[0], size=25) - 1).mean()
    >>> est = QuasiLikelihoodEstimator(queue, {"rho": (0.05, 0.95)}, random_state=0).fit(1.0)
    >>> print(f"{est.results_.params['rho']:.1f} ± {est.results_.bse['rho']:.2f}")
    0.5 ± 0.07
    """

    results_: QuasiLikelihoodResults | NoiseResults
    _fit: Fit | NoiseFit
    _common: Common | None = None  # set by `compare`

    def __init__(
        self,
        simulator: SimulatorLike | None,
        bounds: Mapping[str, tuple[float, float]],
        statistics: Any = None,
        log_scale: Sequence[str] = (),
        max_simulations: int = 5000,
        tol: float | str = "auto",
        store: str | os.PathLike[str] | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        warm_start: bool = False,
        *,
        on_error: str = "raise",
        progress: bool = True,
        criterion: str = "quasi_deviance",
        weights: Any = None,
        covariance: str = "pooled",
        kernel: str | None = "matern52",
        surrogate_error: str = "kriging",
        sampling: str = "normal",
        sampling_weights: Sequence[float] | None = None,
        stop_when: Mapping[str, float] | None = None,
        patience: int = 1,
        prior: Any = None,
        integer: Sequence[str] = (),
        constraint: Callable[[Any], Any] | None = None,
        batch_size: int | None = None,
        noise: Any = None,
    ) -> None:
        self.simulator = simulator
        self.bounds = bounds
        self.statistics = statistics
        self.log_scale = log_scale
        self.max_simulations = max_simulations
        self.tol = tol
        self.store = store
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.warm_start = warm_start
        self.on_error = on_error
        self.progress = progress
        self.criterion = criterion
        self.weights = weights
        self.covariance = covariance
        self.kernel = kernel
        self.surrogate_error = surrogate_error
        self.sampling = sampling
        self.sampling_weights = sampling_weights
        self.stop_when = stop_when
        self.patience = patience
        self.prior = prior
        self.integer = integer
        self.constraint = constraint
        self.batch_size = batch_size
        self.noise = noise

    @keeps_warnings
    def fit(self, observed: Any, y: None = None, *, simulations: Any = None) -> Self:
        """Estimate the parameters.

        Parameters
        ----------
        observed : (p,) or (m, p) statistics, or raw data if `statistics` is given
            Several rows are independent repeats of the data. Names are matched where both sides
            have them. With `noise`, data of any shape or a dict of parts, with NaN if missing.
        y : None
            Ignored; for pipelines.
        simulations : DataFrame, optional
            Runs made elsewhere: a row each, with a column per parameter and per statistic. With
            `noise`, per value of the data: by name, or else row by row and part by part. Runs that
            are passed again count once. Other statistics at points already held are refused, as
            they could be corrections, unless the earlier runs come with them.
        """
        if self.noise is not None:
            return self._fit_with_noise(observed, simulations)
        space = self._space()
        if callable(self.simulator):  # a model that lacks noise is told so before all else
            as_caller(self.simulator, space.names, space.integer)
        allowed = allowance(space.n_free, check_count("max_simulations", self.max_simulations))
        allowed = self._common.allowance if self._common else allowed
        problem = self._read_problem(space, observed, simulations, allowed)
        prior = None if self.prior is None else CubePrior.read(self.prior, space)
        skips_failures(self.on_error)
        with self._open_log(space, simulations) as log:
            earlier, held = earlier_allowance(log) or allowed, held_names(log)
            if earlier != allowed or (
                held and problem.statistics is not None and held != problem.names
            ):
                problem = self._read_problem(space, observed, simulations, earlier, held)
            statistics, rows, names, options, external = problem
            claim(log, statistics, rows, allowed, self.store)
            listed = names or default_names(rows.shape[1])
            automatic = statistics.automatic_names if isinstance(statistics, Joined) else []
            fit = Fit(space, log, rows, listed, names is not None, options, automatic, prior)
            self._adopt(fit, statistics, external)
            self._start(log)
            self._statistics = statistics
            rerun, warnings = self._simulate(fit)
        if statistics is not None:
            warnings += size_warnings(sizes_of(observed), log.notes.get("sizes", {}))
        self._conclude(fit, rerun, Observed(private_copy(observed), statistics), warnings)
        warn(*self.results_._warnings)
        return self

    def predict(self, rows: Any) -> Array:
        """An estimate for each row of statistics, (m, p) to (m, q), without new simulations.

        It takes no raw data, and warns of rows that the simulations so far cannot resolve.
        """
        check_is_fitted(self)
        points, resolved = self.results_._estimate_rows(rows)
        if not resolved.all():
            warn(
                ConvergenceWarning(
                    f"The surrogate cannot resolve {np.sum(~resolved)} of {len(resolved)} rows "
                    f"({quoted(np.flatnonzero(~resolved))}): they lead to a bound or the "
                    "constraint, fit poorly, or lie far from the simulations. Fit each of those on "
                    "its own."
                )
            )
        return self._fit.space.rounded(self._fit.space.from_unit(points))

    def predict_statistics(self, theta: Any) -> Array:
        """The expected statistics: (p,) for one point, (m, p) for several."""
        check_is_fitted(self)
        fit = self._fit
        points = fit.space.to_unit(fit.space.read(theta, "theta"))
        if (np.abs(points - 0.5) > 0.5 + 1e-9).any():
            warn(
                InputWarning(
                    "theta lies outside the bounds, where the statistics are extrapolated."
                )
            )
        elif not fit.space.allows_unit(points).all():
            warn(
                InputWarning(
                    "theta breaks the constraint, so the statistics there are extrapolated."
                )
            )
        expected, resolved = self.results_._expected(points)
        if not resolved.all():
            warn(
                ConvergenceWarning(
                    f"At {np.sum(~resolved)} of {len(points)} points the simulations are too "
                    "sparse: the expected statistics there are less precise than a single "
                    "simulation."
                )
            )
        return expected[0] if len(expected) == 1 and np.ndim(theta) < 2 else expected

    def score(self, observed: Any, y: None = None) -> float:
        """Minus the Mahalanobis distance of `observed`, given as to `fit`, at the estimate."""
        check_is_fitted(self)
        if isinstance(self.results_, NoiseResults):
            return -self.results_._distance(observed)
        fit = self.results_._fit
        rows = in_order(*read_observed(observed, self._statistics), fit.names)
        root = fit.roots[0]
        return -float(Score(root.chart, root.point[None], fit.target(rows).efficient()).distance[0])

    def suggest(self, n: int) -> pd.DataFrame:
        """n points to simulate next. Before the first fit they fill the box."""
        space = self._space()
        n = check_draws("n", n, space.n_free)
        if not hasattr(self, "results_"):
            return opening_frame(space, n, self.random_state)
        return self._fit.space.to_frame(self._fit.suggest(n))

    def _space(self) -> ParameterSpace:
        return ParameterSpace.from_bounds(
            self.bounds, self.log_scale, self.integer, self.constraint
        )

    def _open_log(
        self, space: ParameterSpace, simulations: Any
    ) -> AbstractContextManager[SimulationLog]:
        has_runs = simulations is not None or self.store is not None
        if not callable(self.simulator) and (self.simulator is not None or not has_runs):
            raise ValueError(
                "Give a simulator(theta, rng), or finished runs as fit(simulations=...)."
            )
        if (read_only := self.simulator is None and simulations is None) and not _exists(
            self.store
        ):
            raise StoreError(f"There is no store at {self.store}, and no simulator to fill one.")
        previous = getattr(self, "_log", None) if self.warm_start else None
        owner = "QuasiLikelihoodEstimator"
        return open_log(space, self.random_state, previous, self.store, owner, read_only=read_only)

    def _fit_with_noise(self, observed: Any, simulations: Any, groups: Array | None = None) -> Self:
        space, params = self._space(), self.get_params(deep=False)
        check_defaults(params, QuasiLikelihoodEstimator(None, {}).get_params(deep=False))
        check_problem_size(space.n_free, 1, 1)
        widest = self._common.space if self._common else space
        stated = read_stated(self.noise, observed, self.statistics, widest, groups)
        layout, q = stated.errors.layout, space.n_free
        options = read_options(params, [])
        options = replace(options, budget=min(options.budget, MOST_KEPT // len(layout.values)))
        prior = None if self.prior is None else CubePrior.read(self.prior, space)
        external = (
            None if simulations is None else read_simulations(simulations, space, layout.names)
        )
        model = None
        if callable(self.simulator):
            model = as_caller(self.simulator, space.names, space.integer, needs_rng=False)
        if external is None and self.store is None:
            _check_budget(q, options.budget)
        skips_failures(self.on_error)
        with self._open_log(space, simulations) as log:
            claim(log, stated.statistics, np.nan_to_num(layout.values)[None], (0, 0), self.store)
            fit = NoiseFit(space, log, stated.errors, options, prior, model)
            fit.adopt(external, self.store)
            self._start(log)
            rerun, warnings = self._run(fit, Job(model, stated) if model else None, {})
        if not fit.has_started:
            raise ValueError(
                f"Too few of the {log.count(Status.DONE)} finished runs lie within the bounds and "
                f"suit the noise: at least {q + 2} at different points are needed. Add more."
            )
        self._fit, self.results_ = fit, NoiseResults(fit, rerun, stated, warnings, self.progress)
        warn(*self.results_._warnings)
        return self

    def _read_problem(
        self,
        space: ParameterSpace,
        observed: Any,
        simulations: Any,
        allowed: tuple[int, int],
        held: Sequence[str] = (),
    ) -> Problem:
        statistics = self.statistics
        if simulations is not None and (statistics is not None or has_parts(observed)) and not held:
            held = read_simulations(simulations, space, None)[2]
        if statistics is None and is_in_parts(observed, self.simulator, space, held):
            statistics = {}
        statistics = choose_statistics(statistics, observed, allowed, held)
        rows, names = read_observed(observed, statistics)
        listed = names or default_names(rows.shape[1])
        options = read_options(self.get_params(deep=False), listed)
        external = None if simulations is None else read_simulations(simulations, space, names)
        self._check_problem(space, len(listed), options.budget, external)
        return Problem(statistics, rows, names, options, external)

    def _check_problem(
        self, space: ParameterSpace, p: int, budget: int, external: External | None
    ) -> None:
        has_runs = external is not None or self.store is not None
        q = space.n_free
        check_problem_size(q, p, budget if external is None else max(budget, len(external[0])))
        if p < q:
            raise ValueError(
                f"{p} statistics cannot determine the {q} parameters {quoted(space.free_names)}. "
                "Add statistics, or fix parameters with low == high." + f" {ONE_COLUMN}" * (p == 1)
            )
        if not has_runs:
            _check_budget(q, budget)

    def _adopt(self, fit: Fit, statistics: Any, external: External | None) -> None:
        """Match the simulations that are already there to the observed statistics."""
        log = fit.log
        if self.simulator is not None and fit.named:
            relabel(log, Job(self.simulator, statistics), fit.names)
        if log.n_outputs:
            try:
                fit.match_outputs(log.names, log.n_outputs)
            except ValueError as error:
                if self.store is None:
                    raise
                raise StoreError(
                    f"The store {self.store} holds other statistics. {error}"
                ) from None
        if external is not None:
            fit.match_outputs(external[2], len(external[2]))
            log.add_finished(*external)
            fit.match_outputs(log.names, log.n_outputs)

    def _conclude(
        self, fit: Fit, rerun: Rerun | None, observed: Observed, warnings: list[SkqleWarning]
    ) -> None:
        if not fit.roots:
            where = "" if fit.space.constraint is None else ", with some where constraint holds"
            raise ValueError(
                f"Too few of the {fit.log.count(Status.DONE)} finished simulations lie near the "
                f"bounds: at least {fewest_runs(fit.space.n_free)} are needed{where}. "
                "Add more."
            )
        settle_lengths(fit, observed.statistics)
        warnings += [*fit.failure_warnings(), *fit.prior_warnings()]
        self._fit = fit
        self.results_ = QuasiLikelihoodResults(fit, rerun, observed, warnings, self.progress)

    def _simulate(self, fit: Fit) -> tuple[Rerun | None, list[SkqleWarning]]:
        job = None if self.simulator is None else Job(self.simulator, self._statistics)
        given = {} if self._statistics is None else {"statistics": self._statistics}
        names = fit.names if fit.named else None
        return self._run(fit, job, given, names=names, check_outputs=fit.match_outputs)

    def _run(
        self,
        fit: Fit | NoiseFit | Stages,
        job: Job | None,
        functions: dict[str, Any],
        **checks: Any,
    ) -> tuple[Rerun | None, list[SkqleWarning]]:
        """Run the rounds. Returns the means to simulate more, and warnings about the runs.

        Without a simulator, only the source of the `functions` can be compared with the log's.
        """
        if job is None:
            fit.update(fit.log.n_batches)
            return None, [*Provenance(functions, fit.log).warnings()]
        checks |= {"n_jobs": self.n_jobs, "skip_failures": skips_failures(self.on_error)}
        runner = Runner(job, fit.space, fit.log, progress=self.progress, **checks)
        provenance = Provenance(runner.job.functions, fit.log)
        with provenance.recording(fit.options.budget, runner.replay):
            for batch in run_batches(runner, fit.options.budget, fit.plan):
                fit.update(batch)
        return Rerun(runner), [*runner.warnings(), *provenance.warnings()]


def _check_budget(q: int, budget: int) -> None:
    if budget < fewest_runs(q):
        raise ValueError(
            f"max_simulations={budget} is too few: {q} parameters need at least "
            f"{fewest_runs(q)} to start, and about {10 * q + 10} for a useful fit. Raise it, "
            "or fix parameters with low == high."
        )


def _exists(store: Any) -> bool:
    return os.path.exists(os.path.expanduser(str(store)))
