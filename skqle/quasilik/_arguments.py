"""The estimator's arguments and data, checked and converted."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.checks import check_count, check_option, check_positive, check_size, quoted
from .._base.csv import apply_to_raw, may_be_split, warn_of_split_numbers
from .._base.input import as_floats, as_rows, labels, private_copy, read
from .._base.labels import numbered, positions, respell
from .._base.typing import Array
from ..kriging import KERNELS
from ..simulation import STATE_NOISE, ParameterSpace, is_default, names_to_log, pair
from ..summaries import Joined
from ._moments import COVARIANCES, SAMPLING_RULES, STOPPING_RULES, SURROGATE_ERRORS, Options

DEFAULT_TOL = 0.03
SIMULATED_NOISE_OPTIONS = ["criterion", "weights", "covariance", "kernel", "surrogate_error"]
SIMULATED_NOISE_OPTIONS += ["sampling", "sampling_weights", "stop_when", "patience"]
MAX_PARAMETERS, MAX_STATISTICS, MAX_CELLS = 100, 500, 2e8


def read_options(params: Mapping[str, Any], names: list[str]) -> Options:
    automatic = isinstance(params["tol"], str) and params["tol"] == "auto"
    tol = DEFAULT_TOL if automatic else check_positive("tol", params["tol"], or_zero=True)
    kernel, error, batch_size = params["kernel"], params["surrogate_error"], params["batch_size"]
    stop_when = {
        check_option("A rule in stop_when", rule, STOPPING_RULES): check_positive(rule, limit)
        for rule, limit in dict(params["stop_when"] or {}).items()
    }
    return Options(
        budget=check_count("max_simulations", params["max_simulations"]),
        batch_size=1 if batch_size is None else check_count("batch_size", batch_size),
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


def check_defaults(params: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """With `noise`, the options of the fit to simulated statistics would have no effect."""
    for name in SIMULATED_NOISE_OPTIONS:
        if type(params[name]) is not type(defaults[name]) or params[name] != defaults[name]:
            raise ValueError(f"{name} does not apply to a fit with noise; leave it out.")


def _read_weights(criterion: Any, weights: Any, names: list[str]) -> str | Array | None:
    if check_option("criterion", criterion, ["quasi_deviance", "mahalanobis"]) == "quasi_deviance":
        if weights is not None:
            raise ValueError("weights applies only to criterion='mahalanobis'.")
        return None
    if weights is None or isinstance(weights, str):
        return check_option("weights", weights or "constant", ["constant", "varying"])
    weights = read(weights, "weights")
    if isinstance(weights, pd.DataFrame) and (columns := labels(weights, names)):
        # Rows without labels, as in any frame but pandas', are in the order of the columns.
        rows = labels(weights.T, names) or columns
        if len(weights) == len(rows) > 1:
            weights = weights.iloc[positions(rows, names, "weights' index")]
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
    what = "observed" if statistics is None else "statistics(observed)"
    observed = read(observed if statistics is None else _summarise(observed, statistics), what)
    if observed is None:
        raise ValueError(f"{what} is None; give the statistics of the data.")
    if isinstance(observed, pd.DataFrame) and not observed.empty:
        if statistics is None and observed.shape[1] == 1 and may_be_split(observed):
            warn_of_split_numbers(observed, what)
        if statistics is not None and len(observed) > observed.shape[1] == 1:
            observed = observed.iloc[:, 0]  # as it is read when it comes from a simulation
    if isinstance(observed, pd.DataFrame | pd.Series):  # before its labels become names
        check_problem_size(1, observed.shape[-1], 1)
    if names := labels(observed):
        return as_rows(observed, names, what), names
    try:
        rows = np.atleast_2d(as_floats(observed, what))
    except TypeError as error:
        raise TypeError(
            f"{what} is a {type(observed).__name__} that cannot be read as numbers. For raw data, "
            "pass as statistics= a function that reduces a data set to a few numbers."
        ) from error
    if not rows.size:
        raise ValueError(f"{what} is empty; give the statistics of the data.")
    rows = rows.reshape(1, -1) if statistics is not None and 1 in rows.shape else rows
    has_index = isinstance(observed, pd.DataFrame | pd.Series)
    return rows, numbered("s", rows.shape[1]) if has_index else None


def _summarise(raw: Any, statistics: Callable[[Any], Any]) -> Any:
    def of_copy(data: Any) -> Any:
        try:
            return statistics(private_copy(data))
        except Exception as error:
            error.add_note(
                "This happened in statistics(observed). If you have only the observed statistics, "
                "let the simulator return its own, and leave statistics= out."
            )
            raise

    if isinstance(statistics, Joined):  # summaries check a table as they read it
        return statistics(raw)
    is_frame = isinstance(raw, pd.DataFrame) and not raw.empty
    return apply_to_raw(of_copy, raw, "observed") if is_frame else of_copy(raw)


def in_order(rows: Array, names: list[str] | None, expected: list[str]) -> Array:
    """What `read_observed` gave, with the statistics in the order of a fit."""
    order = pair(names, expected, "observed") if names else None
    return as_rows(rows[:, order or slice(None)], expected, "observed")


def read_simulations(
    frame: Any, space: ParameterSpace, names: list[str] | None
) -> tuple[Array, Array, list[str]]:
    """Parameters, statistics and the statistics' names of runs that were made elsewhere."""
    frame = pd.DataFrame(read(frame, "simulations"))
    frame = frame.set_axis(respell([str(label) for label in frame], space.names), axis=1)
    if missing := [name for name in space.free_names if name not in frame]:
        raise ValueError(
            f"simulations lacks the parameter {quoted(missing)}; its columns are "
            f"{quoted(frame.columns)}."
        )
    is_parameter = frame.columns.isin(space.names) & ~frame.columns.duplicated()
    if is_parameter.all():
        raise ValueError("simulations has only parameter columns; add a column per statistic.")
    theta = space.read(frame.loc[:, is_parameter], "simulations")
    outputs = frame.loc[:, ~is_parameter]
    given = list(outputs.columns)
    if names is None or is_default(names):
        names = given
    elif is_default(given) and set(given).isdisjoint(names) and len(given) == len(names):
        names = names_to_log(given, names) or given
        outputs = outputs.set_axis(names, axis=1)
    return theta, as_rows(outputs, names, "simulations"), names


def check_problem_size(q: int, p: int, n: int) -> None:
    width = (
        p + min(q * q // 2, 400) + 100
    )  # floats that a chart holds per simulation, several times over
    size = 40 * n * width + 8000 * p * p
    check_size("free parameters", q, MAX_PARAMETERS, size, "Fix some with low == high.")
    remedy = "Summarise the data in fewer; for raw data, pass statistics=. " + STATE_NOISE
    check_size("statistics", p, MAX_STATISTICS, size, remedy)
    check_size("simulations", n, MAX_CELLS // width, size, "Lower max_simulations.")
