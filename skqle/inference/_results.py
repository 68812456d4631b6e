"""The base of all results objects."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._base.checks import check_alpha, check_option, quoted
from .._base.exceptions import SkqleWarning, ranked, warn
from .._base.input import labels, read, read_free
from .._base.labels import respell
from .._base.typing import Array, Interval
from .._numerics import logged, unlogged
from ..exceptions import IdentificationWarning, InputWarning
from ._derivation import Derivation
from ._hypothesis import HypothesisTest, Tests, describe_doubt, wald_tests
from ._progress import counted
from ._region import ConfidenceRegion
from ._sets import reaching, whole_pieces
from ._summary import Summary, format_number, format_row


class Results:
    """Estimates with their covariance, and the inference that follows from them.

    Inference is by the Wald test. A subclass with a better test overrides `_test_points` and
    `_pieces`; intervals, regions and the summary follow. Each of those takes `method`, the name
    of a test that the estimator offers. None stands for the one that it recommends.

    Attributes
    ----------
    params : Series
        The estimates. A fixed parameter has its value, and a standard error of zero.
    warnings : list of str
        What `fit` warned of. The summary repeats it.
    """

    _title = "Results"
    _option_names: tuple[str, ...] = ()  # the keywords that choose among a subclass's tests
    _progress = False  # whether long calls show a bar

    def __init__(
        self,
        names: Sequence[str],
        params: Array,
        cov: Array,
        warnings: Sequence[SkqleWarning] = (),
        df_resid: float = np.inf,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        """`params` and `cov` are for the `names` that are not `fixed`, like all work inside."""
        self._all_names, self._fixed = list(names), dict(fixed or {})
        self._names = [name for name in names if name not in self._fixed]
        self._params, self._cov, self._df_resid = params, cov, df_resid
        self._df = np.full(len(self._names), df_resid)  # by parameter, as a subclass's may differ
        self.params = self._series(params, "params", fill=self._fixed)
        self._warnings: list[SkqleWarning] = []
        self._add_warnings(warnings)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series(self._bse, "bse", fill=0.0)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self._series((self.params / self.bse)[self._names], "tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, for the hypotheses that a parameter is zero."""
        tvalues = self.tvalues[self._names]
        return self._series(2 * stats.t.sf(np.abs(tvalues), self._df), "pvalues")

    def cov_params(self) -> pd.DataFrame:
        """Covariance matrix of the estimates."""
        cov = pd.DataFrame(self._cov, index=self._names, columns=self._names, copy=True)
        return cov.reindex(index=self._all_names, columns=self._all_names, fill_value=0.0)

    def conf_set(
        self, alpha: float = 0.05, *, method: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Each parameter's confidence set, with a row (lower, upper) for each of its pieces."""
        options = self._read_options("conf_set", method, options)
        sets = self._by_name(self._sets(check_alpha(alpha), **options))
        index = [name for name, pieces in sets.items() for _ in pieces]
        rows = [piece for pieces in sets.values() for piece in pieces]
        return pd.DataFrame(rows, index=index, columns=["lower", "upper"])

    def conf_int(
        self, alpha: float = 0.05, *, method: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Confidence intervals, in the columns lower and upper.

        A set in several pieces gives a warning and the interval that spans them; `conf_set`
        lists the pieces. An unbounded side is infinite.
        """
        options = self._read_options("conf_int", method, options)
        sets = self._sets(check_alpha(alpha), **options)
        warn(*map(IdentificationWarning, self._describe_split_sets(sets)))
        return self._hulls(sets)

    def test(self, null: Any, *, method: str | None = None, **options: Any) -> HypothesisTest:
        """Test that the parameters equal `null`. A dict or Series may name only some of them."""
        options = self._read_options("test", method, options)
        null = read(null, "null")
        given = respell(labels(null, self._names) or self._names, self._all_names)
        names = [name for name in given if name not in self._fixed]
        index, points = self._locate(names), self._read_points(null, names, "null")
        if len(points) != 1:
            raise ValueError(f"null must be one value each for {quoted(names)}.")
        tests = self._test_points(index, points, **options)
        statistic, pvalue = float(tests.statistic[0]), float(tests.pvalue[0])
        return HypothesisTest(statistic, pvalue, tests.df, tests.method, describe_doubt(tests))

    def confidence_region(
        self,
        alpha: float = 0.05,
        *,
        params: Sequence[str] | None = None,
        method: str | None = None,
        **options: Any,
    ) -> ConfidenceRegion:
        """The values that `test` does not reject, for all parameters or those in `params`."""
        options = self._read_options("confidence_region", method, options)
        index = self._locate(self._names if params is None else params)
        self._test_points(index, self._params[None, index], **options)  # checks their values
        return ConfidenceRegion([self._names[i] for i in index], check_alpha(alpha), self, options)

    def to_frame(
        self, alpha: float = 0.05, *, method: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """The summary's table, unrounded."""
        options = self._read_options("to_frame", method, options)
        return self._frame(self._sets(check_alpha(alpha), **options), **options)

    def summary(self, alpha: float = 0.05, *, method: str | None = None, **options: Any) -> Summary:
        """A table of the estimates, with the fit's facts and warnings."""
        options = self._read_options("summary", method, options)
        sets = self._sets(check_alpha(alpha), **options)
        letter = "z" if np.isinf(self._df_resid) else "t"
        header = ["coef", "std err", letter, f"P>|{letter}|"]
        header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        frame = self._frame(sets, **options)
        rows = [format_row(name in self._fixed, *row) for name, *row in frame.itertuples()]
        notes = [f"Warning: {text}" for text in self.warnings] + self._describe_split_sets(sets)
        table = pd.DataFrame(rows, index=self._all_names, columns=header)
        notes += self._describe_disagreements(frame["pvalues"] <= alpha, sets)
        notes += self._notes(sets, **options)
        return Summary(self._title, self._facts(**options), table, notes, self._alert)

    def derive(self, function: Callable[[pd.Series], Any]) -> "Results":
        """Results for functions of the parameters, such as a ratio.

        Standard errors are the delta method's. Intervals and tests profile this object's own
        test, so they follow the function's curvature, and take the same options. At a step or a
        turning point, the error is half the function's range within a standard error.

        Parameters
        ----------
        function : callable
            Takes the parameters as a Series, and returns a dict of numbers, a number or a vector.

        Examples
        --------
        ``results.derive(lambda p: {"R0": p["beta"] / p["gamma"]}).summary()``
        """
        if self.params.isna().any():
            raise ValueError("derive needs values for the parameters. Give the design a prior.")
        derived = DerivedResults(self, function)
        warn(*(warning for warning in derived._warnings if warning not in self._warnings))
        return derived

    def __repr__(self) -> str:
        return f"<{self._title} for {quoted(self._names)}: see .summary()>"

    def _add_warnings(self, found: Sequence[SkqleWarning]) -> None:
        self._warnings = ranked([*self._warnings, *found])
        self.warnings = [str(warning) for warning in self._warnings]

    def _check_options(self, call: str, given: Mapping[str, Any]) -> None:
        if unknown := [name for name in given if name not in self._option_names]:
            named = inspect.signature(getattr(self, call)).parameters
            valid = [
                name for name in dict.fromkeys([*named, *self._option_names]) if name != "options"
            ]
            raise TypeError(
                f"{call}() got an unexpected keyword argument {quoted(unknown)}. It takes "
                f"{quoted(valid)}."
            )

    def _read_options(self, call: str, method: str | None, given: dict[str, Any]) -> dict[str, Any]:
        """The keywords for `_test_points` and `_pieces`."""
        self._check_options(call, given)
        if method is not None and "method" in self._option_names:
            return given | {"method": method}
        check_option("method", "wald" if method is None else method, ["wald"])
        return given

    def _facts(self) -> Mapping[str, str]:
        """Labels and values for the head of the summary."""
        return {"Parameters": str(len(self._names))}

    @property
    def _alert(self) -> str:
        """A line that the summary puts before all else."""
        return ""

    def _notes(self, sets: list[list[Interval]], **options: Any) -> list[str]:
        """Remarks for the foot of the summary."""
        cut = [
            f"{side} end for {name!r}"
            for name, pieces, bounds in zip(self._names, sets, self._bounds)
            for side, end, bound in zip(("lower", "upper"), (pieces[0][0], pieces[-1][1]), bounds)
            if end == bound and np.isfinite(bound)
        ]
        return [f"Set by the bounds, not by the data: the {', the '.join(cut)}."] if cut else []

    def _test_points(self, index: list[int], points: Array) -> Tests:
        """Test that the parameters at `index` equal each row of `points`."""
        shift = points - self._params[index]
        return wald_tests(shift, self._cov[np.ix_(index, index)], self._df[index].min().item())

    def _pieces(self, alpha: float) -> list[list[Interval]]:
        """Each parameter's confidence set, as sorted disjoint intervals."""
        half_widths = stats.t.isf(alpha / 2, self._df) * self._bse
        return [[(value - half, value + half)] for value, half in zip(self._params, half_widths)]

    def _sets(self, alpha: float, **options: Any) -> list[list[Interval]]:
        """`_pieces` as the user sees them, with whole ends for whole parameters."""
        sets = self._pieces(alpha, **options)
        if not self._whole.any():
            return sets
        return [
            (whole_pieces if whole else reaching)(pieces, estimate)
            for pieces, estimate, whole in zip(sets, self._params, self._whole)
        ]

    def _is_bounded(self, index: list[int], alpha: float, **options: Any) -> bool:
        return bool(np.isfinite(self._ends(alpha, **options)[index]).all())

    def _plot_limits(self, alpha: float, **options: Any) -> Array:
        """A (low, high) per parameter that holds a region with a margin."""
        log, ends = self._log[:, None], self._ends(alpha, **options)
        hulls, centre = logged(ends, log), logged(self._params[:, None], log)
        errors = self._bse / np.where(self._log, self._params, 1)
        fallback = np.outer(np.nan_to_num(errors, posinf=1.0), [-8, 8])
        return unlogged(centre + np.where(np.isfinite(ends), 1.7 * (hulls - centre), fallback), log)

    @property
    def _bounds(self) -> Array:
        """The (low, high) within which each parameter lies."""
        return np.tile([-np.inf, np.inf], (len(self._names), 1))

    @property
    def _log(self) -> Array:
        """Mask of the parameters that were searched on a log scale."""
        return np.zeros(len(self._names), dtype=bool)

    @property
    def _whole(self) -> Array:
        """Mask of the parameters that are whole numbers."""
        return np.zeros(len(self._names), dtype=bool)

    @property
    def _bse(self) -> Array:
        return np.sqrt(np.diag(self._cov))

    def _series(self, values: Array, name: str, fill: Any = np.nan) -> pd.Series:
        """Values of the estimated parameters, with `fill` for the fixed ones."""
        series = pd.Series(fill, index=self._all_names, name=name, dtype=float)
        series[self._names] = values
        return series

    def _by_name(self, sets: list[list[Interval]]) -> dict[str, list[Interval]]:
        known = {name: [(value, value)] for name, value in self._fixed.items()}
        known |= dict(zip(self._names, sets))
        return {name: known[name] for name in self._all_names}

    def _read_points(self, data: Any, names: list[str], what: str) -> Array:
        """Rows of values for `names`. Fixed parameters may be given too, at their values."""
        order = self._all_names if names == self._names else [*names, *self._fixed]
        return read_free(data, order, self._fixed, what)

    def _locate(self, names: Sequence[str]) -> list[int]:
        names = [names] if isinstance(names, str) else [str(name) for name in names]
        if unknown := [name for name in names if name not in self._names]:
            raise ValueError(
                f"{quoted(unknown)} is not an estimated parameter; those are {quoted(self._names)}."
            )
        if not names or len(set(names)) < len(names):
            raise ValueError(f"Name one or more parameters, each once; got {names}.")
        return [self._names.index(name) for name in names]

    def _ends(self, alpha: float, **options: Any) -> Array:
        return self._hulls(self._sets(alpha, **options)).loc[self._names].to_numpy()

    def _hulls(self, sets: list[list[Interval]]) -> pd.DataFrame:
        ends = [(pieces[0][0], pieces[-1][1]) for pieces in self._by_name(sets).values()]
        return pd.DataFrame(ends, index=self._all_names, columns=["lower", "upper"], dtype=float)

    def _columns(self, **options: Any) -> list[pd.Series]:
        return [self.params, self.bse, self.tvalues, self.pvalues]

    def _frame(self, sets: list[list[Interval]], **options: Any) -> pd.DataFrame:
        return pd.concat([*self._columns(**options), self._hulls(sets)], axis=1)

    def _describe_disagreements(self, rejected: pd.Series, sets: list[list[Interval]]) -> list[str]:
        return [
            f"For {name!r}, the p-value and the interval disagree about zero. The interval is the "
            "more reliable, as it rests on a better test."
            for name, bse, pieces in zip(self._names, self._bse, sets)
            if bse < np.inf and rejected[name] == any(low <= 0 <= high for low, high in pieces)
        ]

    def _describe_split_sets(self, sets: list[list[Interval]]) -> list[str]:
        return [
            f"The confidence set for {name!r} is in {len(pieces)} pieces: "
            + " and ".join(f"[{format_number(a, bse)}, {format_number(b, bse)}]" for a, b in pieces)
            + ". The interval spans them; conf_set() lists them."
            for name, bse, pieces in zip(self._names, self._bse, sets)
            if len(pieces) > 1
        ]


class DerivedResults(Results):
    """From `derive`: functions of another object's parameters.

    It has the members of `Results`. ``method="wald"`` gives the delta method.
    """

    def __init__(self, source: Results, function: Callable[[pd.Series], Any]) -> None:
        self._source, self._derivation = source, Derivation(source, function)
        self._title = f"Derived from {source._title}"
        self._option_names, self._progress = source._option_names, source._progress
        quantities = self._derivation.quantities
        values = pd.Series(quantities.values, quantities.names)
        varies = np.diag(quantities.covariance) > 0
        self._outputs = np.flatnonzero(varies).tolist()
        cov = quantities.covariance[np.ix_(varies, varies)]
        warnings = list(source._warnings)
        if unknown := values.index[np.isinf(np.diag(quantities.covariance))].tolist():
            text = f"{quoted(unknown)} rests on a parameter that the fit left unknown."
            warnings.append(IdentificationWarning(text))
        fixed = values[~varies].to_dict()
        estimates = quantities.values[varies]
        super().__init__(quantities.names, estimates, cov, warnings, source._df_resid, fixed)

    def derive(self, function: Callable[[pd.Series], Any]) -> Results:
        """Results for functions of these quantities."""
        return self._source.derive(lambda p: function(self._derivation.quantities.at(p)))

    def _test_points(self, index: list[int], points: Array, **options: Any) -> Tests:
        if options.get("method") == "wald":
            return super()._test_points(index, points)
        return self._derivation.tests([self._outputs[i] for i in index], points, **options)

    def _pieces(self, alpha: float, **options: Any) -> list[list[Interval]]:
        if options.get("method") == "wald":
            return super()._pieces(alpha)
        outputs = counted(self._outputs, "Intervals", self._progress)
        found = [self._derivation.confidence_set(i, alpha, **options) for i in outputs]
        if partial := [name for name, (_, undefined) in zip(self._names, found) if undefined]:
            warn(
                InputWarning(
                    f"{quoted(partial)} is undefined at some parameters that the data allow. Its "
                    "confidence set is for the others."
                )
            )
        return [pieces for pieces, _ in found]

    def _facts(self, **options: Any) -> Mapping[str, str]:
        return self._source._facts(**options)

    @property
    def _alert(self) -> str:
        return self._source._alert

    def _notes(self, sets: list[list[Interval]], **options: Any) -> list[str]:
        note, quantities = "Standard errors are from the delta method.", self._derivation.quantities
        if quantities.by_range.any():
            note += (
                f" For {quoted(np.array(quantities.names)[quantities.by_range])} a slope misleads, "
                "and the error is half the range within a standard error of the parameters."
            )
        return [note]
