"""A simulator of a response, at fixed covariates and with its output checked."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.columns import has_default_index, row_order
from .._base.input import private_copy
from .._base.typing import Array
from ..simulation import Caller, split_rows
from ._learning import Responses


def at_covariates(caller: Caller, X: Any, responses: Responses) -> Caller:
    """From a simulator of (theta, X, rng), one of (theta, rng)."""
    call = partial(_respond, caller.call, X, responses)
    return replace(caller, call=call, model=partial(_respond, caller.model, X, responses))


def _respond(
    simulator: Callable[..., Any],
    X: Any,
    responses: Responses,
    theta: Array,
    rng: np.random.Generator,
) -> Any:
    """The response, or a list of them for a vectorised call. A faulty one is an exception."""
    output = simulator(theta, private_copy(X), rng)
    if theta.ndim == 1:
        return _checked(output, X, responses)
    return [_checked(y, X, responses) for y in split_rows(output, len(theta))]


def _checked(output: Any, X: Any, responses: Responses) -> Any:
    n, is_single = len(X), responses.layout is None
    try:
        y = np.asarray(output, dtype=float) if is_single else responses.encode(output)
    except ValueError as error:
        return error
    if y.shape not in {(n,), (n, 1 if is_single else y.shape[1])}:
        got = "None" if output is None else f"the shape {y.shape}"
        return ValueError(f"The simulator must return a number for each of {n} rows; got {got}.")
    # Sorting or grouping X shuffles its labels. A fresh 0, 1, 2, ... does not come from them.
    is_labelled = hasattr(output, "iloc") and not has_default_index(output)
    if is_labelled and (order := row_order(output, X, "The simulated y")) is not None:
        y = y[order]
    if np.isnan(y).any():
        row = np.isnan(y).argmax()
        return ValueError(f"The simulated y is NaN in row {row}; narrow the bounds.")
    return y.ravel() if is_single else responses.decode(y)
