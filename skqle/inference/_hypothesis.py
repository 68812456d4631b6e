"""The outcome of a test."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.checks import check_alpha
from .._base.exceptions import warn
from .._base.linalg import mahalanobis
from .._base.typing import Array
from ..exceptions import InputWarning

DegreesOfFreedom = float | tuple[float, float] | None


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest:
    """The outcome of a hypothesis test.

    Attributes
    ----------
    statistic : float
    pvalue : float
        NaN when there is nothing to test; `note` then says why.
    df : float, pair of floats or None
        Degrees of freedom: a pair for an F test, None for a simulated reference distribution.
    method : str
        Name of the test.
    note : str
    """

    statistic: float
    pvalue: float
    df: DegreesOfFreedom
    method: str
    note: str = ""

    def reject(self, alpha: float = 0.05) -> bool:
        """Whether the test rejects at level `alpha`. Without a p-value it does not, and warns."""
        if np.isnan(self.pvalue):
            text = f"{self.method} has no p-value, so False does not mean that it passed."
            warn(InputWarning(f"{text} {self.note}".rstrip()))
        return bool(self.pvalue <= check_alpha(alpha))

    def __repr__(self) -> str:
        df = "" if self.df is None else f", df={np.round(self.df, 1).tolist()}"
        line = f"{self.method}: statistic={self.statistic:.4g}, pvalue={self.pvalue:.4g}{df}"
        return f"{line}\n{self.note}".rstrip()


class Tests(NamedTuple):
    """One kind of test at several null values."""

    statistic: Array
    pvalue: Array
    df: DegreesOfFreedom
    method: str
    pvalue_range: Array | None = None  # (2, m): how far simulation error could move the p-values


def monte_carlo_pvalue(observed: Array | float, draws: Array) -> Array:
    """(1 + number of draws at least as large) / (1 + number of draws)."""
    return (1 + len(draws) - np.searchsorted(np.sort(draws), observed)) / (1 + len(draws))


def wald_tests(shift: Array, cov: Array, df_resid: float = np.inf) -> Tests:
    """W = s' C⁻¹ s.

    A parameter of infinite variance adds nothing to W, and one of no variance must match exactly.
    """
    variance = np.diag(cov)
    usual = np.isfinite(variance) & (variance > 0)
    statistic = mahalanobis(shift[:, usual], cov[np.ix_(usual, usual)])
    statistic = np.where(shift[:, variance == 0].any(axis=1), np.inf, statistic)
    return quadratic_form_tests(statistic, shift.shape[1], df_resid, "Wald")


def quadratic_form_tests(statistic: Array, k: int, df_resid: float, name: str) -> Tests:
    """W against χ²(k), or W / k against F(k, df_resid)."""
    if np.isinf(df_resid):
        return Tests(statistic, special.chdtrc(k, statistic.clip(0)), k, f"{name} test")
    statistic = statistic / k
    return Tests(
        statistic, special.fdtrc(k, df_resid, statistic.clip(0)), (k, df_resid), f"{name} F test"
    )


def describe_doubt(tests: Tests) -> str:
    """A note if simulation error could move a p-value across the usual level."""
    if tests.pvalue_range is None:
        return ""
    low, high = tests.pvalue_range[:, 0]
    if not low <= 0.05 < high:
        return ""
    return (
        f"The simulations cannot resolve this test at 5%: its p-value could be {low:.2g} to "
        f"{high:.2g}. More simulations narrow that."
    )
