"""What an experiment is expected to give."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Gaussian

from .._base.checks import (
    as_generator,
    check_alpha,
    check_count,
    check_draws,
    check_option,
    check_positive,
    quoted,
)
from .._base.exceptions import warn
from .._base.typing import Array, Seed
from ..exceptions import ConvergenceWarning, IdentificationWarning, SkqleWarning
from ..inference import Results, Summary, format_number, get_axes
from . import _plots
from ._model import (
    Derived,
    Design,
    Independent,
    NonlinearResponse,
    Problem,
    Quantities,
    pilot_draws,
)
from ._optimise import efficient_rounding
from ._power import simulated_power, wald_power
from ._precision import Precision, efficiency_bound

ROUNDING = 1e-12  # of a standard error; what a change of basis leaves of a zero


class DesignResults(Results):
    """The precision that a design is expected to give, averaged over the prior.

    `params` is the prior mean (NaN without a prior) and `bse` the prior mean of the standard
    errors: for a weighted design, those of a single run. Tests and intervals are the ones that
    the experiment would give if its estimates were `params`. What a singular design cannot estimate
    has an infinite standard error.
    """

    _title = "Robust Design: Expected Results"

    def __init__(
        self,
        problem: Problem,
        design: Design,
        weighted: bool,
        errors_name: str,
        warnings: Sequence[SkqleWarning] = (),
        quantities: Quantities | None = None,
    ) -> None:
        """The results are for the parameters, unless `quantities` are given."""
        self._problem, self._design, self._quantities = problem, design, quantities
        self._weighted, self._errors_name = weighted, errors_name
        weights = problem.held_out.draws.weights
        precision = Precision.of(problem, design, quantities)
        names, self._values, self._errors = precision.names, precision.values, precision.errors
        means = weights @ self._values
        # Integration error must not pose as a prior mean.
        rounding = ROUNDING * np.nan_to_num(weights @ self._errors, posinf=0)
        means[np.abs(means) < 1e-3 * self._values.std(axis=0) + rounding] = 0
        df = np.full(len(names), np.inf) if weighted else self._degrees_of_freedom(len(design))
        df = np.where(np.isnan(df), np.inf, df)
        super().__init__(names, means, precision.covariance, warnings, df.min())
        self._df = df  # in a split plot they differ by term
        typical = np.exp(weights @ np.log(self._errors + 1e-300))
        inflated = self._bse > 10 * typical
        if quantities is None and problem.interest is not None:
            inflated &= np.isin(names, problem.interest.names)
        if inflated.any():
            doubt = (
                f"The expected standard errors of {quoted(np.array(names)[inflated])} are "
                "dominated by the prior's tails, where the design tells next to nothing. Narrow "
                "the prior, or judge the design by its power."
            )
            self._add_warnings([IdentificationWarning(doubt)])
        if quantities is not None:
            return
        if self._of_interest is not None:
            self._add_warnings(self._of_interest._warnings)
        if weighted and self.efficiency_bound < 0.99:
            doubt = (
                f"The design is certified only {self.efficiency_bound:.1%} efficient. Raise "
                "effort, or use a prior with lighter tails."
            )
            self._add_warnings([ConvergenceWarning(doubt)])

    @cached_property
    def efficiency_bound(self) -> float:
        """The design is at least this efficient, by the equivalence theorem; NaN if correlated.

        An exact design is compared with the best weighted one, which it may be unable to reach.
        The bound is the number of parameters over the highest sensitivity, on a large sample of the
        prior. That is found numerically over ranges, and exactly over candidates or up to 20,000
        combinations of levels.
        """
        if not isinstance(self._problem.errors, Independent):
            return np.nan
        return efficiency_bound(self._problem, self._per_run)

    def derive(self, function: Callable[[Any], Any]) -> Results:
        """Results for functions of the parameters, such as a ratio.

        For a nonlinear mean or a design with `interest`, they are a design's results like these:
        the prior means of the values and of the delta method's standard errors.

        Parameters
        ----------
        function : callable
            Takes the parameters by name, and returns a dict of numbers, a number or a vector.
        """
        problem, inner = self._problem, self._quantities
        if problem.interest is None and not isinstance(problem.response, NonlinearResponse):
            return super().derive(function)
        if self.params.isna().any() or not callable(function):
            return super().derive(function)  # for its errors
        if isinstance(inner, Derived):
            function = partial(inner.then, function)
        names = [name for block in problem.blocks.values() for name in block]
        priors = {"mean": problem.beta, "variance": problem.alpha}
        theta = pilot_draws([axis for key in problem.blocks for axis in priors[key]], 8)
        derived = self._for(Derived.read(function, names, theta))
        warn(*derived._warnings)
        return derived

    def power(
        self,
        alpha: float = 0.05,
        *,
        n_runs: float | None = None,
        method: str = "formula",
        n_draws: int = 4000,
        random_state: Seed = 0,
    ) -> pd.Series:
        """The prior mean of each term's chance to differ from zero in a two-sided Wald test.

        Parameters
        ----------
        alpha : float
        n_runs : number, optional
            Scales the design to that many runs in all; a weighted design needs it.
        method : {"formula", "simulated"}
            "formula" is exact for the t test of a Gaussian linear model, and asymptotic otherwise.
            "simulated" draws and fits `n_draws` experiments, for small designs in other families.

        Notes
        -----
        With blocks, a Gaussian term is tested with the degrees of freedom within blocks if it can
        be estimated there, and otherwise with those between them. That is exact for balanced
        designs. A function of the parameters gets the fewer, and `n_runs` repeats the blocks. In
        other families the formula flatters a design with few blocks, and power cannot be simulated.
        """
        total, alpha = self._design.weights.sum(), check_alpha(alpha)
        if n_runs is None and self._weighted:
            raise ValueError("A weighted design has no size: give n_runs.")
        size = total if n_runs is None else check_positive("n_runs", n_runs)
        if check_option("method", method, ["formula", "simulated"]) == "simulated":
            found = self._simulated_power(size, alpha, n_draws, as_generator(random_state))
            return self._series(found, "power")
        shifts = np.sqrt(size / total) * self._values / (self._errors + 1e-300)
        chances = wald_power(shifts, self._degrees_of_freedom(size), alpha)
        chances = np.where(np.isinf(self._errors), np.nan, chances)
        return self._series(self._problem.held_out.draws.weights @ chances, "power")

    def to_frame(self, alpha: float = 0.05, *, n_runs: float | None = None) -> pd.DataFrame:  # type: ignore[override]
        """Per term and quantity of interest: the prior mean, expected standard error and power."""
        columns = [self.params, self.bse]
        if n_runs is not None or not self._weighted:
            power, total = self.power(alpha, n_runs=n_runs), self._design.weights.sum()
            columns = [self.params, self.bse * np.sqrt(total / (n_runs or total)), power]
        frame = pd.concat(columns, axis=1)
        if self._of_interest is None:
            return frame
        return pd.concat([frame, self._of_interest.to_frame(alpha, n_runs=n_runs)])

    def summary(self, alpha: float = 0.05, *, n_runs: float | None = None) -> Summary:  # type: ignore[override]
        """`to_frame` as a table, with the design's criterion and certificate."""
        frame = self.to_frame(alpha, n_runs=n_runs).dropna(axis=1, how="all")
        header = {"params": "prior mean", "bse": "expected std err", "power": f"power at {alpha:g}"}
        table = frame.rename(columns=header).map(format_number, na_action="ignore").fillna("")
        notes = [f"Warning: {text}" for text in self.warnings]
        if np.isinf(self._bse).any():
            notes.append(
                f"The design is singular: it cannot estimate "
                f"{quoted(np.array(self._names)[np.isinf(self._bse)])}."
            )
        notes.append(self._describe_power(n_runs, "power" in frame))
        if self._weighted and n_runs is None:
            notes.append("They are for one run in all; summary(n_runs=...) scales them.")
        elif not self._weighted and np.isfinite(self.efficiency_bound):
            notes.append("The efficiency is a cautious bound, against the best weighted design.")
        return Summary(self._title, self._facts(), table, notes)

    def plot(self, ax: Any = None, *, factors: Sequence[str] | None = None) -> Any:
        """The runs in one or two factors. A marker's area shows its share of the runs."""
        _plots.plot_design(ax := get_axes(ax), self._problem.region, self._design, factors)
        return ax

    def plot_sensitivity(self, ax: Any = None, *, factors: Sequence[str] | None = None) -> Any:
        """The sensitivity over its bound, which is at most 1 everywhere for an optimal design.

        Crosses mark the design's points. Factors that are not shown take the design's settings
        that make it largest.
        """
        if not isinstance(self._problem.errors, Independent):
            raise ValueError("The sensitivity function exists only for independent errors.")
        objective = self._problem.objective(256, np.random.default_rng(0))
        _plots.plot_sensitivity(ax := get_axes(ax), objective, self._per_run, factors)
        return ax

    def _for(self, quantities: Quantities) -> "DesignResults":
        return DesignResults(
            self._problem, self._design, self._weighted, self._errors_name, (), quantities
        )

    @cached_property
    def _of_interest(self) -> "DesignResults | None":
        """The results for quantities of interest that are not among the parameters."""
        interest = self._problem.interest
        if interest is None or self._quantities is not None:
            return None
        if not isinstance(interest, Derived) and set(interest.names) <= set(self._names):
            return None
        return self._for(interest)

    def _describe_power(self, n_runs: float | None, has_power: bool) -> str:
        df = self._degrees_of_freedom(n_runs or len(self._design))
        if np.isnan(df).any() and (n_runs or not self._weighted):
            which = "no term can" if np.isnan(df).all() else "some terms cannot"
            return f"Nothing is left to estimate the noise from, so {which} be tested."
        note = "Standard errors are averaged over the prior."
        if not has_power:
            return note
        if np.isinf(df).all():
            if self._n_null or not isinstance(self._problem.errors, Independent):
                return f"{note} Power is asymptotic, and too high with few runs or blocks."
            return f"{note} Power is asymptotic; with few runs, use power(method='simulated')."
        if isinstance(self._problem.response, NonlinearResponse):
            return f"{note} Power is that of t tests in the linearised model."
        return f"{note} Power is that of t tests, which estimate the noise from the same runs."

    def _degrees_of_freedom(self, n_runs: float) -> Array:
        """Of each term's test. They are infinite where the test is only asymptotic."""
        problem, response = self._problem, self._problem.response
        df = np.full(problem.n_parameters, np.inf)
        if isinstance(response.family, Gaussian) and response.target != "variance":
            k = len(response.terms.names)
            rank = k - self._n_null
            df[:k] = n_runs - rank if n_runs > rank else np.nan
            if hasattr(problem.errors, "degrees_of_freedom"):
                df[:k] = problem.errors.degrees_of_freedom(
                    self._design, response, n_runs / len(self._design)
                )
        return df if self._quantities is None else np.full(len(self._quantities.names), df.min())

    @cached_property
    def _n_null(self) -> int:
        """The number of directions in which the design has no information."""
        return self._problem.held_out.inverse(self._design).n_null if self._problem.interest else 0

    def _simulated_power(
        self, n_runs: float, alpha: float, n_draws: int, rng: np.random.Generator
    ) -> Array:
        problem = self._problem
        response, draws = problem.response, problem.held_out.draws
        if not (
            isinstance(problem.errors, Independent) and problem.beta and response.target == "mean"
        ):
            raise ValueError("Simulated power needs a prior, independent runs and target='mean'.")
        if self._quantities is not None or self._n_null:
            raise ValueError(
                "Simulated power is for the parameters, under a design that can estimate them all. "
                "Use method='formula'."
            )
        fewest = len(self._design) if self._weighted else problem.n_parameters
        n = check_count("n_runs", n_runs, fewest)
        counts = efficient_rounding(self._per_run.weights, n)
        points = self._design.points.repeat(counts, axis=0)
        n_draws = check_draws("n_draws", n_draws, n * problem.n_parameters)
        chosen = rng.choice(len(draws.weights), n_draws, p=draws.weights / draws.weights.sum())
        scales = np.full((n_draws, n), response.dispersion)
        if response.variance is not None:
            scales *= np.exp(response.log_variance(points, draws.alpha[chosen]))
        return simulated_power(response, points, draws.beta[chosen], scales, alpha, rng)

    def _facts(self) -> Mapping[str, str]:
        problem, family = self._problem, self._problem.response.family
        is_nonlinear = isinstance(problem.response, NonlinearResponse)
        link = "nonlinear mean" if is_nonlinear else type(family.link).__name__
        percent = np.floor(1e4 * self.efficiency_bound) / 100
        return {
            "Family (link)": f"{type(family).__name__} ({link})",
            "Errors": self._errors_name,
            "Weighted points" if self._weighted else "Runs": str(len(self._design)),
            "Criterion": _describe_criterion(problem),
            "Score": format_number(problem.score(problem.held_out.value(self._design)), 0.01),
            "Efficiency": "not certified" if np.isnan(percent) else f">= {percent:.2f}%",
        }

    @property
    def _per_run(self) -> Design:
        return replace(self._design, weights=self._design.weights / self._design.weights.sum())


def _describe_criterion(problem: Problem) -> str:
    if problem.interest is None:
        return problem.criterion
    names = problem.interest.names
    letter = "c" if len(names) == 1 and problem.criterion == "D" else f"{problem.criterion}s"
    return f"{letter}, for {', '.join(names)}"
