"""The results of a fit whose noise is stated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..._base.checks import check_alpha, check_count, check_draws, check_option, draw_seed, quoted
from ..._base.exceptions import warn
from ..._base.input import labels, read
from ..._base.typing import Array, Interval, Seed
from ...exceptions import ConvergenceWarning, SkqleWarning
from ...inference import (
    CoverageCheck,
    HypothesisTest,
    ProfileResults,
    Results,
    Tests,
    axis_sets,
    coverage_of,
    format_number,
    get_axes,
    monte_carlo_pvalue,
)
from ...simulation import Rerun, Status, as_caller, as_vector, default_names
from ...summaries import fit_statistics
from .._inference import (
    Covariates,
    FitResults,
    PredictiveCheck,
    RobustResults,
    draw_independent,
    plot_convergence,
    plot_deviance,
    plot_residuals,
    read_units,
)
from .._rounds import CubePrior
from . import _diagnostics, _draws, _plots, _robust
from ._estimate import Estimate
from ._fit import NoiseFit
from ._layout import WHOLE, Layout
from ._posterior import population
from ._reading import Stated

METHODS = {
    "score": "profile",
    "profile": "profile",
    "wald": "Wald",
    "calibrated": "calibrated profile",
}
N_DRAWS = 999  # for calibrated intervals; they cost no runs
MOST_BARS = 30  # whose labels can be read


class NoiseResults(FitResults):
    """Estimates, tests and diagnostics of a fit with `noise`.

    Methods are those of `QuasiLikelihoodResults`, with these differences. Tests and intervals
    profile the deviance (``method="profile"``, the default, or ``"score"``), with t and F quantiles
    if a size is estimated. ``"calibrated"`` takes the critical values from data drawn at the
    estimate. Only `simulate` runs the model again.

    Attributes
    ----------
    fittedvalues, resid : like the data
        The model at the estimate, and the data less that.
    scale : float, or Series by part
        The estimated variance, of the logarithms for lognormal noise; for counts its ratio to the
        mean. It is 1 for known noise.
    rho : float, or Series by part
        The errors' autocorrelation, 0 unless they are `correlated`.
    llf, aic : float
        The log-likelihood, and −2 llf + 2 k, where k counts the noise's parameters too.
    nobs : int
    converged, n_simulations, n_failed, simulation_bse
    stop_reason : str
        "tol" if more runs would change nothing, "max_simulations", or "no simulator".
    """

    _title, _test_name = "Quasi-Likelihood Results", "Profile test"
    _option_names = ("method", "n_draws", "random_state")

    def __init__(
        self,
        fit: NoiseFit,
        rerun: Rerun | None,
        stated: Stated,
        warnings: Sequence[SkqleWarning],
        progress: bool,
    ) -> None:
        self._fit, self._rerun, self._stated, self._progress = fit, rerun, stated, progress
        self._space, self._log_of_runs, self._estimate = fit.space, fit.log, fit.estimate
        self._covariates: Covariates | None = None
        space, estimate, errors = fit.space, fit.estimate, fit.estimate.errors
        self._stretch = space.stretch(estimate.point)
        self._unresolved = estimate.unresolved | estimate.is_lost
        cov = estimate.covariance * np.outer(self._stretch, self._stretch)
        cov[self._unresolved, self._unresolved] = np.inf
        self._goodness = self.gof_test()
        found = [*warnings, *_diagnostics.find_warnings(fit, self._goodness)]
        if fit.prior is not None:
            found += fit.prior.warnings([estimate])
        theta = space.rounded(space.from_unit(estimate.point))[space.free]
        super().__init__(space.names, theta, cov, found, round(estimate.df.min(), 6), space.fixed)
        self._df = estimate.df

        self.converged = not _diagnostics.unfinished(fit)
        is_done = fit.is_checked and fit.is_searched
        self.stop_reason = "tol" if is_done else "max_simulations" if rerun else "no simulator"
        self.n_failed = fit.log.count(Status.FAILED)
        self.n_simulations = fit.log.count(Status.DONE) + self.n_failed
        spread = np.sqrt(np.diag(estimate.simulation_covariance).clip(0)) * self._stretch
        self.simulation_bse = self._series(spread, "simulation_bse", fill=0.0)
        self.fittedvalues = errors.layout.restore(estimate.mean)
        self.resid = errors.layout.restore(errors.layout.values - estimate.mean)
        self.scale, self.rho = self._by_part("scale"), self._by_part("rho")
        self.nobs = len(errors.cells)
        self.llf = sum(part.log_likelihood(estimate.mean[part.cells]) for part in errors.parts)
        self.aic = 2 * (space.n_free + errors.n_estimated - self.llf)

    @property
    def history(self) -> pd.DataFrame:
        """The best run after each round, with its −2 log L above that of the last."""
        rounds = pd.DataFrame(self._fit.rounds)
        rounds["deviance"] -= rounds["deviance"].iloc[-1]
        return self._beside_points(list(rounds.pop("point")), rounds).rename_axis("round")

    @property
    def roots(self) -> pd.DataFrame:
        """The best optima, the estimate first. `distance` is the sum of squared residuals."""
        estimate = self._estimate
        columns = {
            "distance": estimate.surface.deviance(estimate.optima),
            "on_bound": (np.abs(estimate.optima - 0.5) >= 0.5).any(axis=1),
            "rival": _diagnostics.rivals(estimate),
        }
        return self._beside_points(list(estimate.optima), columns)

    @property
    def statistics(self) -> pd.DataFrame:
        """A row per value. `residual` is standardised, and `information_lost` is the leverage."""
        estimate, errors = self._estimate, self._estimate.errors
        leverage = np.sum(np.linalg.qr(estimate.jacobian[~estimate.unresolved].T)[0] ** 2, axis=1)
        columns = {
            "std": errors.each(lambda part, own: part.std(own), estimate.mean),
            "residual": errors.pearson(estimate.mean) / np.sqrt((1 - leverage).clip(1e-4)),
            "information_lost": leverage,
        }
        table = {"observed": errors.layout.values, "expected": estimate.mean}
        return pd.DataFrame(table | {k: errors.placed(v) for k, v in columns.items()}, self._cells)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """d estimate / d observed value, in the user's units: a row per parameter."""
        estimate, errors = self._estimate, self._estimate.errors
        levers = errors.split(np.linalg.solve(estimate.information, estimate.jacobian))
        slopes = np.hstack([part.pull(estimate.mean[part.cells], own) for part, own in levers])
        table = pd.DataFrame(
            self._stretch[:, None] * errors.placed(slopes), self._names, self._cells
        )
        return table.reindex(self._all_names).fillna(0.0)

    def gof_test(
        self, method: str = "auto", *, n_draws: int = 199, random_state: Seed = None
    ) -> HypothesisTest:
        """Test the model by the deviance of the data whose noise is known.

        "auto" refers it to χ², to F for resampled noise, and to `n_draws` data sets for counts.
        """
        check_option("method", method, ["auto", "chi2", "monte_carlo"])
        n, rng = check_count("n_draws", n_draws), self._generator(random_state)
        return _diagnostics.goodness_of_fit(self._estimate, method, n, rng)

    def bootstrap(self, n_draws: int = 200, *, random_state: Seed = None) -> pd.DataFrame:
        """The estimates' bias and spread over data sets drawn at the estimate."""
        seed = draw_seed(self._generator(random_state))
        points = _draws.refits(self._estimate, self._check_draws(n_draws, 2), seed)[0]
        return self._bootstrap_table(
            points, np.tile(np.diag(self._estimate.covariance), (len(points), 1))
        )

    def get_robustcov_results(
        self,
        cov_type: str | int | None = None,
        groups: Any = None,
        *,
        block_size: int | None = None,
        maxlags: int | None = None,
        use_t: bool | None = None,
        use_correction: bool = True,
        n_draws: int | None = None,
        random_state: Seed = None,
    ) -> Results:
        """The same estimates, with statsmodels' sandwich errors: "HC0" to "HC3", "cluster", "HAC".

        By default `groups` and `maxlags` decide, and without either it is "HC1".
        """
        X = self._covariates.table if self._covariates else None
        has_no_units = groups is maxlags is block_size is None and cov_type in (None, "cluster")
        if has_no_units and self._covariates:
            groups = self._covariates.groups
        units, estimate = read_units(cov_type, groups, block_size, maxlags), self._estimate
        cov, df, what = _robust.sandwich(estimate, self._stated, units, cov_type, X, use_correction)
        cov = (cov + estimate.simulation_covariance) * np.outer(self._stretch, self._stretch)
        cov[self._unresolved, self._unresolved] = np.inf
        return RobustResults(self, cov, np.inf if use_t is False else df, "sandwich", what, [])

    def sample_posterior(self, n_draws: int = 4000, random_state: Seed = None) -> pd.DataFrame:
        """Independent draws from the posterior, with an estimated size integrated out."""
        n = check_draws("n_draws", n_draws, len(self._all_names))
        rng = self._generator(random_state)
        prior = self._fit.prior or CubePrior.read(None, self._space)
        points = draw_independent(lambda size: population(self._estimate, prior, size, rng), n)
        if (share := np.mean(self._estimate.surface.deviance_error(points[:2000]) > 2)) > 0.05:
            warn(
                ConvergenceWarning(
                    f"{share:.0%} of the posterior lies where the runs are too few, so it may be "
                    "misplaced. Raise max_simulations, and give the estimator a prior."
                )
            )
        return self._space.to_frame(points[:n])

    def simulate(
        self, n_draws: int = 200, *, simulator: Any = None, random_state: Seed = None
    ) -> list[Any]:
        """Data sets for draws of `sample_posterior`: each is a run of the model, plus the noise.

        `simulator` is another model of the same parameters and parts, such as one that runs on
        into the future; it may leave parts out. With "resample" no noise is added.
        """
        rng, space = self._generator(random_state), self._space
        if simulator is not None:
            simulator = as_caller(simulator, space.names, space.integer, needs_rng=False)
        outputs = super().simulate(n_draws, simulator=simulator, random_state=rng)
        if self._stated.rows is not None:
            return outputs
        layout, rows = self._with_noise(
            [*map(self._stated.values_of, outputs)], rng, simulator is not None
        )
        return [layout.restore(row) for row in rows]

    def predictive_check(
        self,
        statistics: Any = None,
        *,
        alpha: float = 0.05,
        n_draws: int = 999,
        random_state: Seed = None,
    ) -> PredictiveCheck:
        """Compare the data, or `statistics` of them, with data drawn at the estimate."""
        errors, rng = self._estimate.errors, self._generator(random_state)
        width = len(errors.cells) if statistics is None else len(self._names)
        n, alpha = self._check_envelope(n_draws, width, alpha)
        if statistics is None:
            seen = np.sort(errors.cells)
            return _draws.predictive_check(
                self._estimate, lambda row: row[seen], self._cells[seen], alpha, n, rng
            )
        if self._covariates is not None:
            parts = self._covariates.bind(statistics)
            statistics = parts[0] if callable(statistics) else parts
        if self._stated.rows is not None:
            raise ValueError(
                "With noise='resample' only the fitted statistics have a covariance. Add these to "
                "the estimator's statistics, or compare the data with simulate()."
            )
        data = errors.layout.restore(errors.layout.values)
        function = fit_statistics(statistics, data, 1, 20)
        index = labels(read(function(data), "The output of statistics"))
        return _draws.predictive_check(
            self._estimate,
            lambda row: as_vector(function(errors.layout.restore(row)))[0],
            index,
            alpha,
            n,
            rng,
        )

    def check_coverage(
        self,
        alpha: float = 0.05,
        *,
        method: str = "profile",
        n_draws: int = 1000,
        random_state: Seed = None,
    ) -> CoverageCheck:
        """How often `conf_int` covers, in data sets drawn at the estimate."""
        method, alpha = check_option("method", method, METHODS), check_alpha(alpha)
        estimate, n, rng = self._estimate, self._check_draws(n_draws), self._generator(random_state)
        self._warn_unless_converged("its surrogate may misjudge the coverage.")
        seed, axes = draw_seed(rng), [[j] for j in range(len(self._names))]
        if method == "wald":
            deviates = _draws.wald_deviates(estimate, n, seed)
        else:
            deviates = np.transpose([_draws.ratio_deviates(estimate, j, n, seed) for j in axes])
        if method != "calibrated":
            if estimate.errors.has_only_sizes:
                deviates = _draws.as_normal(deviates, self._df)
            return coverage_of(deviates, self._names, METHODS[method], alpha)
        sizes = [self._null_sizes(j, n, rng) for j in axes]
        pvalues = np.transpose(
            [monte_carlo_pvalue(np.abs(d), s) for d, s in zip(deviates.T, sizes)]
        )
        return coverage_of(
            np.copysign(stats.norm.isf(pvalues / 2), deviates), self._names, method, alpha, 2
        )

    def validate_design(self) -> pd.DataFrame:
        """The mean and mean square of each value's error, when a near run is left out."""
        errors = self._estimate.surface.left_out()
        return pd.DataFrame(
            {"acve": errors.mean(axis=0), "mse": np.mean(errors**2, axis=0)}, self._cells
        )

    def plot_fit(self, ax: Any = None, *, part: str | None = None, alpha: float = 0.05) -> Any:
        """The data and the model, with bands for the model and for a new value, and the residuals.

        Data in parts get a panel each, and an array of axes is returned. Given axes show `part`.
        """
        X = self._covariates.table if self._covariates else None
        return _plots.plot_fit(ax, self._estimate, X, part, check_alpha(alpha))

    def plot_residuals(self, ax: Any = None) -> Any:
        """The standardised residuals, or the 30 largest. `plot_fit` shows them all."""
        residuals = self.statistics["residual"].dropna()
        is_shown = residuals.abs().rank(method="first", ascending=False) <= MOST_BARS
        plot_residuals(ax := get_axes(ax), residuals[is_shown])
        ax.set_title("" if is_shown.all() else f"The largest {MOST_BARS} of {len(residuals):,}")
        return ax

    def plot_deviance(
        self, ax: Any = None, *, params: Sequence[str] | None = None, reach: float = 4.0
    ) -> Any:
        """The deviance above its least in one or two parameters, with the runs and the optima."""
        estimate, index = self._estimate, self._plotted(params)

        def rise(points: Array) -> Array:
            return estimate.surface.deviance(points) - estimate.deviance

        half = reach * np.sqrt(np.diag(estimate.covariance))
        ax, runs = get_axes(ax), self._fit.runs.points
        plot_deviance(ax, self._space, rise, runs, estimate.optima, half, index)
        return ax

    def plot_convergence(self, ax: Any = None) -> Any:
        """The best run after each round, against the number of runs."""
        rounds, errors = self._fit.rounds, np.sqrt(np.diag(self._estimate.covariance))
        paths = np.array([past.point - self._estimate.point for past in rounds]) / errors
        plot_convergence(
            ax := get_axes(ax), self._names, [past.n_simulations for past in rounds], paths
        )
        ax.set_yscale("symlog")
        return ax

    def __getstate__(self) -> dict[str, Any]:
        state = self._without_unpicklable("_rerun", "_stated", "_covariates")
        if state["_stated"] is None:
            state["_stated"], state["_rerun"] = Stated(self._stated.errors, None, None), None
        return state

    def _with_noise(
        self, outputs: list[Any], rng: np.random.Generator, are_new: bool
    ) -> tuple[Layout, Array]:
        """Observations for outputs of the fitted model, or for new values of the same parts."""
        errors = self._estimate.errors
        errors = errors.like(Layout.of(outputs[0])) if are_new else errors
        means = np.array([errors.layout.flatten(output, "The output") for output in outputs])
        return errors.layout, errors.draw(means, rng, self._df_resid)

    def _estimate_rows(self, rows: Any) -> tuple[Array, Array]:
        """For other data sets: the estimates in the cube, and whether to trust each."""
        estimate, layout = self._estimate, self._estimate.errors.layout
        data = np.array([layout.flatten(one, "rows") for one in layout.data_sets(rows)])
        if not np.isfinite(estimate.errors.pearson(estimate.mean, data)).all():
            raise ValueError("rows lacks a value that the fitted data have. Fit it on its own.")
        points = estimate.refit(data)[0]
        # The noise's weights are those of the fitted data, which suit only data like them.
        is_near = np.abs(points - estimate.point) < 5 * np.sqrt(np.diag(estimate.covariance))
        is_sure = estimate.surface.miss(points) < 0.5
        return points, is_sure & (is_near & (points > 0) & (points < 1)).all(axis=1)

    def _expected(self, points: Array) -> tuple[Array, Array]:
        surface = self._estimate.surface
        return surface.outputs(points), surface.miss(points) < 1

    def _distance(self, observed: Any) -> float:
        errors = self._estimate.errors
        data = errors.layout.flatten(self._stated.values_of(observed), "observed")
        return float(np.sum(errors.pearson(self._estimate.mean, data) ** 2))

    def _profiler(self, alpha: float) -> Estimate:
        return self._estimate

    def _test_points(
        self, index: list[int], points: Array, method: str = "profile", **options: Any
    ) -> Tests:
        base = Results if self._method(method, options) == "wald" else ProfileResults
        tests = base._test_points(self, index, points)
        if method != "calibrated":
            return tests
        ratio = tests.statistic * (len(index) if isinstance(tests.df, tuple) else 1)
        pvalues = monte_carlo_pvalue(np.sqrt(ratio), self._null_sizes(index, **options))
        return Tests(ratio, pvalues, None, "Calibrated profile test")

    def _pieces(
        self, alpha: float, method: str = "profile", **options: Any
    ) -> list[list[Interval]]:
        axes = np.arange(len(self._names))
        if self._method(method, options) != "calibrated":
            return (Results if method == "wald" else ProfileResults)._pieces(self, alpha)
        sizes = np.sort([self._null_sizes([j], **options) for j in axes.tolist()])
        if (rank := int(alpha * (sizes.shape[1] + 1))) < 1:
            raise ValueError(f"alpha={alpha} needs n_draws of at least {np.ceil(1 / alpha):.0f}.")
        sets = axis_sets(self._estimate, self._space, axes, sizes[:, -rank].clip(1e-3))
        return [self._to_user_set(j, pieces) for j, pieces in enumerate(sets)]

    def _method(self, method: str, options: Mapping[str, Any]) -> str:
        if check_option("method", method, METHODS) != "calibrated" and options:
            raise ValueError(f'{quoted(options)} is for method="calibrated" only.')
        return method

    def _null_sizes(
        self, index: list[int], n_draws: int | None = None, random_state: Seed = None
    ) -> Array:
        """Where the draws keep the fit's own sizes, the errors of those are allowed for by t."""
        n = self._check_draws(n_draws or N_DRAWS, 19)
        seed = draw_seed(self._generator(random_state))
        sizes = np.abs(_draws.ratio_deviates(self._estimate, index, n, seed))
        if self._estimate.errors.has_only_sizes:
            return sizes
        return np.asarray(stats.t.isf(stats.norm.sf(sizes), self._df[index].min()))

    def _is_bounded(self, index: list[int], alpha: float, **options: Any) -> bool:
        return not self._unresolved[index].any()

    def _check_draws(self, n: int, minimum: int = 1) -> int:
        return check_draws("n_draws", n, len(self._names), minimum)

    @property
    def _cells(self) -> pd.Index:
        layout = self._estimate.errors.layout
        return pd.Index(layout.names or default_names(len(layout.values)))

    def _by_part(self, name: str) -> Any:
        values = {part.name: float(getattr(part, name)) for part in self._estimate.errors.parts}
        return values[WHOLE] if list(values) == [WHOLE] else pd.Series(values, name=name)

    def _facts(self, method: str = "profile", **options: Any) -> Mapping[str, str]:
        facts = {"Observations": str(self.nobs)}
        for part in self._estimate.errors.parts[:6]:
            size = f"dispersion {part.scale:.3g}" if part.is_count else f"sd {part.scale**0.5:.3g}"
            kind = "resampled" if self._estimate.errors.n_rows < np.inf else part.kind
            words = [kind] + [size] * part.is_estimated + [f"ρ {part.rho:.2f}"] * part.is_correlated
            facts["Noise" if part.name == WHOLE else f"Noise of {part.name}"] = ", ".join(words)
        if not np.isnan((goodness := self._goodness).pvalue):
            facts["Fit distance (df)"] = f"{goodness.statistic:.3f} ({goodness.df})"
            facts["Fit p-value"] = f"{goodness.pvalue:.3g}"
        return facts | {
            "Log-likelihood": format_number(self.llf, 1),
            "AIC": format_number(self.aic, 1),
            "Simulations": str(self.n_simulations),
            "Simulation error / std err": f"{self._estimate.simulation_error:.3f}",
            "Stopped by": self.stop_reason,
            "Converged": str(self.converged),
            "Intervals": METHODS[method],
        }
