"""Runs between the user's tables and coded designs, and the checks on their number."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.checks import check_size
from .._base.input import as_floats, labels, read
from .._base.labels import respell
from .._base.typing import Array
from ._model import (
    Blocked,
    Design,
    Independent,
    Problem,
    Streams,
    check_made,
    check_total,
    check_whole_plots,
    hard_factors,
)
from ._region import as_table

MAX_RUNS, MAX_CORRELATED_RUNS = 2000, 300


def read_design(problem: Problem, X: Any) -> Design:
    """Any design. Its blocks may have any labels and sizes."""
    X = read(X, "X")
    points = problem.region.encode(only_factors(problem, X), "X")
    design = Design(points, np.ones(len(points)))
    if isinstance(problem.errors, Blocked):
        return replace(design, blocks=pd.factorize(_block_labels(X))[0])
    if not isinstance(problem.errors, Streams):
        return design
    is_stream = _is_named(X, "stream")
    streams = (
        as_floats(_columns(X, is_stream), "stream").ravel() if is_stream.any() else np.zeros(1)
    )
    if (streams == 0).any() or (streams % 1).any():
        raise ValueError(
            "X needs a column 'stream' of whole numbers: k, or -k for its antithetic twin."
        )
    return replace(design, streams=streams.astype(int))


def read_made(problem: Problem, X: Any) -> Design:
    """The runs already made. With blocks, they must fit into the planned ones."""
    errors, region, none = problem.errors, problem.region, np.empty(0, dtype=int)
    if X is None:
        return Design(np.empty((0, len(region.factors))), np.empty(0), none, none)
    made = read_design(problem, X)
    if not isinstance(errors, Blocked):
        return made
    given = _block_labels(X)
    numbers = pd.to_numeric(given, errors="coerce").astype(float)
    if not (known := np.isin(numbers, 1 + np.arange(len(errors.sizes)))).all():
        raise ValueError(
            f"X has the block {str(given[known.argmin()])!r}. Number the blocks of runs already "
            f"made from 1 to {len(errors.sizes)}, by their place in blocks."
        )
    made = replace(made, blocks=numbers.astype(int) - 1)
    check_made(errors, region, made)
    return made


def only_factors(problem: Problem, X: Any) -> Any:
    """X without its column of streams or blocks."""
    X, name = read(X, "X"), {Streams: "stream", Blocked: "block"}.get(type(problem.errors))
    if name and (is_extra := _is_named(X, name)).any():
        return _columns(X, ~is_extra)
    return X


def _block_labels(X: Any) -> Array:
    if (is_block := _is_named(X, "block")).sum() != 1:
        raise ValueError("X needs one column 'block' that says which runs share a block.")
    given = np.asarray(_columns(X, is_block), dtype=object).ravel()
    if (missing := pd.isna(given)).any():
        raise ValueError(f"X has NaN in column 'block', row {missing.argmax()}; name its block.")
    return given


def _is_named(X: Any, name: str) -> Array:
    return np.array([label == name for label in respell(labels(X) or [], [name])], bool)


def _columns(X: pd.DataFrame | pd.Series, chosen: Array) -> pd.DataFrame | pd.Series:
    return X.loc[:, chosen] if X.ndim == 2 else X[chosen]


def in_order(problem: Problem, design: Design, n_made: int) -> Design:
    """The new runs sorted for reading, unless their order matters."""
    if getattr(problem.errors, "depends_on_order", False):
        return design
    new = design.points[n_made:]
    groups = np.zeros(len(new)) if design.blocks is None else design.blocks[n_made:]
    order = n_made + np.lexsort(np.column_stack([groups, new.round(4), new]).T[::-1])
    return design.take(np.r_[np.arange(n_made), order])


def random_order(problem: Problem, design: Design, n_made: int, rng: np.random.Generator) -> Array:
    """An order in which to make the runs: those already made, then the others block by block."""
    if getattr(problem.errors, "depends_on_order", False):
        return np.arange(len(design))
    new = n_made + rng.permutation(len(design) - n_made)
    if isinstance(problem.errors, Blocked):
        blocks, sizes = np.asarray(design.blocks), problem.errors.sizes
        places, begun = np.arange(len(sizes)), np.isin(np.arange(len(sizes)), blocks[:n_made])
        for size in np.unique(sizes):  # a block can only take the place of one as large
            alike = (sizes == size) & ~begun
            places[alike] = rng.permutation(places[alike])
        new = new[np.lexsort([places[blocks[new]], ~begun[blocks[new]]])]
    return np.r_[np.arange(n_made), new]


def to_table(problem: Problem, design: Design, X: Any) -> pd.DataFrame:
    """The design in the user's units. Its first runs, those of X, stay exactly as given."""
    region = problem.region
    if X is None:
        table = region.decode(design.points)
    else:
        table = as_table(only_factors(problem, X), region.names, "X").reset_index(drop=True)
        table = table.astype({f.name: float for f in region.factors if not f.categorical})
        if len(new := design.points[len(table) :]):
            table = pd.concat([table, region.decode(new)], ignore_index=True)
    if design.blocks is not None:
        return table.assign(block=design.blocks + 1)
    return table if design.streams is None else table.assign(stream=design.streams)


def check_not_too_many(problem: Problem, n: int) -> None:
    if isinstance(problem.errors, Blocked):
        check_size(
            "runs in blocks",
            n,
            MAX_RUNS,
            2e4 * n * problem.n_parameters,
            "Repeat a smaller design.",
        )
    elif isinstance(problem.errors, Independent):
        check_size(
            "runs", n, MAX_RUNS, 2e4 * n * problem.n_parameters, "Round a weighted design instead."
        )
    else:
        remedy = "Repeat a smaller design."
        check_size("correlated runs", n, MAX_CORRELATED_RUNS, 1e4 * n * n, remedy)


def check_enough(problem: Problem, made: Design, n: int) -> None:
    """That n runs, those already made included, can estimate every parameter."""
    if n < len(made):
        raise ValueError(f"n_runs={n} counts the {len(made)} runs of X too; raise it.")
    if isinstance(problem.errors, Blocked):
        check_total(problem.errors, n)
    problem.check_enough(made, n)
    if isinstance(problem.errors, Blocked) and problem.interest is None:
        check_whole_plots(problem.errors, problem.response, problem.held_out.draws)


def check_found(problem: Problem, design: Design) -> None:
    try:
        problem.check_estimable(design, "The best design found")
    except ValueError as error:
        if not hard_factors(problem.errors, problem.region).any():
            raise
        raise ValueError(
            f"{error} The likely cause is too few whole plots for the terms with hard-to-change "
            "factors: use more and smaller blocks."
        ) from None
