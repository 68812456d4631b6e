"""Functions that take keywords, an integer seed, or many runs at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ..._base.typing import Array
from ._caller import (
    Caller,
    Wrapper,
    by_name,
    check_timeout,
    check_unreserved,
    integer_seed,
    named,
)
from ._rows import split_rows
from ._signature import arguments_of, misfit, never_reads, refusal, takes_rng

# Enough to make a call's overhead negligible, while a batch still gives work to a few workers.
ROWS_PER_CALL = 256


@dataclass(frozen=True, repr=False)
class Simulator(Wrapper):
    """A simulator with another signature than ``function(theta, rng)``, or with a time limit.

    Parameters
    ----------
    function : callable
        In a `QuasiLikelihoodRegressor` it also gets X: after `theta`, or with `keywords` as its
        argument ``X``, or else as its first argument that is no parameter.
    keywords : bool
        Call ``function(beta=..., gamma=..., rng=...)`` with the names in `bounds`. Parameters
        listed in the estimator's `integer` arrive as ints.
    seed : str, optional
        Pass an integer by this name in place of `rng`. It is positive and below ``2**31``.
    vectorized : bool or int
        Pass `theta` of shape (m, q), or with `keywords` an array (m,) for each parameter. The
        function returns m results: an array or data frame with a row each, a list, or a dict of
        arrays. m is at most 256, or the number given here.
    timeout : float, optional
        Seconds after which an estimator ends a call, which then counts as failed.

    See Also
    --------
    Command : A simulator that is a program.

    Notes
    -----
    The rows of a vectorised call share a generator, so their number changes the draws; `n_jobs`
    and interruptions do not. A row of NaN fails that run alone. If a whole call fails under
    ``on_error="skip"``, its rows are run again one at a time.

    With a timeout, or with ``on_error="skip"`` and worker processes, calls run in a helper process
    for each worker. So the function must be picklable, and changes only copies of your variables.
    The clock covers a whole call and `statistics`, with whatever they import or compile on first
    use, which happens anew after each lost run. At the timeout, the call's processes get SIGTERM,
    and SIGKILL half a second later.

    Helpers end with the fit or with the process that owns them, and after ten idle seconds. They
    heed joblib's ``inner_max_num_threads``. Dask's memory limit does not count them, and they
    cannot call ``get_worker``. They need a POSIX system, and were tested on Linux only; elsewhere a
    process that has lost its parent can escape.

    Workers and helpers get the variables of your own modules, except generators, locks, open
    files, temporary paths and any of over 64 MB. On your machine they also get the working folder
    and the environment. joblib's "loky", "threading" and "dask" backends are supported.

    Examples
    --------
    >>> import numpy as np
    >>> from skqle import QuasiLikelihoodEstimator, Simulator
    >>> def mean_count(rate, seed, days=100):
    ...     return np.random.RandomState(seed).poisson(rate, days).mean()
    >>> simulator = Simulator(mean_count, keywords=True, seed="seed")
    >>> simulator
    Simulator(mean_count, keywords=True, seed='seed')
    >>> est = QuasiLikelihoodEstimator(simulator, {"rate": (1, 9)}, random_state=0).fit(4.0)
    >>> print(f"{est.results_.params['rate']:.1f} ± {est.results_.bse['rate']:.1f}")
    4.0 ± 0.2
    """

    function: Callable[..., Any]
    keywords: bool = False
    seed: str | None = None
    vectorized: bool | int = False
    timeout: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ValueError(f"function must be callable; got {self.function!r}.")
        if isinstance(self.function, Wrapper):
            raise ValueError(f"{self.function!r} is a simulator already; give it the options.")
        if not isinstance(self.keywords, bool | np.bool_):
            raise ValueError(f"keywords must be True or False; got {self.keywords!r}.")
        if self.seed is not None and not (isinstance(self.seed, str) and self.seed):
            raise ValueError(
                f"seed must be the name of the function's argument, such as 'seed'; got "
                f"{self.seed!r}. To reproduce a fit, set the estimator's random_state."
            )
        if not isinstance(self.vectorized, Integral | np.bool_) or self.vectorized < 0:
            raise ValueError(
                f"vectorized must be True, False or the most rows of a call; got "
                f"{self.vectorized!r}."
            )
        check_timeout(self.timeout)

    def __call__(self, theta: Any, *args: Any, rng: Any = None) -> Any:
        """Simulate as ``simulator(theta, rng)`` or ``simulator(theta, X, rng)``, with no timeout.

        With `keywords`, `theta` is a dict or Series. A vectorised simulator takes one point, or
        many as the rows of an array or data frame.
        """
        if rng is None and not args:
            raise TypeError("Call it as simulator(theta, rng) or simulator(theta, X, rng).")
        *X, rng = args if rng is None else (*args, rng)
        if (values := named(theta)) is not None:
            theta = np.transpose(np.broadcast_arrays(*values.values()))
        elif self.keywords:
            raise ValueError("With keywords=True, give theta as a dict or Series of named values.")
        theta, values = np.array(theta, dtype=float), values or {}
        integer = [k for k, v in values.items() if np.asarray(v).dtype.kind in "iu"]
        call = self._caller(list(values), integer, bool(X), needs_rng=False).call
        if self.vectorized and theta.ndim == 1:
            return split_rows(call(theta[None], *X, np.random.default_rng(rng)), 1)[0]
        return call(theta, *X, np.random.default_rng(rng))

    def __repr__(self) -> str:
        changed = [f.name for f in fields(self)[1:] if getattr(self, f.name) != f.default]
        name = getattr(self.function, "__name__", None) or repr(self.function)
        return f"Simulator({', '.join([name, *(f'{k}={getattr(self, k)!r}' for k in changed)])})"

    def _caller(
        self, names: Sequence[str], integer: Sequence[str], has_X: bool, needs_rng: bool = True
    ) -> Caller:
        arguments, source = arguments_of(self.function), self.seed or "rng"
        has_rng = needs_rng or self.seed is not None or "rng" in arguments
        has_rng |= not self.keywords and takes_rng(self.function, 1 + has_X)
        if self.keywords:
            spare = [k for k in arguments if k not in (*names, source)]
            covariates = ["X" if "X" in spare or not spare else spare[0]] * has_X
            check_unreserved(names, [*covariates, source])
            positional, keywords = [], [*names, *covariates] + [source] * has_rng
        else:
            keywords = [source] * bool(self.seed or "rng" in arguments)
            positional = ["theta"] + ["X"] * has_X + ["rng"] * (has_rng and not keywords)
        if fault := misfit(self.function, len(positional), keywords):
            call = ", ".join(positional + [f"{k}=..." for k in keywords])
            raise refusal(self.function, call, fault, names, has_X)
        is_default = self.vectorized is True or self.vectorized is np.True_
        return Caller(
            partial(self._call, names, integer, keywords, has_rng),
            self.function,
            rows_per_call=ROWS_PER_CALL if is_default else int(self.vectorized),
            is_seeded=self.seed is not None,
            ignores_seed=not has_rng or bool(self.seed and never_reads(self.function, self.seed)),
            timeout=self.timeout,
        )

    def _call(
        self,
        names: Sequence[str],
        integer: Sequence[str],
        keywords: list[str],
        has_rng: bool,
        theta: Array,
        *args: Any,
    ) -> Any:
        """The last of the arguments go by the names in `keywords`."""
        *X, rng = args
        first = by_name(theta, names, integer).values() if self.keywords else [theta]
        values = [*first, *X] + [integer_seed(rng) if self.seed else rng] * has_rng
        n = len(values) - len(keywords)
        return self.function(*values[:n], **dict(zip(keywords, values[n:])))
