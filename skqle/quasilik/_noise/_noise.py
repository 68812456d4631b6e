"""The user's statement of how observations scatter around a model."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..._base.checks import check_option

KINDS = ("normal", "lognormal", "poisson", "counts", "resample")


@dataclass(frozen=True, repr=False, eq=False)
class Noise:
    """How observations scatter around what a model returns.

    Parameters
    ----------
    kind : {"normal", "lognormal", "poisson", "counts", "resample"}
        With "lognormal" the logarithms are normal, and the model gives the median. "counts" have
        a variance in proportion to their mean, with the factor estimated. "resample" takes the
        covariance of the estimator's `statistics` from the rows of the observed data. Without
        `statistics` they are the columns' means. The model may return them directly, by name.
    sd : number, one for each column, or values by position or name like the data, optional
        Known standard deviations, for "lognormal" of the logarithms. If neither this nor `cov` is
        given, one size is estimated for each part of the data. The columns of a table share it,
        unless the estimator's `noise` is a dict by column.
    cov : matrix or DataFrame, optional
        A known covariance, with a row and a column for each value; those of a table go row by row.
    correlated : bool
        Errors persist from row to row, as they do where a model is only roughly right. Their
        first-order autocorrelation is estimated; "resample" takes blocks of rows.

    Notes
    -----
    Errors in different parts are independent, and so are those in different columns unless `cov`
    is given. For errors that a row shares, take robust errors with the rows as `groups`. Data
    without any noise leave no size to estimate, so to fit a model's own output, state a small `sd`.
    A run fails if the noise cannot give the data from it, as with a negative expected count.

    Forecasts draw new errors, and do not carry on from the last residual. Noise that was stated
    value by value is unknown for other values, so forecasts of those are refused. Simulated counts
    vary at least as much as Poisson's, even if the estimated factor is below 1.

    Examples
    --------
    >>> import numpy as np
    >>> from skqle import Noise, QuasiLikelihoodEstimator
    >>> def decay(theta):
    ...     return np.exp(-theta[0] * np.array([1, 2, 4]))
    >>> est = QuasiLikelihoodEstimator(decay, {"rate": (0, 3)}, noise=Noise(sd=0.02))
    >>> results = est.fit([0.62, 0.36, 0.14]).results_
    >>> print(f"{results.params['rate']:.2f} ± {results.bse['rate']:.2f}")
    0.50 ± 0.02
    """

    kind: str = "normal"
    sd: Any = None
    cov: Any = None
    correlated: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.kind, str):
            raise ValueError(
                "The first argument of Noise is its kind, such as 'normal'. For known errors, "
                "write Noise(sd=...) or Noise(cov=...)."
            )
        check_option("The kind of noise", self.kind, KINDS)
        if not isinstance(self.correlated, bool | np.bool_):
            raise ValueError(f"correlated must be True or False; got {self.correlated!r}.")
        if self.cov is not None and (self.sd is not None or self.correlated):
            raise ValueError("cov holds the errors' sizes and correlations; give it alone.")
        if self.kind not in KINDS[:2] and not (self.sd is None and self.cov is None):
            raise ValueError(
                f"{self.kind!r} noise sets its own size. For a known sd or cov, use 'normal' or "
                "'lognormal'."
            )

    def __repr__(self) -> str:
        values = {f.name: getattr(self, f.name) for f in fields(self)[1:]}
        given = [f"{k}={_brief(v)}" for k, v in values.items() if v is not None and v is not False]
        return f"Noise({', '.join([repr(self.kind), *given])})"


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"<{type(value).__name__}>"


def as_noise(noise: Any) -> Noise:
    if not isinstance(noise, Noise | str):
        raise ValueError(
            "noise must be a kind such as 'normal', a skqle.Noise, or a dict of those by part; got "
            f"{noise!r}. For known errors, pass Noise(sd=...)."
        )
    return Noise(noise) if isinstance(noise, str) else noise
