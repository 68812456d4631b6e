"""The results of a quasi-likelihood fit."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._base.checks import (
    check_alpha,
    check_count,
    check_draws,
    check_option,
)
from ..._base.input import as_rows
from ..._base.linalg import diagonal
from ..._base.typing import Array, Seed
from ...exceptions import SkqleWarning
from ...inference import (
    CoverageCheck,
    HypothesisTest,
    Results,
    get_axes,
    monte_carlo_pvalue,
)
from ...simulation import Rerun, Status
from .._roots import Score, Target, recycled_data, reestimate, score_blocks
from .._rounds import Fit
from . import _diagnostics, _goodness, _posterior, _robust, _units
from ._envelope import PredictiveCheck
from ._observed import Observed
from ._predict import estimate_rows, expected_statistics
from ._predictive import check_fitted, check_others
from ._rows import Rows
from ._scores import (
    METHODS,
    ScoreResults,
    check_coverage,
    is_rival,
    simulate_replicates,
)
from ._shared import plot_convergence, plot_deviance
from ._unknown_noise import unknown_noise, with_extra_noise
from ._whole import gap_warnings, step_warnings, whole_estimate

WORTH_CALIBRATING = 0.1  # a χ² p-value above this is no sign of a poor fit


class QuasiLikelihoodResults(ScoreResults):
    """Estimates, tests and diagnostics of a `QuasiLikelihoodEstimator`.

    `test`, `conf_int`, `conf_set`, `confidence_region` and `summary` take ``method="score"`` (the
    default), ``"wald"`` or ``"calibrated"``. The last simulates its critical values, with
    ``n_draws=499`` data sets at each of about ten values of a parameter. Calls with the same
    ``n_draws`` and ``random_state`` share those simulations.

    Attributes
    ----------
    converged : bool
        A root was found and its error bars hold, however wide the simulation error makes them.
        A number for `tol` must be met. In a regression, the rows must also lie about as near the
        fitted model as simulated rows do.
    stop_reason : str
        "tol", a rule of `stop_when`, "max_simulations", or "no simulator".
    n_simulations : int
        All that the fit rests on, failed ones and those made elsewhere included.
    n_failed : int
    simulation_bse : Series
        The part of `bse` that is due to simulation.

    Notes
    -----
    The ends of a score interval are found to about 1% of a standard error.

    With one parameter the calibrated test is exact at the simulated values, and interpolated
    between them. With several it is approximate, and a joint test more so. Its intervals grow wider
    if the fit had few simulations or a statistic has few values. An interval needs `n_draws` of at
    least 4 / alpha, and a p-value near 2 / n_draws means "this or less". The search for a set stops
    at a bound, or at the first firm rejection beyond the roots. `bse` and `pvalues` are unchanged.
    """

    _title = "Quasi-Likelihood Results"

    def __init__(
        self,
        fit: Fit,
        rerun: Rerun | None,
        observed: Observed | None,
        warnings: Sequence[SkqleWarning],
        progress: bool = False,
    ) -> None:
        self._attach(fit, rerun, progress)
        self._observed = observed
        sets_noise, extra = unknown_noise(self._atlas, self._root)
        if sets_noise.any():
            fit.roots = [with_extra_noise(root, extra) for root in fit.roots]
            self._root = fit.roots[0]
        space, root = fit.space, self._root
        self._efficient = fit.efficient_root()
        self._stretch = space.stretch(root.point)
        cov = root.covariance * np.outer(self._stretch, self._stretch)
        cov[self._unresolved, self._unresolved] = np.inf
        # Calibrating takes time, and cannot turn a good fit into a poor one.
        goodness = self.gof_test(
            "auto" if self.gof_test("chi2").pvalue < WORTH_CALIBRATING else "chi2"
        )
        found = [*warnings, *_diagnostics.find_warnings(fit, goodness, sets_noise)]
        estimate, gap = whole_estimate(space, root.chart, root.target, root.point, root.covariance)
        found += step_warnings(fit, rerun) + gap_warnings(space, gap)
        super().__init__(space.names, estimate[space.free], cov, found, fixed=space.fixed)

        self.stop_reason = fit.stopping_rule() or ("max_simulations" if rerun else "no simulator")
        self.converged = _diagnostics.has_converged(fit)
        self.n_failed = fit.log.count(Status.FAILED)
        self.n_simulations = fit.log.count(Status.DONE) + self.n_failed
        errors = np.sqrt(np.diag(root.simulation_covariance)) * self._stretch
        self.simulation_bse = self._series(errors, "simulation_bse", fill=0.0)

    @property
    def history(self) -> pd.DataFrame:
        """The best root after each round of simulations."""
        rounds = self._fit.rounds
        progress = {
            "n_simulations": [past.n_simulations for past in rounds],
            "phase": [past.phase for past in rounds],
            "simulation_error": [past.measures["tol"] for past in rounds],
            "distance": [past.distance for past in rounds],
            "n_roots": [past.n_roots for past in rounds],
        }
        return self._beside_points([past.point for past in rounds], progress).rename_axis("round")

    @property
    def roots(self) -> pd.DataFrame:
        """Every root, the estimate first, with its fit and the checks (4.25) of qle's vignette."""
        rows = [
            {
                "distance": root.distance,
                "deviance": root.score.deviance[0],
                "on_bound": root.on_bound.any() or root.on_edge,
                "rival": is_rival(root, self._root),
                **_diagnostics.root_checks(root),
            }
            for root in self._fit.roots
        ]
        return self._beside_points([root.point for root in self._fit.roots], rows)

    @property
    def statistics(self) -> pd.DataFrame:
        """A row per statistic.

        `residual` is standardised, and compares the statistic with what the others predict for
        it. `information_lost` is the share lost without it, in the direction that suffers most.
        """
        standardiser, score = self._fit.standardiser, self._root.efficient
        residual, lost = _diagnostics.statistic_checks(self._root)
        std = np.sqrt(np.diag(score.covariance[0])) * standardiser.scale[standardiser.kept]
        columns = {"std": std, "residual": residual, "information_lost": lost}
        table = pd.DataFrame(columns, index=standardiser.kept_names).reindex(standardiser.names)
        table.insert(0, "observed", self._fit.observed.mean(axis=0))
        table.insert(1, "expected", standardiser.restore(score.moments.mean[0]))
        return table.fillna({"information_lost": 0.0})

    @property
    def sensitivity(self) -> pd.DataFrame:
        """d estimate / d statistic, in the user's units: a row per parameter."""
        standardiser = self._fit.standardiser
        slopes = self._root.score.sensitivity[0] / standardiser.scale[standardiser.kept]
        table = pd.DataFrame(self._stretch[:, None] * slopes, self._names, standardiser.kept_names)
        return table.reindex(index=self._all_names, columns=standardiser.names, fill_value=0.0)

    def gof_test(
        self, method: str = "auto", *, n_draws: int = 199, random_state: Seed = None
    ) -> HypothesisTest:
        """Test the model by the Mahalanobis distance at the estimate.

        Parameters
        ----------
        method : {"auto", "chi2", "monte_carlo"}
            "chi2" refers it to χ² with p − q degrees of freedom. So does "auto", unless the
            fit's simulations contradict that; it then refers it to them, or to F if they are few.
            "monte_carlo" draws
            `n_draws` data sets as `bootstrap` does.
        """
        check_option("method", method, ["auto", "chi2", "monte_carlo"])
        if unmatched := self._fit.unmatched:
            return _goodness.chi2_test(self._efficient, np.array(list(unmatched.values())))
        if not (df := _goodness.degrees_of_freedom(self._efficient)):
            return _goodness.NOTHING_TO_TEST
        if method != "monte_carlo":
            return _goodness.chi2_test(self._efficient) if method == "chi2" else self._calibrated
        points, target = self._redraw(n_draws, random_state)
        distances = Score(self._atlas, points, target.efficient()).distance
        pvalue = float(monte_carlo_pvalue(self._root.distance, distances))
        return _goodness.outcome(self._root.distance, pvalue, df, "Monte Carlo")

    def bootstrap(self, n_draws: int = 200, *, random_state: Seed = None) -> pd.DataFrame:
        """Simulate `n_draws` data sets at the estimate, and re-estimate each from the surrogate.

        These calls come on top of `max_simulations`. Without a simulator, the residuals of the
        fit's simulations are resampled.

        Returns
        -------
        DataFrame
            Per parameter: estimate, mean, bias, std, rmse, the predicted error (`bse`), its
            root mean square over the draws, and the relative difference 1 − rmse / predicted.
        """
        points, target = self._redraw(check_count("n_draws", n_draws, 2), random_state)
        return self._bootstrap_table(
            points, diagonal(Score(self._atlas, points, target).estimate_covariance)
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
        """The same estimates, with errors that hold even if the model is wrong.

        They come from resampling the observed data, and are about the parameters at which the
        model comes closest to the truth. A regression, and a poor fit, take further simulations.

        Parameters
        ----------
        cov_type : {"HC1", "cluster", "HAC"} or int, optional
            As in statsmodels: resample rows ("HC0" to "HC3" alike), `groups`, or blocks. By
            default the other arguments decide. A number is the `block_size`.
        groups : labels, one per row, or a column's name, optional
            Resample whole groups, for rows that depend on others of their group. By default those
            of a regressor's fit. Few or unequal groups give wider intervals, from Student's t.
        block_size : int, optional
            Resample blocks of this many consecutive rows, for rows that depend on their neighbours.
        maxlags : int, optional
            The same as ``block_size=maxlags + 1``.
        use_t : bool, optional
            False gives normal quantiles in place of Student's.
        use_correction : bool
            Has no effect: the jackknife always corrects for small samples.
        n_draws : int, optional
            The number of resamples. The default of 2,000 gives a standard error to about 2%.

        Notes
        -----
        The method is a jackknife of at least four rows, groups or blocks, along the data's first
        axis. Outside the regressor, the statistics' expected values must not depend on which rows
        are left. The errors include the simulation error. A poor fit takes about as many new
        simulations as the fit had, and a regression takes 100.

        The statistics and their weights count as fixed, which matters only if the fit is poor.
        Intervals are symmetric, cut to the bounds, and ignore rival roots.
        """
        rng, rows = (
            self._generator(random_state),
            Rows(self._fit.names, self._fit.observed, self._observed),
        )
        units = _units.read_units(cov_type, groups, block_size, maxlags)
        plan = _units.plan_deletions(rows, units, n_draws, rng)
        # Within the model's own noise, the residual is too small to change the slope of the score.
        poor = self.gof_test("chi2").pvalue < _diagnostics.POOR_FIT
        return _robust.robust_results(self, rows, plan, poor, use_t is None or use_t, rng)

    def sample_posterior(self, n_draws: int = 4000, random_state: Seed = None) -> pd.DataFrame:
        """Independent draws from the posterior, a column per parameter. Nothing is simulated.

        The prior is the estimator's, cut to the bounds; by default it is flat on the search scale.

        The likelihood of the statistics is learned around each mode. Their noise is normal, unless
        the runs clearly prefer a mixture of normals; for counts that are nearly always zero it
        stays normal. If parameters act only on spreads or correlations, all moments are modelled
        as sums of one curve per parameter, which finds mirror modes but misses interactions.
        """
        n = check_draws("n_draws", n_draws, len(self._all_names))
        points = _posterior.sample_posterior(
            self._fit, self._atlas, n, self._generator(random_state)
        )
        return self._fit.space.to_frame(points)

    def predictive_check(
        self,
        statistics: Any = None,
        *,
        alpha: float = 0.05,
        n_draws: int = 999,
        random_state: Seed = None,
    ) -> PredictiveCheck:
        """Compare the data with simulations at the estimate, allowing for the fitting.

        Parameters
        ----------
        statistics : as the estimator takes it, optional
            By default those of the fit. A Series with numbers for labels is plotted as a curve.
        alpha : float
            The level of the envelope, for all statistics together.
        n_draws : int
            The number of simulations. Statistics other than the fit's take half as many again.
        """
        rerun, rng = self._simulator_for("predictive_check"), self._generator(random_state)
        n, alpha = self._check_envelope(n_draws, len(self._fit.names), alpha)
        theta = np.tile(self.params, (n, 1))
        if statistics is None:
            return check_fitted(self._fit, rerun, theta, alpha, rng)
        return check_others(self._fit, rerun, theta, alpha, rng, statistics, self._observed)

    def check_coverage(
        self,
        alpha: float = 0.05,
        *,
        method: str = "score",
        n_draws: int = 1000,
        random_state: Seed = None,
    ) -> CoverageCheck:
        """How often `conf_int` covers, in data sets simulated at the estimate.

        Each is analysed with the fit's surrogate, so it costs one simulation and not a fit. The
        check therefore cannot see a search that would go wrong on other data.

        Parameters
        ----------
        alpha : float
        method : {"score", "wald", "calibrated"}
            The intervals to check. "calibrated" takes `n_draws` more simulations per parameter.
        n_draws : int
            The number of data sets.

        Returns
        -------
        CoverageCheck
            With a ``table`` and a ``plot()``.
        """
        method, alpha = check_option("method", method, METHODS), check_alpha(alpha)
        rerun, n = self._simulator_for("check_coverage"), self._check_draws(n_draws)
        self._warn_unless_converged("its surrogate may misjudge the coverage.")
        rng = self._generator(random_state)
        return check_coverage(self._fit, self._profiler(), rerun, method, alpha, n, rng)

    def validate_design(self) -> pd.DataFrame:
        """Leave-one-out checks of the surrogate near the estimate, a row per statistic.

        `acve` and `mse` are the mean and mean square of the errors in predicting a left-out
        simulation. `ascve` is their mean square in units of the predicted error: near 1 if the
        surrogate and V are right.
        """
        standardiser, chart = self._fit.standardiser, self._root.chart
        errors, variances = chart.leave_one_out()
        scale = standardiser.scale[standardiser.kept]
        raw = errors * scale
        terms = {"acve": raw, "mse": raw**2, "ascve": errors**2 / variances}
        means = {key: np.average(rows, 0, chart.weights) for key, rows in terms.items()}
        return pd.DataFrame(means, index=standardiser.kept_names).reindex(standardiser.names)

    def plot_deviance(
        self, ax: Any = None, *, params: Sequence[str] | None = None, reach: float = 4.0
    ) -> Any:
        """The quasi-deviance in one or two parameters, with the simulated points and the roots.

        Other parameters stay at their estimates. The plot extends `reach` standard errors each
        way; ``reach=np.inf`` shows the whole box.
        """
        fit, target, index = self._fit, self._root.target, self._plotted(params)

        def deviance(points: Array) -> Array:
            parts = score_blocks(target, points)
            return np.concatenate([Score(self._atlas, points[p], target).deviance for p in parts])

        roots = np.array([root.point for root in fit.roots])
        half = reach * np.sqrt(np.diag(self._root.covariance))
        plot_deviance(ax := get_axes(ax), fit.space, deviance, fit.runs.points, roots, half, index)
        return ax

    def plot_convergence(self, ax: Any = None) -> Any:
        """The estimates after each round, against the number of simulations."""
        rounds, final = self._fit.rounds, self._fit.rounds[-1]
        paths = np.array([past.point - final.point for past in rounds]) / np.sqrt(
            np.diag(final.covariance)
        )
        counts, errors = zip(*((past.n_simulations, past.measures["tol"]) for past in rounds))
        plot_convergence(ax := get_axes(ax), self._names, list(counts), paths, np.array(errors))
        return ax

    def __getstate__(self) -> dict[str, Any]:
        state = self._without_unpicklable("_rerun", "_observed")
        if state["_rerun"] is None:
            state["_calibrations"] = {}
        return state

    @cached_property
    def _calibrated(self) -> HypothesisTest:
        return _goodness.calibrated_test(self._efficient)

    def _estimate_rows(self, rows: Any) -> tuple[Array, Array]:
        """For other rows of statistics: the estimates in the cube, and whether to trust each."""
        return estimate_rows(self._fit, self._atlas, as_rows(rows, self._fit.names, "rows"))

    def _expected(self, points: Array) -> tuple[Array, Array]:
        mean, resolved = expected_statistics(self._atlas, points, len(self._fit.names))
        return self._fit.standardiser.restore(mean), resolved

    def _redraw(self, n: int, random_state: Seed) -> tuple[Array, Target]:
        fit, n, rng = self._fit, self._check_draws(n), self._generator(random_state)
        if self._rerun is None:
            return reestimate(self._atlas, self._root, recycled_data(self._root, n, rng))
        data = simulate_replicates(fit, self._rerun, np.tile(self.params, (n, 1)), rng)
        return reestimate(self._atlas, self._root, data)

    def _facts(self, method: str = "score", **options: Any) -> Mapping[str, str]:
        goodness, fit = self.gof_test(), self._fit
        pvalue = "nothing to test" if np.isnan(goodness.pvalue) else f"{goodness.pvalue:.3g}"
        criterion = "quasi-deviance" if fit.options.weights is None else "Mahalanobis"
        return {
            "Criterion": criterion if fit.unmatched is None else "learned score",
            "Statistics": str(len(fit.standardiser.kept_names)),
            "Data sets": str(len(fit.observed)),
            "Fit distance (df)": f"{goodness.statistic:.3f} ({goodness.df})",
            "Fit p-value": pvalue + " (rows misfit)" * bool(fit.row_warnings),
            "Simulations": str(self.n_simulations),
            "Simulation error / std err": f"{self._root.simulation_error:.3f}",
            "More runs would cut std err by": _diagnostics.gain_from_more_runs(self._root),
            "Stopped by": self.stop_reason,
            "Converged": str(self.converged),
            "Intervals": METHODS[method],
        }
