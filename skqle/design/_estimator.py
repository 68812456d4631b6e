"""The scikit-learn front of robust design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from .._base.checks import (
    as_generator,
    check_count,
    check_n_jobs,
    check_option,
    check_positive,
    draw_seed,
)
from .._base.columns import in_row_order
from .._base.exceptions import keeps_warnings, warn
from .._base.input import as_floats, as_weights, read
from .._base.progress import progress_bar
from .._base.typing import Array, Seed
from . import _runs
from ._advice import prior_warnings
from ._misspecification import Misspecification, cross_efficiencies
from ._model import (
    CORRELATIONS,
    Blocked,
    Design,
    Independent,
    Problem,
    Streams,
    Variance,
    hard_factors,
)
from ._optimise import Search, efficient_rounding, rounded_points, weighted_design
from ._results import DesignResults
from ._streams import Stream


class RobustDesign(BaseEstimator):
    """Choose the runs of an experiment for a GLM whose coefficients are not yet known.

    The criterion is averaged over a prior for them (Gill et al. 2022).

    Parameters
    ----------
    model : str or callable
        A formula such as ``"x1 + x2 + x1:x2"``; "linear", "interactions" or "quadratic"; or a
        function from a DataFrame of runs to the model matrix. A formula that names parameters of
        the prior, such as ``"V * x / (K + x)"``, or ``mean(runs, params)``, is a nonlinear mean.
    factors : dict
        For each name, a tuple (low, high) or a list of levels.
    family : str or statsmodels family
        "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian" (both with the log link) or
        "negative_binomial" (α = 1).
    prior : list, dict, array, (points, weights) or multivariate distribution
        A SciPy distribution or a number per term, intercept first, or a table of draws.
    n_runs : int, optional
        None gives a weighted design, unless there are `blocks`.
    criterion : {"D", "A", "I"}
    candidates : DataFrame, optional
        The allowed runs, for a region that is no box.
    random_state : int, Generator, RandomState or None
    dispersion : float
        The family's scale: σ² for the Gaussian.
    variance : callable, optional
        ``variance(x, alpha)`` multiplies a run's variance. ``x[name]`` and ``alpha[j]`` are arrays
        that broadcast against each other.
    variance_prior : optional
        For alpha, in any form of `prior`.
    target : {"mean", "variance", "both"}
        Whose parameters the design is for.
    correlation : {"independent", "constant", "autoregressive", "distance"}, matrix or callable
        Between runs. A callable takes ``(distance, lag, rho)``.
    rho : float or prior, optional
        Of the correlation, or between runs on a common stream (then uniform by default).
    streams : "common" or int, optional
        Choose a random stream for each run too, among this many antithetic pairs.
    rho_minus : float or prior, optional
        Minus the correlation of antithetic streams; by default a uniform share of `rho`.
    n_points : int, optional
        Of a weighted design with correlated errors; by default twice the number of terms.
    integration : {"auto", "sobol", "quadrature"}
        Over the prior. "auto" takes Gauss nodes for up to two continuous dimensions, and scrambled
        Sobol points beyond. Quadrature takes at most 10.
    effort : float
        Multiplies the length of the search.
    n_jobs : int, optional
        Workers, as in joblib.
    progress : bool
        Show a progress bar on long searches.
    interest : names or callable, optional
        The parameters to estimate well, with the others as nuisance; or a function of the
        parameters by name, such as an area under the curve.
        It may return several quantities as a dict. Not with criterion "I" or target "both".
    constraints : list of str
        Linear equations and inequalities in the factors, such as ``"a + b + c == 1"``.
        They may be chained, and filter `candidates`. ``<`` and ``>`` exclude the boundary only
        among levels. The model must be finite a little beyond them, where slopes are taken.
    log_scale : names
        Factors whose ranges span orders of magnitude.
        The search, plots, criterion "I" and distances use their logarithms; the model does not.
        They cannot appear in `constraints`.
    blocks : list of int, optional
        The sizes of groups of runs that share a random effect.
    hard_to_change : names
        Factors that stay the same within a block, as in a split plot.
    block_variance : float
        Of the blocks' effect, as a multiple of a run's own variance.

    Attributes
    ----------
    design_ : DataFrame
        A row per run, in the user's units. With `streams` it has the column "stream": k, or −k for
        the antithetic twin of stream k. With `blocks` it has the column "block", numbered from 1.
    weights_ : ndarray
        They sum to 1.
    results_ : DesignResults

    Notes
    -----
    **Formulas** run no code. They may hold factors (odd names in backticks), a dot for all of
    them, numbers, arithmetic in ``I()``, ``C()`` for numeric levels, powers up to 4, and log,
    log2, log10, exp, sqrt, abs, sin, cos and tanh. Terms keep their written order, or are sorted
    by degree if ``*`` or ``**`` generates some. Within an interaction of categories the last
    factor changes fastest, unlike in statsmodels, so give a prior from such a fit as a dict.

    **Nonlinear means** are linearised at each draw of the prior, so with few runs or much noise
    the real errors are larger. A categorical factor needs a function. A function's derivatives are
    central differences, so tighten the tolerances of any solver in it. If it cannot take arrays of
    draws, the search uses at most 128, and the results and certificate 1024. A bump narrower than
    about a thousandth of a range can be taken for no effect. Under a singular design, a quantity
    is estimable if at most 0.1% of its gradient is out of reach: keep four digits of the settings.

    **Blocks.** Standard errors take `block_variance` as known. Outside the Gaussian family, or
    with `variance`, the block's effect is approximated by a constant correlation within it.

    **Correlation.** A point of no weight would still change R⁻¹ in the paper's equation 5, so each
    point of a weighted design keeps 2% of the largest weight or more, and none is merged.

    **Departures from the paper.** In its section 3.1 the quadratic basis should read 1, x1, x2,
    x1·x2, x1², x2², and the design with an inner point is that for ``target="both"``. Its prior for
    streams, independent on the unit square, makes the covariance indefinite in part, so its −11.8
    and −13.0 cannot be reproduced; a prior that allows ``rho_minus > rho`` is refused.

    Examples
    --------
    >>> from skqle import RobustDesign
    >>> rd = RobustDesign("x", {"x": (-5, 5)}, "binomial", prior=[0, 1], random_state=0).fit()
    >>> print(rd.design_["x"].round(3).tolist(), rd.weights_.round(3))
    [-1.543, 1.543] [0.5 0.5]
    """

    def __init__(
        self,
        model: Any,
        factors: Mapping[str, Any] | None = None,
        family: Any = "gaussian",
        prior: Any = None,
        n_runs: int | None = None,
        criterion: str = "D",
        candidates: pd.DataFrame | None = None,
        random_state: Seed = None,
        *,
        dispersion: float = 1.0,
        variance: Variance | None = None,
        variance_prior: Any = None,
        target: str = "mean",
        correlation: Any = "independent",
        rho: Any = None,
        streams: int | str | None = None,
        rho_minus: Any = None,
        n_points: int | None = None,
        integration: str = "auto",
        effort: float = 1.0,
        n_jobs: int | None = None,
        progress: bool = True,
        interest: Any = None,
        constraints: Sequence[str] = (),
        log_scale: Sequence[str] = (),
        blocks: Sequence[int] | None = None,
        hard_to_change: Sequence[str] = (),
        block_variance: float = 1.0,
    ) -> None:
        self.model = model
        self.factors = factors
        self.family = family
        self.prior = prior
        self.n_runs = n_runs
        self.criterion = criterion
        self.candidates = candidates
        self.random_state = random_state
        self.dispersion = dispersion
        self.variance = variance
        self.variance_prior = variance_prior
        self.target = target
        self.correlation = correlation
        self.rho = rho
        self.streams = streams
        self.rho_minus = rho_minus
        self.n_points = n_points
        self.integration = integration
        self.effort = effort
        self.n_jobs = n_jobs
        self.progress = progress
        self.interest = interest
        self.constraints = constraints
        self.log_scale = log_scale
        self.blocks = blocks
        self.hard_to_change = hard_to_change
        self.block_variance = block_variance

    @keeps_warnings
    def fit(self, X: Any = None, y: None = None) -> Self:
        """Find the design. `X` holds runs already made: they come first and count in `n_runs`.

        With `blocks`, its column "block" numbers them from 1, and their sizes count these runs.
        """
        problem, rng = Problem.read(self.get_params(deep=False)), as_generator(self.random_state)
        X = read(X, "X")
        made = _runs.read_made(problem, X)
        size, weighted = self._size(problem, made), self.n_runs is None and self.blocks is None
        effort = check_positive("effort", self.effort)
        check_n_jobs(self.n_jobs)
        if size is None:
            design = weighted_design(problem, effort, self.progress, rng)
        elif size == len(made):
            design = made
        else:
            problem.check_correlation(problem.region.sample(size, rng))
            search = Search(problem, made, size, weighted, effort)
            design = search.run(rng, self.n_jobs, self.progress)
        _runs.check_found(problem, design)
        self._problem, self._design = problem, _runs.in_order(problem, design, len(made))
        self.design_, self._n_made = _runs.to_table(problem, self._design, X), len(made)
        self.weights_ = self._design.weights / self._design.weights.sum()
        found = prior_warnings(self.get_params(deep=False), problem)
        self.results_ = DesignResults(problem, self._design, weighted, self._errors_name(), found)
        warn(*self.results_._warnings)
        return self

    def score(self, X: Any, sample_weight: Any = None) -> float:
        """The criterion of any design, on prior draws that the search did not use.

        "D": the prior mean of log det information. "A": minus that of the coefficients' summed
        variances. "I": minus that of the mean prediction variance. Information is summed over the
        rows, each times its `sample_weight`. Higher is better. With `blocks`, X needs a column
        "block", whose labels and sizes are free.

        With `interest`, "D" and "A" concern those quantities alone. With `streams` they concern
        the least-squares covariance. A weighted design needs its `weights_` as `sample_weight`.
        """
        check_is_fitted(self)
        return self._problem.score(self._problem.held_out.value(self._other(X, sample_weight)))

    def efficiency(self, X: Any, sample_weight: Any = None) -> float:
        """Of the design X relative to `design_`, per run: at 0.5, X needs twice the runs."""
        check_is_fitted(self)
        other, held_out = self._other(X, sample_weight), self._problem.held_out
        ratio = np.exp((held_out.value(other) - held_out.value(self._design)) / held_out.size)
        return float(ratio * self._design.weights.sum() / other.weights.sum())

    def predict(self, X: Any) -> Array:
        """The prior mean of the linear predictor's variance at X; per run, if weighted."""
        check_is_fitted(self)
        problem = self._problem
        if problem.response.target == "variance":
            raise ValueError("A design with target='variance' does not estimate the mean.")
        points = problem.region.encode(_runs.only_factors(problem, X), "X")
        return problem.prediction_variance(self._design, points)

    def run_sheet(self, random_state: Seed = None) -> pd.DataFrame:
        """The rows of `design_`, with their index, in a random order in which to make them.

        Runs already made stay first. A block's runs stay together, and blocks of equal size change
        places. If the correlation depends on the order, that is part of the design and stays.
        """
        check_is_fitted(self)
        if self.results_._weighted:
            raise ValueError("A weighted design has no runs to put in order: fit with n_runs.")
        rng = as_generator(random_state)
        return self.design_.iloc[_runs.random_order(self._problem, self._design, self._n_made, rng)]

    def round(self, n_runs: int) -> pd.DataFrame:
        """A weighted design as `n_runs` whole runs, by efficient rounding.

        With `interest`, light points may be dropped, and the others moved to make up for them.
        """
        check_is_fitted(self)
        if not self.results_._weighted:
            raise ValueError("The design is already exact; round applies to n_runs=None.")
        n_runs, problem = check_count("n_runs", n_runs), self._problem
        if problem.interest is not None and isinstance(problem.errors, Independent):
            objective = problem.objective(512, np.random.default_rng(0))
            points = rounded_points(objective, self._design, n_runs)
            problem.check_estimable(Design(points, np.ones(n_runs)), f"A design of {n_runs} runs")
            return problem.region.decode(points)
        if n_runs < len(self.design_):
            raise ValueError(
                f"Too few runs: the design has {len(self.design_)} points. Fit with "
                f"n_runs={n_runs} instead."
            )
        counts = efficient_rounding(self.weights_, int(n_runs))
        return self.design_.loc[self.design_.index.repeat(counts)].reset_index(drop=True)

    def generators(self, random_state: Seed = None) -> list[Stream]:
        """A generator per run, for a simulator that is to follow the design's streams.

        Each has the methods random, uniform, normal, standard_normal, exponential, gamma, integers,
        binomial and poisson. Without `streams` they are independent. Each call gives new numbers,
        unless it has a `random_state`.
        """
        check_is_fitted(self)
        entropy, streams = draw_seed(random_state), self._design.streams
        labels = range(len(self._design)) if streams is None else streams.tolist()
        return [Stream(entropy, label) for label in labels]

    def misspecification(
        self, rho: Sequence[float], correlations: Sequence[str] = tuple(CORRELATIONS)
    ) -> Misspecification:
        """Find a design for each correlation and each rho, and score each under all the others.

        The other settings are this estimator's, which need not be fitted.
        """
        if self.blocks is not None:
            raise ValueError("misspecification compares correlations between runs without blocks.")
        rhos = np.unique(as_floats(rho, "rho")).tolist()
        names = [check_option("correlations", name, CORRELATIONS) for name in correlations]
        seed = draw_seed(self.random_state)
        base = clone(self).set_params(correlation="independent", rho=None)
        base.set_params(random_state=seed, n_jobs=None, progress=False)
        independent = clone(base).set_params(n_points=None).fit()
        if self.n_runs is None:  # a fair comparison needs as many points
            base.set_params(n_points=self.n_points or len(independent.design_))
        cases = [(name, value) for name in names if name != "independent" for value in rhos]
        designers = [clone(base).set_params(correlation=name, rho=value) for name, value in cases]
        fits = {("independent", value): independent for value in rhos}
        with progress_bar(len(cases), "Designing", self.progress) as bar:
            jobs = (delayed(designer.fit)() for designer in designers)
            for case, fitted in zip(cases, Parallel(self.n_jobs, return_as="generator")(jobs)):
                fits[case] = fitted
                bar.update()
        solved = {case: (fitted._problem, fitted._design) for case, fitted in fits.items()}
        return cross_efficiencies(solved, names, rhos)

    def _size(self, problem: Problem, made: Design) -> int | None:
        """The number of runs or weighted points; None where the search finds it."""
        independent = isinstance(problem.errors, Independent)
        n_runs = self.n_runs
        if n_runs is None and isinstance(problem.errors, Blocked):
            n_runs = int(problem.errors.sizes.sum())
        if self.n_points is not None and (independent or n_runs is not None):
            raise ValueError("n_points applies only to weighted designs with correlated errors.")
        if n_runs is None and (len(made) or isinstance(problem.errors, Streams)):
            raise ValueError("Runs already made, and streams, need an exact design: set n_runs.")
        if n_runs is None and independent:
            return None
        if n_runs is None:
            size = check_count("n_points", self.n_points or 2 * problem.n_parameters)
        else:
            size = check_count("n_runs", n_runs)
        _runs.check_not_too_many(problem, size)
        _runs.check_enough(problem, made, size)
        return size

    def _other(self, X: Any, sample_weight: Any) -> Design:
        problem = self._problem
        design = _runs.read_design(problem, X)
        if not isinstance(problem.errors, Independent):
            _runs.check_not_too_many(problem, len(design))
        if sample_weight is not None:
            sample_weight = in_row_order(sample_weight, X, "sample_weight")
            weights = as_weights(sample_weight, len(design), "sample_weight")
            design = replace(design, weights=weights)
        problem.check_correlation(design.points)
        problem.check_estimable(design, "X")
        return design

    def _errors_name(self) -> str:
        if self.blocks is not None:
            kind = (
                "whole plots"
                if hard_factors(self._problem.errors, self._problem.region).any()
                else "blocks"
            )
            return f"random {kind}"
        if self.streams is not None:
            return "common stream" if self.streams == "common" else "antithetic streams"
        return self.correlation if isinstance(self.correlation, str) else "correlated"
