"""Summaries are fitted to the observed data, so their runs serve for no other data."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._base.exceptions import StoreError
from .._base.input import labels
from .._base.tables import to_pandas
from .._base.typing import Array
from ..simulation import (
    ParameterSpace,
    SimulationLog,
    Status,
    as_caller,
    is_default,
    opening_frame,
    run_in_turn,
)
from ..summaries import BaseSummary, Joined, fit_statistics, has_parts
from ._rounds import Fit

RUNS_PER_STATISTIC = 60  # keeps the simulation error under a fifth of the standard error
SPARE_STATISTICS = 2  # beyond one per parameter, to test the model with
SLIGHT = 0.2  # of a standard error: a noise of this size changes it by 2%


class Common(NamedTuple):
    """What rival models choose their statistics by: the largest one's space, and one allowance."""

    space: ParameterSpace
    allowance: tuple[int, int]


def allowance(n_parameters: int, budget: int) -> tuple[int, int]:
    """The fewest and the most automatic statistics."""
    return n_parameters + SPARE_STATISTICS, budget // RUNS_PER_STATISTIC


def earlier_allowance(log: SimulationLog) -> tuple[int, int] | None:
    """That of the log's runs. A larger budget must not change their statistics."""
    note = log.notes.get("summaries") if log.count(Status.DONE) else None
    return tuple(note["allowance"]) if note else None


def is_in_parts(
    observed: Any, simulator: Any, space: ParameterSpace, held: Collection[str]
) -> bool:
    """Numbers beside vectors of one length may also be repeats, with the numbers the same in each.

    Earlier runs tell which, or else one run that is not kept.
    """
    if not has_parts(observed):
        return False
    try:
        names = labels(to_pandas(observed, "observed")) or []
    except ValueError:
        return True
    if held or not callable(simulator):
        return set(held) != set(names) and not (is_default(list(held)) and len(held) == len(names))
    caller, theta = as_caller(simulator, space.names, space.integer), opening_frame(space, 1, 0)
    (run,) = run_in_turn(caller, theta.to_numpy(), np.zeros(1, dtype=int))
    return run.error is not None or has_parts(run.raw)


def choose_statistics(
    statistics: Any, observed: Any, allowed: tuple[int, int], held: Collection[str]
) -> Any:
    """The estimator's argument as a function. `held` names what earlier runs have, if any."""
    chosen = fit_statistics(statistics, observed, *allowed)
    if isinstance(chosen, Joined):
        return _as_held(chosen.with_lengths(), observed, held)
    summary = getattr(chosen, "__self__", None)
    if isinstance(summary, BaseSummary) and chosen == summary.transform:
        return _as_held(Joined([summary]), observed, held).summaries[0].transform
    return chosen


def _as_held(joined: Joined, observed: Any, held: Collection[str]) -> Joined:
    """Runs that have any other statistics are refused later, with the reason."""
    if held and (kept := joined.keeping(held))(observed).keys() == set(held):
        return kept
    return joined


def held_names(log: SimulationLog) -> list[str]:
    """The statistics of the log's runs. Another version of skqle may have chosen them."""
    return log.names or [] if log.count(Status.DONE) else []


def settle_lengths(fit: Fit, statistics: Any) -> None:
    """Note what the runs have shown of each number of rows.

    One that never varies is no statistic, so the data's own must not count as a poor fit.
    """
    standardiser, score = fit.standardiser, fit.roots[0].score
    for name, length in statistics.lengths.items() if isinstance(statistics, Joined) else ():
        j = fit.names.index(name)
        if standardiser.constant[j]:
            fit.observed[:, j] = length.fixed = float(standardiser.centre[j])
        for k in np.flatnonzero(standardiser.kept == j):
            noise = score.sensitivity[0][:, k] ** 2 * score.moments.covariance[0][k, k]
            length.matters = bool(np.any(noise > SLIGHT**2 * np.diag(fit.roots[0].covariance)))


def claim(
    log: SimulationLog, statistics: Any, observed: Array, allowed: tuple[int, int], store: Any
) -> None:
    """Note which data the summaries were fitted to; refuse a log that has runs for others."""
    digests = statistics.digests if isinstance(statistics, Joined) else []
    earlier = log.notes.get("summaries") if log.count(Status.DONE) else None
    values = observed[0].tolist()
    if not earlier:
        note = {"allowance": list(allowed), "data": digests, "observed": values}
        log.note("summaries", note if digests else {})
    elif not (
        earlier["data"] == digests
        and len(earlier["observed"]) == len(values)
        and np.allclose(earlier["observed"], values, rtol=1e-5, atol=1e-7)
    ):
        fault = "has automatic statistics that were fitted to other data, or with other options"
        remedy = "Only statistics that do not depend on the observed data can share runs."
        if store is not None:
            raise StoreError(f"The store {store} {fault}. Use another path. {remedy}")
        raise ValueError(f"The earlier fit {fault}. Set warm_start=False to start afresh. {remedy}")
