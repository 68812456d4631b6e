"""The results of a log-likelihood metamodel."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._base.checks import check_alpha, check_option, check_positive
from .._base.exceptions import warn
from .._base.input import as_point
from .._base.linalg import blocks
from .._base.polynomial import monomials, term_names, to_raw_units
from .._base.typing import Array, Interval
from .._numerics import logged, unlogged
from ..exceptions import IdentificationWarning, SkqleWarning
from ..inference import (
    BoxResults,
    HypothesisTest,
    Tests,
    add_key,
    follow_scales,
    format_number,
    get_axes,
    plain,
)
from ._kriged import KrigedProfile
from ._polynomial import Metamodel, polynomial_sets, polynomial_tests, positive_part, profile_points
from ._scl import scl

Method = TypeVar("Method", bound=Callable[..., Any])

METHODS = {
    "auto": "guarded slope",
    "profile": "kriged profile",
    "f": "F",
    "monte_carlo": "Monte Carlo",
    "mcap": "MCAP",
}


def _shows_target(method: Method) -> Method:
    """The same method, with `target` for ``**options`` in the signature that help() shows."""

    @wraps(method)
    def call(*args: Any, **options: Any) -> Any:
        return method(*args, **options)

    signature = inspect.signature(method)
    *named, _ = signature.parameters.values()
    target = signature.parameters["method"].replace(name="target")
    call.__signature__ = signature.replace(parameters=[*named, target])  # type: ignore[attr-defined]
    return cast(Method, call)


class MetamodelResults(BoxResults):
    """Estimates and tests of a `SimLogLikMetamodel`. Numbers in brackets refer to Park's paper.

    `test`, `conf_int`, `conf_set`, `confidence_region`, `summary` and `plot` take

    target : {"parameter", "mesle"}
        "parameter" counts the data's sampling error, and is the default wherever the method can
        measure that. "mesle" is the maximiser for these data, and counts simulation error alone.
    method : {"auto", "profile", "f", "monte_carlo", "mcap"}
        "auto" is the kriged "profile" after a search with little noise, and otherwise the guarded
        slope test. The others are the paper's F test, its Appendix C, and the adjusted profile.

    Attributes
    ----------
    converged : bool
        Whether the peak was found. If not, standard errors and default intervals are infinite.
    llf, aic, llf_error, aic_error : float
        The mean simulated log-likelihood at the estimate, −2 llf + 2 q, and their standard errors
        from simulation; NaN without a peak. A particle filter's llf is too low by about half the
        variance of its runs, which these errors leave out.
    sigma2, sigma2_second_stage : float
        The noise variance (18), and its second-stage estimate (29).
    K1, K2 : DataFrame or None
        Per observation, the variance of the slope and minus the curvature. None for totals.
    block_size : int or None
    n_simulations : int
        All of them, also those that the fit leaves out.
    simulation_bse : Series
        The part of `bse` that is due to simulation.

    Notes
    -----
    The **kriged profile** is not in the paper. For twice the fall W from the top and its kriging
    error s, the statistic is W² / (bW + s²). With n > 5d observations b is n / (n − d), as in a
    normal regression, and otherwise 1. `bse` is the distance at which the statistic reaches 1. It
    ignores the size of `sample_weight`, and gives no p-value without a peak.

    The **guarded slope test** departs from the paper's F test (Propositions 3.3 and 3.4) in three
    ways. Terms beyond `degree`, which would bias the slope, are random effects. The data's share
    of the slope's variance is measured at the tested value, with Satterthwaite's degrees of
    freedom. And it assumes one peak, so that its sets are intervals and not half-lines: a value is
    rejected if any between it and the estimate is.

    After a search, `coefficients`, `K1`, `K2` and the paper's tests describe a polynomial fitted
    to the runs near the top.
    """

    _title = "Log-Likelihood Metamodel Results"
    _option_names = ("method", "target")
    test = _shows_target(BoxResults.test)
    conf_int = _shows_target(BoxResults.conf_int)
    conf_set = _shows_target(BoxResults.conf_set)
    confidence_region = _shows_target(BoxResults.confidence_region)
    summary = _shows_target(BoxResults.summary)
    to_frame = _shows_target(BoxResults.to_frame)

    def __init__(
        self,
        model: Metamodel,
        profile: KrigedProfile,
        *,
        has_bounds: bool,
        n_simulations: int,
        seed: int,
        warnings: Sequence[SkqleWarning],
        converged: bool,
        default_method: str,
    ) -> None:
        self._default_method, space = default_method, profile.runs.space
        self._model, self._profile, self._space, self._seed = model, profile, space, seed
        self._has_bounds = has_bounds
        self._stretch = model.scale * np.where(self._log, self._to_user(model.peak), 1)
        self.converged = converged
        params, cov, simulation_cov = self._estimate()
        if not converged:
            cov = simulation_cov = np.diag(np.full(len(params), np.inf))
        super().__init__(space.names, params, cov, warnings, fixed=space.fixed)
        errors = np.sqrt(np.diag(simulation_cov))
        self.simulation_bse = self._series(errors, "simulation_bse", fill=0.0)
        self.n_simulations = n_simulations
        self.sigma2, m = model.regression.sigma2, len(model.points)
        self.sigma2_second_stage = self.sigma2 * m / (m - 1)
        self.llf, self.llf_error = self._height() if converged else (np.nan, np.nan)
        self.aic, self.aic_error = 2 * (space.n_free - self.llf), 2 * self.llf_error
        self.block_size = model.sampling and model.sampling.block_size

    @property
    def K1(self) -> pd.DataFrame | None:
        sampling = self._model.sampling
        return None if sampling is None else self._per_observation(positive_part(sampling.k1))

    @property
    def K2(self) -> pd.DataFrame | None:
        return self._per_observation(-self._model.regression.plain.hessian(self._model.peak))

    @property
    def pvalues(self) -> pd.Series:
        """Of the default test that each parameter is zero, so they agree with `conf_int`."""
        return self._pvalues()

    @property
    def coefficients(self) -> pd.Series:
        """Of the least-squares polynomial (17). A term ``a:b`` holds twice the paper's c_ab."""
        model, plain_fit = self._model, self._model.regression.plain
        values = to_raw_units(model.centre, model.scale, plain_fit.degree) @ plain_fit.coefficients
        values[0] += model.level
        names = [f"log({name})" if log else name for name, log in zip(self._names, self._log)]
        return pd.Series(values, index=term_names(names, plain_fit.degree), name="coefficients")

    def cubic_test(self) -> HypothesisTest:
        """The F test that a quadratic suffices, against a cubic (36)."""
        return self._model.regression.next_order_test(3)

    def metamodel_test(self, coefficients: Any, sigma2: float) -> HypothesisTest:
        """Test the `coefficients` and the noise variance together (Proposition 3.1)."""
        model, regression = self._model, self._model.regression
        null = as_point(coefficients, list(self.coefficients.index), "coefficients")
        sigma2, m = check_positive("sigma2", sigma2), len(model.points)
        mean = monomials(model.restore(model.points), regression.degree) @ null - model.level
        squares = regression.weights @ (regression.totals - mean) ** 2
        statistic = float(m * np.log(self.sigma2 / sigma2) - squares / sigma2 + m) / 2
        pvalue = float(scl.cdf(statistic, m, len(null)))
        return HypothesisTest(statistic, pvalue, (m, len(null)), "Metamodel likelihood ratio (SCL)")

    def second_order_mesle(self) -> pd.DataFrame:
        """The maximiser of mean + variance / 2 (Definition 4.1), and its simulation error.

        For normal noise that is the maximum likelihood estimate.
        """
        model = self._model
        corrected = model.with_half_variance(self._names)
        if not corrected.has_peak:
            warn(
                IdentificationWarning(
                    "Mean plus half the variance has no maximum in the sampled range: the Jensen "
                    "bias is large, or the noise hides it."
                )
            )
        params = self._to_user(corrected.restore(corrected.peak))
        stretch = corrected.scale * model.scale * np.where(self._log, params, 1)
        errors = np.sqrt(np.diag(corrected.estimate_covariance(with_data=False))) * stretch
        return pd.DataFrame({"params": params, "simulation_bse": errors}, index=self._names)

    def plot(
        self,
        ax: Any = None,
        *,
        param: str | None = None,
        alpha: float = 0.05,
        method: str | None = None,
        target: str | None = None,
    ) -> Any:
        """The simulated log-likelihoods along one parameter, with the fit and the confidence set.

        With several parameters the curve is the profile, and each point keeps its residual.
        """
        (j,), ax = self._locate(self._names[:1] if param is None else param), get_axes(ax)
        along, totals, grid, heights = self._curve(j)
        ax.plot(along, totals, ".", color="gray", ms=3, label="simulations")
        ax.plot(grid, heights, label="fit")
        follow_scales(ax, self._log[[j]])
        ax.set_xlim(limits := ax.get_xlim())
        pieces = self._sets(check_alpha(alpha), method=method or "auto", target=target)[j]
        label = f"{100 * (1 - alpha):g}% set"
        if not np.isfinite(pieces).all():
            label += " (unbounded)"
        for i, piece in enumerate(pieces):
            ax.axvspan(*np.clip(piece, *limits), alpha=0.15, label=None if i else label)
        ax.axvline(self._params[j], color="black", linestyle=":", label="estimate")
        ax.set(xlabel=plain(self._names[j]), ylabel="simulated log-likelihood")
        add_key(ax)
        return ax

    def _estimate(self) -> tuple[Array, Array, Array]:
        """The estimate, its covariance, and the part of that from simulation."""
        total, simulation = map(self._model.estimate_covariance, [True, False])
        if self._default_method == "mcap":
            total = total + self._model.inverse_curvature
        params = np.clip(self._to_user(self._model.peak), *self._bounds.T)
        return params, self._in_user_units(total, 1), self._in_user_units(simulation, 1)

    def _height(self) -> tuple[float, float]:
        """The surface at the estimate, and its standard error."""
        model, surface = self._model, self._model.surface
        terms = monomials(model.peak[None], surface.degree)[0]
        variance = max(terms @ surface.error @ terms, 0)
        return float(model.level + terms @ surface.coefficients), float(np.sqrt(variance))

    def _expected(self, theta: Array) -> Array:
        model = self._model
        points = model.standardise(self._space.search_scale(theta))
        parts = blocks(len(points), len(model.surface.coefficients))
        return model.level + np.concatenate([model.surface.value(points[part]) for part in parts])

    def _curve(self, j: int) -> tuple[Array, Array, Array, Array]:
        """Parameter j and the height of the runs, then of points on its profile."""
        model, along = self._model, self._model.points[:, j]

        def profile(values: Array) -> Array:
            points = profile_points(model, model.surface, [j], values[:, None])[0]
            return model.level + model.surface.value(points)

        grid = np.linspace(along.min(), along.max(), 200)
        heights = profile(along) + model.regression.totals - model.surface.value(model.points)
        return self._to_user(along, j), heights, self._to_user(grid, j), profile(grid)

    @property
    def _bounds(self) -> Array:
        """Without bounds from the user, the space is only the range of the runs."""
        limits = self._space.free_bounds
        return limits if self._has_bounds else np.broadcast_to([-np.inf, np.inf], limits.shape)

    def _method(self, method: str = "auto", **_: Any) -> str:
        check_option("method", method, METHODS)
        return self._default_method if method == "auto" else method

    def _to_user(self, points: Array, index: Any = slice(None)) -> Array:
        values = self._model.centre[index] + self._model.scale[index] * points
        return unlogged(values, self._log[index])

    def _from_user(self, values: Array, index: list[int]) -> Array:
        values = logged(values, self._log[index])
        return (values - self._model.centre[index]) / self._model.scale[index]

    def _in_user_units(self, matrix: Array, power: int) -> Array:
        return matrix * np.outer(self._stretch, self._stretch) ** power

    def _per_observation(self, matrix: Array) -> pd.DataFrame | None:
        if (sampling := self._model.sampling) is None:
            return None
        values = self._in_user_units(matrix, -1) / sampling.n_observations
        return pd.DataFrame(values, index=self._names, columns=self._names)

    def _target(self, target: str | None, method: str) -> str:
        possible = self._method(method) in ("profile", "mcap") or self._model.sampling is not None
        target = target or ("parameter" if possible else "mesle")
        check_option("target", target, ["parameter", "mesle"])
        if target == "parameter" and not possible:
            raise ValueError(
                "target='parameter' needs a log-likelihood per observation, to measure the data's "
                "variation. With totals alone use target='mesle' or method='profile'."
            )
        if target == "mesle" and method == "mcap":
            raise ValueError("method='mcap' gives an interval for target='parameter' only.")
        return target

    def _standard_tests(self, index: list[int], values: Array, **options: Any) -> Tests:
        method, with_data = self._method(**options), self._counts_data(**options)
        return polynomial_tests(self._model, method, with_data, self._seed, index, values)

    def _test_points(self, index: list[int], points: Array, **options: Any) -> Tests:
        if self._method(**options) == "profile":
            tests = self._profile.tests[self._counts_data(**options)]._test_points(index, points)
            pvalue = tests.pvalue if self.converged else np.full(len(points), np.nan)
            return tests._replace(pvalue=pvalue, pvalue_range=None)
        tests = self._standard_tests(index, self._from_user(points, index), **options)
        if self._space.constraint is not None:
            values = self._profile.tests[True]._in_cube(index, points)[0]
            held = np.tile(np.isin(np.arange(len(self._names)), index), (len(points), 1))
            excluded = ~self._profile.is_feasible(held, values)
            tests.statistic[excluded], tests.pvalue[excluded] = np.inf, 0
        return tests

    def _counts_data(self, target: str | None = None, method: str = "auto") -> bool:
        return self._target(target, method) == "parameter"

    def _pieces(self, alpha: float, **options: Any) -> list[list[Interval]]:
        method, with_data = self._method(**options), self._counts_data(**options)
        if method not in ("auto", "profile"):
            return self._polynomial_pieces(alpha, **options)
        if not self.converged:
            return [[(-np.inf, np.inf)] for _ in self._names]
        if method == "auto":
            # The test has no gaps, but its grid may leave some.
            sets = self._polynomial_pieces(alpha, **options)
            hulls = np.clip([(p[0][0], p[-1][1]) for p in sets], *self._bounds.T[..., None])
            return [[(low, high)] for low, high in hulls.tolist()]
        # A set that reaches the edge of runs made elsewhere has no known end there.
        sets = []
        for j, pieces in enumerate(self._profile.tests[with_data]._pieces(alpha)):
            at_edge = [np.equal(pieces, edge) for edge in self._space.free_bounds[j]]
            sets.append([(a, b) for a, b in np.select(at_edge, self._bounds[j], pieces).tolist()])
        return sets

    def _polynomial_pieces(self, alpha: float, **options: Any) -> list[list[Interval]]:
        tests, widths = partial(self._standard_tests, **options), 2 * self._bse / self._stretch
        return [
            [(low, high) for low, high in self._to_user(np.array(pieces), j).tolist()]
            for j, pieces in enumerate(polynomial_sets(self._model, tests, alpha, widths))
        ]

    def _pvalues(self, **options: Any) -> pd.Series:
        zero, d = np.zeros((1, 1)), len(self._names)
        values = [self._test_points([j], zero, **options).pvalue[0] for j in range(d)]
        return self._series(np.array(values), "pvalues")

    def _columns(
        self, target: str | None = None, method: str = "auto", **_: Any
    ) -> list[pd.Series]:
        model, bse = self._model, self.bse
        if self._target(target, method) == "mesle":
            bse = self.simulation_bse.rename("bse")
        elif method == "profile" and self._default_method != "profile" and self.converged:
            errors = np.sqrt(np.diag(self._profile.covariance))
            bse = self._series(errors * self._space.stretch(self._profile.best.top), "bse", 0.0)
        elif method == "mcap":
            variance = np.diag(model.inverse_curvature + model.estimate_covariance(with_data=False))
            bse = self._series(np.sqrt(variance) * self._stretch, "bse", fill=0.0)
        tvalues = (self.params / bse).where(bse > 0).rename("tvalues")
        return [self.params, bse, tvalues, self._pvalues(target=target, method=method)]

    def _is_bounded(self, index: list[int], alpha: float, **options: Any) -> bool:
        """Whether the test rejects far away, along the axes and in many other directions."""
        method = self._method(**options)
        if method == "profile" or (method == "auto" and (self._has_bounds or not self.converged)):
            return super()._is_bounded(index, alpha, **options)
        rng, k = np.random.default_rng(0), len(index)
        directions = np.vstack([np.eye(k), rng.normal(size=(200 * (k - 1), k))])
        far = 1e8 * np.vstack([directions, -directions])
        return bool((self._standard_tests(index, far, **options).pvalue <= alpha).all())

    def _plot_limits(self, alpha: float, **options: Any) -> Array:
        if self._method(**options) == "profile":
            margins = np.outer(self._whole, [-1, 1])
            return super()._plot_limits(alpha, **options) + margins
        peak = self._model.peak
        hulls = self._from_user(self._ends(alpha, **options).T, list(range(len(peak))))
        return self._to_user(np.clip(peak + 1.8 * (hulls - peak), -3, 3)).T

    def _facts(self, target: str | None = None, method: str = "auto") -> Mapping[str, str]:
        sampling, (size, noise) = self._model.sampling, self._size_and_noise()
        return {
            "Converged": str(self.converged),
            "Target": self._target(target, method),
            "Test": METHODS[self._method(method)],
            **self._fit_facts(),
            "Simulations (in the fit)": f"{self.n_simulations} ({size})",
            "Observations": str(sampling.n_observations) if sampling else "totals",
            "Block size": str(self.block_size or "-"),
            "Noise std": format_number(noise),
        }

    def _fit_facts(self) -> Mapping[str, str]:
        return {
            "Fit": "quadratic" if self._model.surface.is_quadratic else "with higher terms",
            "Cubic test p-value": f"{self.cubic_test().pvalue:.3g}",
        }

    def _size_and_noise(self) -> tuple[int, float]:
        return len(self._model.points), np.sqrt(self.sigma2)

    @property
    def _alert(self) -> str:
        return "" if self.converged else "NOT CONVERGED: the peak was not found; see the warnings."

    def _notes(self, sets: list[list[Interval]], **options: Any) -> list[str]:
        notes = ["P-values and intervals come from the test named above, not from coef / std err."]
        if self.converged:
            notes.append(
                f"AIC {self.aic:.1f} ± {self.aic_error:.2g} from simulation. A particle filter's "
                "is also too high, by about the variance of its log-likelihoods."
            )
        if not self._counts_data(**options):
            notes.append("The errors are those of simulation alone: they leave out sampling error.")
        elif self._method(**options) == "profile" and self.converged:
            notes += self._describe_dispersion()
        if self.converged and not all(np.isfinite(pieces).all() for pieces in sets):
            notes.append("A set is unbounded: simulate more often, or over a wider range.")
        return notes + super()._notes(sets)

    def _describe_dispersion(self) -> list[str]:
        factors = np.sqrt(self._profile.dispersion)
        listed = [f"{f:.2f} for {n!r}" for n, f in zip(self._names, factors) if abs(f - 1) > 0.05]
        text = (
            "The observations vary more than the curvature implies, as when the model is "
            f"wrong. Errors and intervals are scaled by {', '.join(listed)}."
        )
        if self._profile.loglik.ndim == 1:
            return ["With totals alone, the errors assume that they are a true log-likelihood."]
        return [text] if listed else []
