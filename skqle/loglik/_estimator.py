"""The scikit-learn front of the log-likelihood metamodel."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._base.checks import check_count, check_draws, check_size, draw_seed, quoted
from .._base.columns import in_row_order
from .._base.exceptions import keeps_warnings, warn
from .._base.input import as_floats, as_rows, as_weights, labels, read
from .._base.labels import positions, respell
from .._base.typing import Array, Seed
from ..exceptions import SkqleWarning
from ..simulation import (
    Job,
    ParameterSpace,
    Provenance,
    Runner,
    SimulatingMixin,
    SimulationLog,
    SimulatorLike,
    Status,
    open_log,
    opening_frame,
    run_batches,
    skips_failures,
    usable_points,
)
from ._conclusion import Data, conclude
from ._kriged import Search
from ._polynomial import Localizer, check_dimension, totals_of

MAX_CELLS = 2e8  # simulations times observations


class SimLogLikMetamodel(SimulatingMixin, RegressorMixin, BaseEstimator):
    """Inference from noisy log-likelihoods, through a smooth surface fitted to their mean.

    It estimates the maximiser of the *expected* simulated log-likelihood, which for some models
    is not the true parameter: see the manual.

    Parameters
    ----------
    degree : {2, 3, 4}
        Of the least-squares polynomial. Its default test allows for higher terms as well.
    block_size : int or "auto"
        Length of the blocks of observations that count as independent; 1 for independent data.
        "auto" is 1 unless their slopes are correlated, and then √n or more if that leaves enough.
    random_state : int, Generator, RandomState or None

    Attributes
    ----------
    results_ : MetamodelResults
    simulations_ : DataFrame
        The finished simulations of `fit_simulator`.

    Examples
    --------
    >>> import numpy as np
    >>> from skqle import SimLogLikMetamodel
    >>> y = np.random.default_rng(0).normal(1.0, np.sqrt(2), size=500)
    >>> def loglik(theta, rng):
    ...     return -0.5 * (y - rng.normal(theta[0], size=len(y))) ** 2
    >>> mm = SimLogLikMetamodel(random_state=0).fit_simulator(loglik, {"mean": (-5, 5)})
    >>> mm.results_.test({"mean": 1.0}).reject(), mm.results_.test({"mean": 1.5}).reject()
    (False, True)
    """

    def __init__(
        self, degree: int = 2, block_size: int | str = "auto", random_state: Seed = None
    ) -> None:
        self.degree = degree
        self.block_size = block_size
        self.random_state = random_state

    @keeps_warnings
    def fit(
        self, theta: Any, loglik: Any, sample_weight: Any = None, *, localize: bool = False
    ) -> Self:
        """Fit to finished simulations.

        Parameters
        ----------
        theta : (M, d) table, or (M,) for one parameter
        loglik : (M, n) per observation, or (M,) totals
        sample_weight : (M,), optional
            Inverse noise variances up to a factor, such as the numbers of particles.
        localize : bool
            Use only the simulations in the region of the maximum.
        """
        names, rows = _read_theta(theta)
        values = _read_loglik(in_row_order(loglik, theta, "loglik"), len(rows))
        weights = (
            1 if sample_weight is None else in_row_order(sample_weight, theta, "sample_weight")
        )
        weights = as_weights(weights, len(rows), "sample_weight")
        if not weights.any():
            raise ValueError("sample_weight is zero in every row; give some a positive weight.")
        low, high = rows.min(axis=0), rows.max(axis=0)
        if (low == high).all():
            raise ValueError(
                f"Too few points: theta has one distinct row (n_samples = {len(rows)})."
            )
        space = ParameterSpace(names, low, high, np.zeros(len(names), dtype=bool))
        check_dimension(space.n_free)
        localizer = Localizer(space, *self._settings())
        if localize:
            localizer.update(rows, values, weights, n_steps=6)
        seed = draw_seed(self.random_state)
        return self._finish(localizer, (rows, values, weights), seed)

    @keeps_warnings
    def fit_simulator(
        self,
        loglik_fn: SimulatorLike,
        bounds: Mapping[str, tuple[float, float]],
        max_simulations: int = 500,
        *,
        log_scale: Sequence[str] = (),
        integer: Sequence[str] = (),
        constraint: Callable[[pd.Series], bool] | None = None,
        store: str | os.PathLike[str] | None = None,
        n_jobs: int | None = None,
        warm_start: bool = False,
        on_error: str = "raise",
        progress: bool = True,
    ) -> Self:
        """Find the peak within `bounds`, and spend the simulations there.

        ``loglik_fn(theta, rng)`` returns a log-likelihood per observation, or their total. The
        other arguments are as in `QuasiLikelihoodEstimator`. The surface is in the logarithms
        of the parameters in `log_scale`. Those in `integer` are whole numbers, and the fit keeps
        to where ``constraint(theta)`` is true.

        Notes
        -----
        The search climbs in batches of 2d + 1 runs for d parameters, at least 6 and at least a
        200th of the budget; further workers wait. It ends in a kriged surface on at most 900
        distinct points. With one or two unconstrained, continuous parameters and a noise standard
        deviation above 4, it ends in the polynomial instead. Runs of -inf, and the odd total far
        from its neighbours, are left out with a warning.

        A whole number needs ``degree + 1`` values within its bounds. Read its interval and not its
        `bse`. The set of another parameter can have a piece for each plausible whole value. With
        several whole numbers the search can miss plausible combinations, and warns of that. The
        methods "f", "monte_carlo" and "mcap" may cross the constraint, and `second_order_mesle`
        knows neither constraint nor whole numbers.
        """
        space = ParameterSpace.from_bounds(bounds, log_scale, integer, constraint)
        check_dimension(space.n_free)
        if not callable(loglik_fn):
            raise ValueError(
                "loglik_fn must be a function (theta, rng). For finished runs use fit."
            )
        localizer = Localizer(space, *self._settings())
        _check_whole_ranges(space, localizer.degree)
        budget = check_count("max_simulations", max_simulations, localizer.fewest_runs)
        skip = skips_failures(on_error)
        _check_cells(budget, 1)
        previous = getattr(self, "_log", None) if warm_start else None
        with open_log(space, self.random_state, previous, store, "SimLogLikMetamodel") as log:
            self._start(log)
            runner = Runner(
                Job(loglik_fn),
                space,
                log,
                n_jobs=n_jobs,
                skip_failures=skip,
                progress=progress,
                allow_minus_inf=True,
                check_outputs=lambda names, size: _check_cells(budget, size),
            )
            provenance = Provenance(runner.job.functions, log)
            search = Search(localizer, budget, log.entropy, may_fail=skip)
            has_foreign = not _is_admissible(space, log.theta).all()
            with provenance.recording(budget, runner.replay):
                for batch in run_batches(
                    runner, budget, lambda n: search.plan(n, log, log.generator(1))
                ):
                    data = _finished_within(log, space, batch, has_foreign)
                    failed = log.theta[(log.status == Status.FAILED) & (log.batch <= batch)]
                    search.update(*data[:2], log.theta[log.batch == batch], failed)
        if not len(data[0]):
            raise ValueError("No simulation lies within the bounds yet; raise max_simulations.")
        search.finish(*data[:2])
        warnings = runner.warnings() + provenance.warnings()
        return self._finish(localizer, data, log.entropy, search, warnings)

    def predict(self, theta: Any) -> Array:
        """The expected simulated log-likelihood of all the data, at each row of theta."""
        check_is_fitted(self)
        space = self._localizer.space
        theta = read(theta, "theta")
        if isinstance(theta, pd.Series) and space.names == [str(theta.name)]:
            theta = theta.to_frame()
        rows = space.read(theta, "theta") if self._search else self._free_columns(theta)
        return self.results_._expected(rows)

    def score(self, theta: Any, loglik: Any, sample_weight: Any = None) -> float:
        """R² of the predicted against the simulated total log-likelihoods."""
        predicted, loglik = self.predict(theta), in_row_order(loglik, theta, "loglik")
        totals = as_floats(totals_of(_read_loglik(loglik, len(predicted))), "loglik")
        if sample_weight is not None:
            sample_weight = in_row_order(sample_weight, theta, "sample_weight")
            sample_weight = as_weights(sample_weight, len(totals), "sample_weight")
        return float(r2_score(totals, predicted, sample_weight=sample_weight))

    def suggest(
        self, n: int, bounds: Mapping[str, tuple[float, float]] | None = None
    ) -> pd.DataFrame:
        """n points to simulate next, spread over the region that `fit_simulator` would choose.

        They keep within `bounds`. After `fit` those default to the sampled range, widened by half
        on each side but never across zero. Before any fit, the points fill `bounds`.
        """
        if bounds is not None and not hasattr(self, "results_"):
            space = ParameterSpace.from_bounds(bounds)
            return opening_frame(space, check_draws("n", n, space.n_free), self.random_state)
        check_is_fitted(self)
        n = check_draws("n", n, self.n_features_in_)
        theta, loglik, weights = self._data
        rng = np.random.default_rng([self.results_._seed, len(theta)])
        if bounds is None and self._search is not None:
            return self._localizer.space.to_frame(self._search.suggest(n, self._log, rng))
        localizer = Localizer(_wider_space(self._localizer.space, bounds), *self._settings())
        localizer.update(theta, loglik, weights, n_steps=4)
        space, log = localizer.space, getattr(self, "_log", None)
        return space.to_frame(usable_points(n, lambda m: localizer.suggest(m, rng), space, log))

    def _settings(self) -> tuple[int, int | None]:
        if self.degree not in (2, 3, 4):
            raise ValueError(f"degree must be 2, 3 or 4; got {self.degree!r}.")
        automatic = isinstance(self.block_size, str) and self.block_size == "auto"
        return int(self.degree), None if automatic else check_count("block_size", self.block_size)

    def _free_columns(self, theta: Any) -> Array:
        """After `fit`, a column that was constant is ignored, whatever it holds now."""
        space = self._localizer.space
        if given := labels(theta, space.free_names):
            complete = set(space.names) <= set(respell(given, space.names))
        else:
            complete = np.shape(theta)[-1:] == (len(space.names),)
        return as_rows(theta, space.names, "theta") if complete else space.read(theta, "theta")

    def _finish(
        self,
        localizer: Localizer,
        data: Data,
        seed: int,
        search: Search | None = None,
        of_runs: Sequence[SkqleWarning] = (),
    ) -> Self:
        log = self._log if search else None
        self.results_ = conclude(localizer, search, data, log, seed, of_runs)
        self._localizer, self._search, self._data = localizer, search, data
        self.n_features_in_ = len(localizer.space.names)
        if search is None:
            self.__dict__.pop("_log", None)
        warn(*self.results_._warnings)
        return self


def _finished_within(
    log: SimulationLog, space: ParameterSpace, last_batch: int, has_foreign: bool
) -> Data:
    """A store or an earlier fit may hold runs that this space would not admit."""
    theta, outputs = log.finished(last_batch)
    if has_foreign:
        inside = _is_admissible(space, theta)
        theta, outputs = theta[inside], outputs[inside]
    return theta, outputs[:, 0] if log.n_outputs == 1 else outputs, np.ones(len(theta))


def _is_admissible(space: ParameterSpace, theta: Array) -> Array:
    mask = space.contains(theta) & (space.rounded(theta) == theta).all(axis=1)
    mask[mask] = space.allows(theta[mask])
    return mask


def _check_whole_ranges(space: ParameterSpace, degree: int) -> None:
    if (few := space.whole & space.free & (space.upper - space.lower < degree)).any():
        raise ValueError(
            f"A surface of degree {degree} needs at least {degree + 1} whole values of "
            f"{quoted(np.array(space.names)[few])}. Widen the bounds, or fit once for each value, "
            "with low == high."
        )


def _read_theta(theta: Any) -> tuple[list[str], Array]:
    theta = read(theta, "theta")
    if isinstance(theta, pd.Series):
        theta = theta.to_frame("theta0" if theta.name is None else str(theta.name))
    if names := labels(theta):
        return names, as_rows(theta, names, "theta")
    rows = as_floats(theta, "theta")
    if not rows.size:
        raise ValueError("Too few points: theta is empty.")
    rows = rows.reshape(-1, 1) if rows.ndim < 2 else rows
    return [f"theta{j}" for j in range(rows.shape[1])], rows


def _read_loglik(loglik: Any, n_rows: int) -> Array:
    if len(shape := getattr(loglik, "shape", ())) == 2:
        _check_cells(*shape)
    values = as_floats(loglik, "loglik", minus_inf=True)
    if values.shape[:1] != (n_rows,) or not values.size:
        raise ValueError(
            f"theta has {n_rows} rows, but loglik has the shape {values.shape}. Give a row per "
            "simulation and a column per observation."
        )
    return values.ravel() if values.size == n_rows else values


def _check_cells(n_simulations: int, n_observations: int) -> None:
    cells = n_simulations * max(n_observations, 100)
    remedy = "Sum the observations in blocks, or simulate less."
    check_size("log-likelihood values", cells, MAX_CELLS, 32 * cells, remedy)


def _wider_space(space: ParameterSpace, bounds: Any) -> ParameterSpace:
    if bounds is None:
        margin = (space.upper - space.lower) / 2
        lower, upper = space.lower - margin, space.upper + margin
        lower = np.where(space.lower >= 0, np.maximum(lower, space.lower / 2), lower)
        upper = np.where(space.upper <= 0, np.minimum(upper, space.upper / 2), upper)
        return ParameterSpace(space.names, lower, upper, space.log)
    given = ParameterSpace.from_bounds(bounds)
    order = positions(given.names, space.names, "bounds") if labels(bounds) else slice(None)
    lower, upper = given.lower[order], given.upper[order]
    lower, upper = np.where(space.whole, [np.ceil(lower), np.floor(upper)], [lower, upper])
    return replace(space, lower=lower, upper=upper)
