"""The scikit-learn front of the kriging core."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base.checks import (
    as_generator,
    check_alpha,
    check_count,
    check_draws,
    check_option,
)
from .._base.columns import in_row_order
from .._base.exceptions import keeps_warnings, warn
from .._base.input import as_rows, as_weights, labels, read
from .._base.labels import is_numbering, numbered
from .._base.typing import Array, Seed
from ._core import Encoder, Inputs, Output, Settings
from ._domain import Domain
from ._embedding import place_levels
from ._next_runs import GOALS, suggest
from ._reading import (
    align_inputs,
    for_scikit_learn,
    read_codes,
    read_noise,
    read_outputs,
    read_training_inputs,
)
from ._response import twins_differ
from ._results import KrigingResults
from ._sensitivity import plot_main_effects, sobol_indices
from ._validation import LeaveOneOutTest, leave_one_out_test
from ._warp import fit_output


class KrigingSurrogate(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A Gaussian-process surrogate: ordinary, universal or intrinsic kriging.

    Parameters
    ----------
    kernel : {"auto", "gaussian", "matern52", "matern32", "exponential", \
"power_exponential", "intrinsic"}
        "auto" takes the most likely of the first four. With r² = Σ (h / length_scale)²,
        "gaussian" is ``variance * exp(-r**2 / 2)``. "power_exponential" is exp(−r^power), for
        0 < power ≤ 2. "intrinsic" is (−1)^(⌊α⌋+1) r^(2α) for power = 2α, times log r for a whole
        α; it needs REML, a trend of degree ⌊α⌋ and the exact solver.
    trend : {"constant", "linear", "quadratic"}
    length_scale : float, array or dict by input, optional
        In the inputs' units. Estimated, one per input, if None. A category's is the one at which
        its levels lie 1 apart on average, so `length_scale_` does not reproduce such a fit.
    variance : float, optional
        Of the process, in the output's units squared. Estimated if None.
    nugget : float or {"auto", "constant", "varying"}
        Noise variance of a row, on top of `noise_var`. With 0 the surrogate interpolates. The
        strings estimate it: as one number, as a smooth function of the inputs and the mean, or
        with "auto" as whichever the data call for.
    method : {"reml", "ml"}
        The likelihood that is maximised.
    random_state : int, Generator, RandomState or None
        For the methods that draw random numbers. `fit` draws none.
    power : float, optional
        Exponent of r in the power-exponential and intrinsic kernels. Estimated if None.
    warp : {None, "auto", "log"}
        Krige a transform of y. A skewed response needs one, or its intervals are too short where
        it is large. "auto" chooses a logarithm or power by likelihood, given eight distinct values
        of y. Predictions stay in y's units. `variance` cannot be fixed, nor `nugget` except at 0.
    solver : {"auto", "exact", "vecchia"}
        "vecchia" conditions on inducing points and near rows, in time linear in the rows. It
        applies above 500 distinct rows, and "auto" chooses it above 3,000.

    Attributes
    ----------
    kernel_, length_scale_, variance_, nugget_, power_
        The hyperparameters in use. With several outputs, each has a first axis for the output.
    results_ : KrigingResults
        Inference on the trend's coefficients.

    Notes
    -----
    **Error bars.** With all hyperparameters fixed, `std` is the textbook value. Otherwise it
    includes their error (Zimmerman and Cressie 1992), and is scaled by the leave-one-out errors
    and by Student's t. A fitted nugget below about 1e-4 of y's variance counts as unresolved
    signal unless the data show noise; fix `nugget` if you know that such small noise is real.

    **Rows.** Rows that agree to 1e-5 of each input's range are replicates, unless ``nugget=0``
    and their outputs differ; among over 10,000 distinct rows they must be equal. Constant columns
    are ignored, text that looks like numbers is read as numbers, and an unseen level is an error.

    **Varying noise.** `nugget_` is its mean over the distinct rows. Beyond them the noise keeps
    its value on the edge. An outlier's variance is spread over all rows.

    **Warps.** `predict` is the median, since the mean explodes wherever the fit is unsure. `std`
    is the 95% interval's width over 3.92. `variance_`, `nugget_`, the trend and `loo_test`
    describe the warped y. A positive y that is warped for its skew to the right stays positive.
    `noise_var` is converted by the warp's slope, which is accurate for small noise.

    **Vecchia's solver.** The mean can jump slightly where the neighbours change. `std` has no
    term for the hyperparameters' error. The correlations of `return_cov` and `sample_y` are too
    strong for thousands of points at once.

    Examples
    --------
    >>> import numpy as np
    >>> from skqle import KrigingSurrogate
    >>> X = np.linspace(0, 6, 12)[:, None]
    >>> km = KrigingSurrogate().fit(X, np.sin(X[:, 0]))
    >>> mean, std = km.predict([[1.0]], return_std=True)
    >>> print(mean.round(3), std < 0.001)
    [0.841] [ True]
    """

    def __init__(
        self,
        kernel: str = "auto",
        trend: str = "constant",
        length_scale: Any = None,
        variance: float | None = None,
        nugget: float | str = "auto",
        method: str = "reml",
        random_state: Seed = None,
        *,
        power: float | None = None,
        warp: str | None = None,
        solver: str = "auto",
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.length_scale = length_scale
        self.variance = variance
        self.nugget = nugget
        self.method = method
        self.random_state = random_state
        self.power = power
        self.warp = warp
        self.solver = solver

    @keeps_warnings
    def fit(self, X: Any, y: Any, noise_var: Any = None) -> Self:
        """Fit to inputs X (n, d) and outputs y, (n,) or (n, n_outputs).

        Text and category columns of a data frame are categorical inputs.
        `noise_var` is the known noise variance: one number, one per row, or one per entry of y.
        """
        y, noise_var = in_row_order(y, X, "y"), in_row_order(noise_var, X, "noise_var")
        X, names = align_inputs(X)
        codes, encoder = read_training_inputs(X, names)
        outputs, output_names = read_outputs(y, len(codes))
        columns = outputs.reshape(len(codes), -1).T
        noise = read_noise(noise_var, output_names, len(codes))
        inputs, settings = self._prepare(encoder, codes, columns, noise)
        if len(columns) == 1 and (placed := place_levels(encoder, codes, columns[0], settings)):
            encoder = placed
            inputs, settings = self._prepare(encoder, codes, columns, noise)
        self._responses = {
            name: fit_output(inputs, column, known, settings)
            for name, column, known in zip(output_names, columns, noise)
        }
        # Last, so that a failure changes nothing.
        validate_data(self, for_scikit_learn(X, names, codes), skip_check_array=True)
        self._encoder, self._inputs, self._one_output = encoder, inputs, outputs.ndim == 1
        self._has_named_inputs = names is not None
        self._ranges = np.column_stack([codes.min(axis=0), codes.max(axis=0)])

        def lengths(response: Output) -> Array:
            return encoder.per_input(inputs.expand(response.hyperparameters.length_scale, np.inf))

        self.kernel_ = self._per_output(lambda r: r.hyperparameters.kernel, axis=0)
        self.length_scale_ = self._per_output(lengths, axis=0)
        self.variance_ = self._per_output(lambda r: r.hyperparameters.variance)
        self.nugget_ = self._per_output(lambda r: r.hyperparameters.nugget)
        powers = self._per_output(lambda r: r.hyperparameters.power)
        self.power_ = powers if settings.has_power else None
        self.results_ = KrigingResults(self._responses, settings, encoder)
        warn(*self.results_._warnings)
        return self

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """The mean at X, and its standard deviation or covariance if asked.

        These describe the noise-free response, or with `include_noise` a new run. With several
        outputs each result gains a last axis.
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both.")
        points = self._points(X)
        if return_std:
            mean, variance = self._per_output(lambda r: r.predictive(points, include_noise))
            return mean, np.sqrt(variance)
        if return_cov:
            covariance = self._per_output(lambda r: r.joint(points, include_noise))
        mean = self._per_output(lambda r: r.mean(points))
        return (mean, covariance) if return_cov else mean

    def predict_interval(self, X: Any, alpha: float = 0.05, include_noise: bool = False) -> Array:
        """Lower and upper limits for the response at X: (m, 2), or (m, 2, n_outputs).

        With `include_noise` they are for a new run. With a `warp` they are asymmetric.
        """
        points, alpha = self._points(X), check_alpha(alpha)
        return self._per_output(lambda r: r.interval(points, alpha, include_noise))

    def predict_gradient(self, X: Any) -> Array:
        """The mean's gradient: (m, d), or (m, d, n_outputs). It is NaN for a category."""
        points = self._points(X)
        return self._per_output(lambda r: self._encoder.numeric_only(r.gradient(points)))

    def sample_y(
        self, X: Any, n_samples: int = 1, random_state: Seed = None, *, include_noise: bool = False
    ) -> Array:
        """Joint draws of the response at X: (m, n_samples), or (m, n_outputs, n_samples)."""
        points = self._points(X)
        n_samples = check_draws("n_samples", n_samples, len(points))
        rng = self._generator(random_state)
        return self._per_output(lambda r: r.draws(points, n_samples, include_noise, rng), axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the predictions, averaged over the outputs."""
        predicted = self.predict(X)
        y, names = read(in_row_order(y, X, "y"), "y"), list(self._responses)
        is_table = isinstance(y, pd.DataFrame) and y.shape[1] > 1
        if is_table and (names != numbered("y", len(names)) or is_numbering(labels(y) or [])):
            y = as_rows(y, names, "y")
        outputs = read_outputs(y, len(predicted))[0]
        if sample_weight is not None:
            sample_weight = in_row_order(sample_weight, X, "sample_weight")
            sample_weight = as_weights(sample_weight, len(outputs), "sample_weight")
        return float(r2_score(outputs, predicted, sample_weight=sample_weight))

    def loo_predict(self, *, include_noise: bool = False) -> tuple[Array, Array]:
        """Mean and standard deviation at each training row, predicted without it or its replicates.

        The trend is re-estimated and the hyperparameters are kept.
        """
        check_is_fitted(self)
        return self._cross_validate(None, include_noise)

    def kfold_predict(
        self, n_folds: int = 10, *, include_noise: bool = False, random_state: Seed = None
    ) -> tuple[Array, Array]:
        """As `loo_predict`, with the distinct rows dealt at random into `n_folds` folds."""
        check_is_fitted(self)
        n_sites = self._inputs.site.max() + 1
        if check_count("n_folds", n_folds, 2) > n_sites:
            raise ValueError(f"n_folds={n_folds} is more than the {n_sites} distinct rows.")
        fold = self._generator(random_state).permutation(n_sites) % n_folds
        return self._cross_validate(fold, include_noise)

    def loo_test(
        self,
        method: str = "calibrated",
        *,
        quantile: str = "normal",
        refit: bool | None = None,
        exclude_hull: bool = False,
        n_draws: int | None = None,
        output: int | str | None = None,
        random_state: Seed = None,
    ) -> LeaveOneOutTest:
        """Test the surrogate by its standardised leave-one-out errors.

        Parameters
        ----------
        method : {"calibrated", "bonferroni", "bootstrap"}
            "calibrated" looks for one large error, an omitted trend and uneven errors, and holds
            its level by simulating all three. The others look at the largest error alone. They
            are Algorithms 1 and 2 of Kleijnen and van Beers (2019), and do not hold their level.
            In that study the first rejects a true model far too often, and the second too seldom.
        quantile : {"normal", "t"}
            For the paper's methods.
        refit : bool, optional
            Re-estimate the hyperparameters: in each fold for the paper's methods (by default
            yes), on each simulated data set for "calibrated" (by default unless rows are many).
        exclude_hull : bool
            Do not test the vertices of the inputs' convex hull, whose predictions extrapolate.
        n_draws : int, optional
            Simulated data sets: by default 199 for "calibrated" and 100 for "bootstrap".
        output : int or str, optional
            Which one to test, if there are several.
        random_state : int, Generator or RandomState, optional
            By default the estimator's.

        Notes
        -----
        The errors are those of the distinct rows' means, so one wild replicate can be missed. They
        are divided by the textbook standard deviation, not the widened one of `predict`. The
        simulated data sets keep the fit's kernel, warp and shape of the noise. The test needs the
        exact solver: for large data, test a fit to a subset.

        The rejection rates in the paper's Table 4 are not reproduced, as they depend on the search
        for the hyperparameters, which there is DACE's. Its kernel is exp(−Σ θh²) for inputs
        divided by their standard deviation, so ``length_scale = sd / sqrt(2 * θ)``. Its θ for
        Gramacy's function is a local maximum of the likelihood, and its mean there is not
        reproduced. Its normal quantile for n = 80 and α = 0.10 should read 3.23, a θ near 0 means
        that an input has no effect, and ``d_w`` in its borehole formula is ``K_w``.
        """
        check_is_fitted(self)
        check_option("method", method, ["calibrated", "bonferroni", "bootstrap"])
        if check_option("quantile", quantile, ["normal", "t"]) == "t" and method == "calibrated":
            raise ValueError("The calibrated test simulates its quantile; leave quantile unset.")
        if n_draws is None:
            n_draws = 199 if method == "calibrated" else 100
        response = self._output(output)
        n_draws = check_draws("n_draws", n_draws, self._inputs.site.max() + 1)
        rng = self._generator(random_state)
        return leave_one_out_test(response, method, quantile, refit, exclude_hull, n_draws, rng)

    def suggest(
        self,
        n: int,
        bounds: Any = None,
        goal: str = "accuracy",
        *,
        output: int | str | None = None,
        random_state: Seed = None,
    ) -> pd.DataFrame:
        """The next `n` points to run, with the columns of X. Before a fit they fill `bounds`.

        A run is repeated only if replicates show noise, or if a noisy response has used up all
        combinations of levels. An exact linear relation among the inputs in X, such as shares that
        add up to 1, is kept; other relations are not.

        Parameters
        ----------
        n : int
            Each point is chosen as if those before it had been run.
        bounds : dict or list of pairs, optional
            For each input ``(low, high)``, or a list of its levels, which may be numbers. Two
            numbers are a range, unless they are given as a set. Equal ends fix an input. Inputs
            that a dict leaves out keep the range of the data.
        goal : {"accuracy", "minimize", "maximize"}
            Lower the surrogate's squared error over the bounds, or seek the best response by
            expected improvement.
        output : int or str, optional
            Which one to serve, if there are several.
        random_state : int, Generator or RandomState, optional
            By default the estimator's.
        """
        goal, rng = check_option("goal", goal, GOALS), self._generator(random_state)
        if bounds is not None and not self.__sklearn_is_fitted__():
            domain = Domain.of_bounds(bounds)
            return domain.table(domain.fill(check_draws("n", n, len(domain.low)), rng))
        domain = self._domain(bounds)
        return suggest(self._output(output), domain, check_count("n", n), goal, rng)

    def sobol_indices(
        self,
        bounds: Any = None,
        *,
        alpha: float = 0.05,
        output: int | str | None = None,
        random_state: Seed = None,
    ) -> pd.DataFrame:
        """The share of the noise-free response's variance that is due to each input.

        The inputs are independent and uniform within `bounds`. The arguments are as in `suggest`.
        If inputs depend strongly on each other in X, the indices are NaN, with a warning.
        So is that of an input that varies in `bounds` but not in X; a fixed input has 0. With a
        `warp`, the estimates are those of the median prediction.

        Returns
        -------
        DataFrame
            A row per input. `first` is its share alone, and `total` includes its interactions.
            Each has `_lower` and `_upper` limits at the level 1 − `alpha`, which allow for the
            surrogate's error and the Monte Carlo error.
        """
        domain, rng = self._domain(bounds), self._generator(random_state)
        return sobol_indices(self._output(output), domain, check_alpha(alpha), rng)

    def plot_main_effects(
        self,
        ax: Any = None,
        *,
        bounds: Any = None,
        inputs: Any = None,
        alpha: float = 0.05,
        output: int | str | None = None,
        random_state: Seed = None,
    ) -> Any:
        """Plot the response against each input, averaged over the others, and return the axes.

        Bands show the surrogate's error at the level 1 − `alpha`. `inputs` names those to draw,
        by default all that vary. The other arguments are as in `suggest`.
        """
        domain, rng = self._domain(bounds), self._generator(random_state)
        return plot_main_effects(self._output(output), domain, inputs, check_alpha(alpha), rng, ax)

    def _domain(self, bounds: Any) -> Domain:
        check_is_fitted(self, msg="Fit this %(name)s first. Until then, suggest needs bounds.")
        by_text = hasattr(self, "feature_names_in_")
        whole = Domain.of_data(self._encoder, self._ranges, self._has_named_inputs, by_text)
        return whole.within(bounds)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "results_")

    def _per_output(self, function: Callable[[Output], Any], axis: int = -1) -> Any:
        values = [function(response) for response in self._responses.values()]
        return values[0] if self._one_output else np.stack(values, axis=axis)

    def _cross_validate(self, fold: Array | None, include_noise: bool) -> tuple[Array, Array]:
        mean, variance = self._per_output(lambda r: r.held_out(fold, include_noise))
        return mean, np.sqrt(variance)

    def _generator(self, random_state: Seed) -> np.random.Generator:
        return as_generator(self.random_state if random_state is None else random_state)

    def _points(self, X: Any) -> Array:
        check_is_fitted(self)
        X, names = align_inputs(X, self._encoder.names, self._has_named_inputs)
        codes = read_codes(X, self._encoder)
        table = for_scikit_learn(X, names, codes)
        if self._has_named_inputs and not hasattr(self, "feature_names_in_"):
            table = codes
        validate_data(self, table, reset=False, skip_check_array=True)
        return self._standardise(codes)

    def _standardise(self, codes: Array) -> Array:
        return self._inputs.standardise(self._encoder.encode(codes))

    def _prepare(
        self, encoder: Encoder, codes: Array, columns: Array, noise: list[Array]
    ) -> tuple[Inputs, Settings]:
        rows, params = encoder.encode(codes), self.get_params()
        inputs = Inputs.from_rows(rows, encoder.column_names)
        inputs = replace(inputs, of_levels=encoder.level_names, n_placed=encoder.n_placed)
        if self.nugget == 0 and any(map(partial(twins_differ, inputs), columns, noise)):
            inputs = inputs.without_twins(rows)
        params["length_scale"] = encoder.per_column(self.length_scale)
        return inputs, Settings.from_params(params, inputs)

    def _output(self, output: int | str | None) -> Output:
        names = list(self._responses)
        if output is None and len(names) == 1:
            output = 0
        name = dict(enumerate(names)).get(cast(int, output), output)
        return self._responses[check_option("output", name, names)]
