"""Quasi-likelihood estimation for simulators with covariates."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, update_wrapper
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._base.checks import MAX_DRAWN, as_generator, check_alpha, check_count, check_draws
from .._base.columns import in_row_order
from .._base.exceptions import SimulationError, keeps_warnings, warn
from .._base.input import labels, private_copy
from .._base.typing import Array, Seed
from ..exceptions import SimulatorWarning
from ..simulation import Caller, ParameterSpace, as_caller, run_in_turn
from ..summaries import Joined, Regression
from ._automatic import Common
from ._covariates import Form, as_rows_of, read_groupings, read_response
from ._engine import Engine
from ._inference import Covariates, Observed, QuasiLikelihoodResults, take
from ._learning import Learned, Responses, Rows, Tied
from ._noise import BY_VALUE, Noise, NoiseResults
from ._responses import at_covariates

N_DRAWS = 1000  # leaves a predicted mean an error of 3% of y's standard deviation


class QuasiLikelihoodRegressor(RegressorMixin, BaseEstimator):
    """Fit a simulator of a response y, given covariates X, by simulated quasi-likelihood.

    The estimate is a root of ``J' V⁻¹ (s(X, y) - Z)``, as in `QuasiLikelihoodEstimator`, where the
    mean Z and covariance V of the statistics s come from simulations at the observed X.

    Parameters
    ----------
    simulator : callable
        ``simulator(theta, X, rng)`` returns a number for each row of X. It gets its own copy of
        X, in the form given to `fit`. If it needs the rows' groups, make them a column of X.
        A `Simulator` or a `Command` takes other forms.
    bounds : dict of name: (low, high)
        `theta` follows this order. ``low == high`` fixes a parameter.
    statistics : "auto", callable or list
        "auto" learns them from the runs, or with few runs takes those of a flexible regression.
        ``f(X, y)`` returns your own statistics. A list joins "auto" and functions.
    log_scale, max_simulations, tol, store, n_jobs, random_state, warm_start, on_error, \
