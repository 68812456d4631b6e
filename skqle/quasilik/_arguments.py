"""The estimator's arguments and data, checked and converted."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_count, check_option, check_positive, check_size, quoted
from .._input import as_floats, as_rows, labels, positions
from .._typing import Array
from ..kriging._kernels import KERNELS
from ..simulation._space import ParameterSpace
from ._options import COVARIANCES, SAMPLING_RULES, STOPPING_RULES, SURROGATE_ERRORS, Options

DEFAULT_TOL = 0.03
MAX_PARAMETERS, MAX_STATISTICS, MAX_CELLS = 30, 500, 2e8


def read_options(params: Mapping[str, Any], names: list[str]) -> Options:
    automatic = isinstance(params["tol"], str) and params["tol"] == "auto"
    tol = DEFAULT_TOL if automatic else check_positive("tol", params["tol"], or_zero=True)
    kernel, error = params["kernel"], params["surrogate_error"]
    stop_when = {
        check_option("A rule in stop_when", rule, STOPPING_RULES): check_positive(rule, limit)
        for rule, limit in dict(params["stop_when"] or {}).items()
    }
    return Options(
        budget=check_count("max_simulations", params["max_simulations"]),
        tol=tol,
        insist=tol > 0 and not automatic,
        weights=_read_weights(params["criterion"], params["weights"], names),
        covariance=check_option("covariance", params["covariance"], COVARIANCES),
        kernel=None if kernel is None else check_option("kernel", kernel, KERNELS),
        surrogate_error=check_option("surrogate_error", error, SURROGATE_ERRORS),
        sampling=check_option("sampling", params["sampling"], SAMPLING_RULES),
        sampling_weights=_read_cycle(params["sampling"], params["sampling_weights"]),
        stop_when=stop_when,
        patience=check_count("patience", params["patience"]),
    )


def _read_weights(criterion: Any, weights: Any, names: list[str]) -> str | Array | None:
    if check_option("criterion", criterion, ["quasi_deviance", "mahalanobis"]) == "quasi_deviance":
        if weights is not None:
            raise ValueError("weights applies only to criterion='mahalanobis'.")
        return None
    if weights is None or isinstance(weights, str):
        return check_option("weights", weights or "constant", ["constant", "varying"])
    if isinstance(weights, pd.DataFrame) and labels(weights):
        weights = weights.iloc[positions(list(map(str, weights.index)), names, "weights' index")]
    matrix = as_rows(weights, names, "weights")
    matrix = np.diag(matrix[0]) if len(matrix) == 1 else matrix
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    if matrix.shape == (len(names),) * 2:
        scaled = matrix / np.outer(scale, scale)
        if np.allclose(scaled, scaled.T, atol=1e-6) and np.linalg.eigvalsh(scaled)[0] > 0:
            return matrix
    raise ValueError(
        "weights must be a positive number per statistic, or a symmetric positive definite matrix."
    )


def _read_cycle(sampling: str, weights: Any) -> tuple[float, ...] | None:
    if weights is None:
        return None
    if sampling != "score":
        raise ValueError("sampling_weights applies only to sampling='score'.")
    values = as_floats(weights, "sampling_weights").ravel()
    if not values.size or ((values < 0) | (values > 1)).any():
        raise ValueError(f"sampling_weights must lie between 0 and 1; got {weights!r}.")
    return tuple(values.tolist())


def read_observed(
    observed: Any, statistics: Callable[[Any], Any] | None
) -> tuple[Array, list[str] | None]:
    """The observed statistics as (repeats, p), and their names if they have any."""
    if statistics is not None:
        observed = statistics(observed)
    if isinstance(observed, list | tuple) and observed and all(map(labels, observed)):
        observed = pd.DataFrame(list(observed))
    what = "observed" if statistics is None else "statistics(observed)"
    if observed is None:
        raise ValueError(f"{what} is None; give the statistics of the data.")
    if names := labels(observed):
        return as_rows(observed, names, what), names
    rows = np.atleast_2d(as_floats(observed, what))
    if not rows.size:
        raise ValueError(f"{what} is empty; give the statistics of the data.")
    return (rows.reshape(1, -1) if statistics is not None and 1 in rows.shape else rows), None


def read_simulations(
    frame: Any, space: ParameterSpace, names: list[str] | None
) -> tuple[Array, Array, list[str]]:
    """Parameters, statistics and the statistics' names of runs that were made elsewhere."""
    frame = pd.DataFrame(frame).rename(columns=str)
    if missing := [name for name in space.free_names if name not in frame]:
        hint = " Is the file's separator another one?" if frame.shape[1] == 1 else ""
        raise ValueError(
            f"simulations lacks the parameter {quoted(missing)}; its columns are "
            f"{quoted(frame.columns)}.{hint}"
        )
    is_parameter = frame.columns.isin(space.names) & ~frame.columns.duplicated()
    names = names or list(frame.columns[~is_parameter])
    if is_parameter.all():
        raise ValueError("simulations has only parameter columns; add a column per statistic.")
    theta = space.read(frame.loc[:, is_parameter], "simulations")
    return theta, as_rows(frame.loc[:, ~is_parameter], names, "simulations"), names


def check_problem_size(q: int, p: int, n: int) -> None:
    width = p + q * q // 2 + 100  # floats that a chart holds per simulation, several times over
    size = 40 * n * width + 8000 * p * p
    check_size("free parameters", q, MAX_PARAMETERS, size, "Fix some with low == high.")
    remedy = "Summarise the data in fewer; for raw data, pass statistics=."
    check_size("statistics", p, MAX_STATISTICS, size, remedy)
    check_size("simulations", n, MAX_CELLS // width, size, "Lower max_simulations.")