progress, prior, integer, constraint, batch_size
        As in `QuasiLikelihoodEstimator`. A store or warm start serves one X, y and `groups`.
    noise : str or Noise, optional
        How y scatters around the model, which then returns the expected y, needs no `rng`, and
        takes no `statistics`. y may be NaN where it is missing. Correlated errors persist in the
        order of the rows, within each of the `groups`.

    Attributes
    ----------
    results_ : QuasiLikelihoodResults
    simulations_ : DataFrame
        The parameters and statistics of the finished simulations.
    failures_ : DataFrame
        The parameters, seed and reason of the skipped ones.
    n_features_in_ : int
    feature_names_in_ : array of str
        Only if X has named columns.

    Notes
    -----
    Learning needs 1,000 runs, and 150 for each parameter. It keeps every simulated response, in a
    store too, up to 25 million values: 5,000 rows at the default budget. Beyond that, general
    statistics are used. A store or warm start goes on as it began. The last 5% of the budget, from
    4 to 39 calls, checks that the rows lie as near the model as simulated ones do.

    The general statistics are named for what they measure: "mean" (trends of y in X), "typical
    value" (the same, with large values damped), "share of" (y at its lowest or highest value),
    "spread" and "variance" (the residuals), and "groups". They form curves and products for the
    first 12 terms of X, and terms for a category's 20 commonest levels, so leave out columns that
    the simulator does not use. For a yes-or-no response they may leave `gof_test` nothing to test.

    Columns of X that hold numbers as text are converted; make them categories to keep them as
    labels. Predictions match columns by name. From 1,000 draws, a mean has a simulation error of
    3% of y's standard deviation, within which it varies with the other rows of X.
    `predict_interval` hands the simulator at most 2e7 / `n_draws` rows at a time.

    Examples
    --------
    >>> import numpy as np
    >>> from skqle import QuasiLikelihoodRegressor
    >>> def counts(theta, X, rng):
    ...     return rng.poisson(theta[0] * X[:, 0])
    >>> hours = np.linspace(1, 10, 100)[:, None]
    >>> y = counts([2.0], hours, np.random.default_rng(0))
    >>> reg = QuasiLikelihoodRegressor(
    ...     counts, {"rate": (0.1, 10)}, max_simulations=500, random_state=0
    ... ).fit(hours, y)
    >>> print(f"{reg.results_.params['rate']:.1f} ± {reg.results_.bse['rate']:.1f}")
    2.0 ± 0.1
    """

    _common: Common | None = None  # set by `compare`

    def __init__(
        self,
        simulator: Callable[..., Any],
        bounds: Mapping[str, tuple[float, float]],
        statistics: Any = "auto",
        *,
        log_scale: Sequence[str] = (),
        max_simulations: int = 5000,
        tol: float | str = "auto",
        store: str | os.PathLike[str] | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        warm_start: bool = False,
        on_error: str = "raise",
        progress: bool = True,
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
        self.prior = prior
        self.integer = integer
        self.constraint = constraint
        self.batch_size = batch_size
        self.noise = noise

    @keeps_warnings
    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Estimate the parameters.

        Parameters
        ----------
        X : (n, k) array or data frame
            It may have columns of text or categories.
        y : (n,) numbers, or a table of several responses
            Its columns may be text or categories. The simulator returns the same columns.
        groups : (n,) labels, the name of a column of X, or a list of those, optional
            Rows that share a random effect, nested or crossed. This informs only the automatic
            statistics: the simulator must read the groups from X.
        """
        if not callable(self.simulator):
            raise ValueError(f"Give a simulator(theta, X, rng); got {self.simulator!r}.")
        form = Form.of(X)
        table = form.table(X)
        responses = Responses.of(y := as_rows_of(y, X, len(table)))
        if responses.layout is None or self.noise is not None:
            y = read_response(y, len(table), self.noise is not None)
        if len(encoded := responses.encode(y, "y")) != len(table):
            raise ValueError(f"y needs a row for each of X's {len(table)}; got {len(encoded)}.")
        rows = Rows(
            table.set_axis(form.names, axis=1), encoded, responses, read_groupings(groups, X, table)
        )
        X, groups = form.restore(table), next(iter(rows.groupings.values()), None)
        y, options = responses.decode(encoded), self._options(X, rows)
        if not hasattr(self, "_engine"):  # it holds the simulations for a warm start
            self._engine = Engine(**options)
        engine = self._engine.set_params(**options)
        engine._common = self._common
        if self.noise is None:
            engine.fit_rows(rows)
        else:
            engine._fit_with_noise(pd.Series(y, X.index) if hasattr(X, "iloc") else y, None, groups)
        results, statistics = engine.results_, getattr(engine, "_statistics", None)
        bind = partial(_parts, X=X, automatic=rows.general(len(results._names)))
        covariates = Covariates(table, groups, partial(_at_rows, statistics, form, table), bind)
        if isinstance(results, NoiseResults):
            results._covariates = covariates._replace(table=table.set_axis(form.names, axis=1))
        else:
            results._observed = Observed(y, statistics, covariates)
        self._form, self._simulator, self._y_form = form, self.simulator, responses
        self.n_features_in_ = table.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if names := labels(table):
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    @property
    def results_(self) -> QuasiLikelihoodResults | NoiseResults:
        """Estimates, intervals, tests and diagnostics."""
        check_is_fitted(self)
        return self._engine.results_

    @property
    def simulations_(self) -> pd.DataFrame:
        """The finished simulations, a row each, even after a fit that failed."""
        if not hasattr(self, "_engine"):
            check_is_fitted(self)
        return self._engine.simulations_

    @property
    def failures_(self) -> pd.DataFrame:
        """The skipped simulations, a row each: the parameters, `seed` and `reason`."""
        if not hasattr(self, "_engine"):
            check_is_fitted(self)
        return self._engine.failures_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_form") and hasattr(self._engine, "results_")

    def predict(self, X: Any, *, n_draws: int = N_DRAWS) -> Any:
        """The mean of `n_draws` simulations at the estimate, (n,). Each call gives the same.

        A model that is not random is run once. Several responses come as y did, with the commonest
        level of a category; simulated levels that y lacks are pooled as "(not observed)".
        """
        results, n = self.results_, check_count("n_draws", n_draws)
        is_exact = isinstance(results, NoiseResults) and not results._fit.runs.is_random
        theta = np.tile(results.params, (1 if is_exact else n, 1))
        draws = self._responses(theta, self._form.table(X), self._generator())
        return self._y_form.average(draws)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions. With several responses, its mean over those that are numbers."""
        weights = in_row_order(sample_weight, X, "sample_weight")
        check_is_fitted(self)
        n_rows = len(self._form.table(X))
        y, form = as_rows_of(y, X, n_rows), self._y_form
        if self.noise is not None:  # missing values count for nothing, as in the fit
            y = read_response(y, n_rows, True)
            weights = ~np.isnan(y) * (1.0 if weights is None else np.ravel(weights))
            y = np.nan_to_num(y)
        if form.layout is None:
            return float(super().score(X, y, weights))
        if not form.is_number.any():
            raise ValueError("R² needs a response that is a number; score predict(X) another way.")
        seen, predicted = (
            form.encode(data, "y")[:, form.is_number] for data in (y, self.predict(X))
        )
        return float(r2_score(seen, predicted, sample_weight=weights))

    def predict_interval(self, X: Any, alpha: float = 0.05, *, n_draws: int = N_DRAWS) -> Array:
        """Intervals for new responses, (n, 2), that include the parameters' uncertainty.

        They are the quantiles α/2 and 1 − α/2 of `n_draws` simulations as by `sample_y`. Several
        responses give (n, responses, 2), with NaN for a category.
        """
        check_is_fitted(self)
        tail, table, rng = check_alpha(alpha) / 2, self._form.table(X), self._generator()
        if (n_draws := check_draws("n_draws", n_draws, 1)) * tail < 1:
            raise ValueError(f"alpha={alpha} needs n_draws of at least {np.ceil(1 / tail):.0f}.")
        theta, size = self.results_._draw_parameters(n_draws, rng), int(MAX_DRAWN // n_draws)
        blocks = (table.iloc[start : start + size] for start in range(0, len(table), size))
        draws = (self._observations(theta, block, rng) for block in blocks)
        ends: Any = [np.quantile(d, [tail, 1 - tail], axis=0, method="inverted_cdf") for d in draws]
        ends = np.moveaxis(np.hstack(ends), 0, -1)
        return (
            ends
            if self._y_form.layout is None
            else np.where(self._y_form.is_number[:, None], ends, np.nan)
        )

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Seed = 0) -> Array:
        """Simulated responses, (n, n_samples), with new parameters for each column.

        The parameters are drawn as by ``results_.sample_posterior``. Several responses give
        (n, responses, n_samples).
        """
        check_is_fitted(self)
        table, rng = self._form.table(X), as_generator(random_state)
        n_samples = check_draws("n_samples", n_samples, len(table))
        theta = self.results_._draw_parameters(n_samples, rng)
        draws = self._observations(theta, table, rng)
        return np.stack([np.asarray(self._y_form.decode(d.reshape(len(d), -1))) for d in draws], -1)

    def _options(self, X: Any, rows: Rows) -> dict:
        """The arguments of the estimator, with X bound into the functions."""
        space = ParameterSpace.from_bounds(
            self.bounds, self.log_scale, self.integer, self.constraint
        )
        simulate = at_covariates(
            _caller(self.simulator, space, self.noise is None), X, rows.responses
        )
        if self.noise is not None:
            kind = self.noise.kind if isinstance(self.noise, Noise) else self.noise
            if self.statistics != "auto" or kind == "resample":
                raise ValueError(
                    "With noise, a regressor fits every row, and takes neither statistics nor "
                    "'resample'. If the noise's size is unknown and varies, pass noise='normal', "
                    "and take the errors from results_.get_robustcov_results()."
                )
            return self.get_params(deep=False) | {"simulator": simulate, "statistics": None}
        automatic = rows.general((self._common.space if self._common else space).n_free)
        parts = _parts(self.statistics, X, automatic)
        if automatic not in parts:
            parts.append(Tied(rows))
        return self.get_params(deep=False) | {"simulator": simulate, "statistics": parts}

    def _generator(self) -> np.random.Generator:
        """Fixed by the fit, even if that had no seed."""
        return np.random.default_rng(self._engine._log.entropy)

    def _observations(self, thetas: Array, table: pd.DataFrame, rng: np.random.Generator) -> Array:
        """`_responses`, with the stated noise added."""
        responses, results = np.array(list(self._responses(thetas, table, rng))), self.results_
        if not isinstance(results, NoiseResults):
            return responses
        is_by_row, fitted = results._estimate.errors.is_by_value, results._covariates
        if is_by_row and not (fitted and np.array_equal(table, fitted.table)):
            raise ValueError(BY_VALUE)
        return results._with_noise(list(responses), rng, not is_by_row)[1]

    def _responses(
        self, thetas: Array, table: pd.DataFrame, rng: np.random.Generator
    ) -> Iterator[Array]:
        """A simulation for each row of `thetas`, less those that `on_error` lets fail."""
        space, n_failed = self._engine._fit.space, 0
        caller = _caller(self._simulator, space, not isinstance(self.results_, NoiseResults))
        caller = at_covariates(caller, self._form.restore(table), self._y_form)
        thetas = space.rounded(thetas)
        if not len(thetas := thetas[space.allows(thetas)]):
            raise SimulationError("The constraint is false at the estimate, so it cannot be used.")
        seeds = rng.integers(2**63, size=len(thetas))
        for run in run_in_turn(caller, thetas, seeds):
            if run.error is None:
                yield run.raw if self._y_form.layout is None else self._y_form.encode(run.raw)
                continue
            n_failed += 1
            if self.on_error == "raise" or n_failed == len(thetas):
                where = f"{space.describe(thetas[run.row])} with seed {seeds[run.row]}"
                message = f"The simulator failed on the new X, at {where}: {run.error}"
                raise SimulationError(message) from run.error
        if n_failed:
            warn(
                SimulatorWarning(
                    f"{n_failed} of {len(thetas)} simulations failed, which can bias the "
                    "prediction."
                )
            )


def _caller(simulator: Any, space: ParameterSpace, needs_rng: bool) -> Caller:
    return as_caller(simulator, space.names, space.integer, has_X=True, needs_rng=needs_rng)


def _apply(function: Callable[[Any, Array], Any], X: Any, y: Array) -> Any:
    return function(private_copy(X), y)


def _at_rows(statistics: Any, form: Form, table: pd.DataFrame, rows: Array) -> Joined:
    """The fitted statistics, for some rows of X and y."""
    parts: list[Any] = []
    for part in statistics.parts:
        if isinstance(part, partial):
            parts.append(_bind(part.args[0], form.restore(take(table, rows))))
        elif isinstance(part, Regression | Learned):
            parts.append(part.at_rows(rows))
        else:
            parts.append(part)
    return Joined(parts)


def _bind(function: Callable[[Any, Array], Any], X: Any) -> Callable[[Array], Any]:
    return update_wrapper(partial(_apply, function, X), function, ["__name__"], [])


def _parts(statistics: Any, X: Any, automatic: Regression) -> list[Any]:
    is_list = isinstance(statistics, list | tuple) and statistics
    return [_part(entry, X, automatic) for entry in (statistics if is_list else [statistics])]


def _part(entry: Any, X: Any, automatic: Regression) -> Any:
    """An entry of `statistics`, as the estimator takes it."""
    if callable(entry):
        return _bind(entry, X)
    if isinstance(entry, str) and entry == "auto":
        return automatic
    raise ValueError(
        f"statistics must be 'auto', a function f(X, y), or a list of those; got {entry!r}."
    )
