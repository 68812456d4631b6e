"""Blocks and split plots: reading the options, and keeping runs true to them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import null_space, orth

from ..._base.checks import check_count, check_positive, quoted
from ..._base.linalg import independent_columns
from ..._base.priors import Draws
from ..._base.typing import Array
from .._region import Region
from ._information import Blocked, Design, Errors, Independent
from ._response import Response

N_HALVINGS = 8  # of a step that leaves the region, before it is given up


def with_blocks(errors: Errors, params: Mapping[str, Any], response: Response) -> Errors:
    sizes, names = params["blocks"], response.region.names
    hard = _read_hard(params["hard_to_change"], names)
    variance = check_positive("block_variance", params["block_variance"], or_zero=True)
    if sizes is None:
        if hard.any() or variance != 1:
            raise ValueError(
                f"{'hard_to_change' if hard.any() else 'block_variance'} needs blocks: give the "
                "number of runs in each, such as blocks=[4, 4, 4]."
            )
        return errors
    if isinstance(sizes, str | Mapping) or not np.iterable(sizes) or not (listed := list(sizes)):
        raise ValueError(f"blocks must list the blocks' sizes, such as [4, 4, 4]; got {sizes!r}.")
    if not isinstance(errors, Independent) or response.target != "mean":
        raise ValueError(
            "blocks set the correlation between runs themselves, and only for the mean: leave out "
            "correlation, streams and target."
        )
    if "block" in names:
        raise ValueError("With blocks, the design has a column 'block'; rename that factor.")
    return Blocked(
        np.array([check_count("Each size in blocks", k) for k in listed]), hard, variance
    )


def _read_hard(hard: Any, names: list[str]) -> Array:
    hard = [] if hard is None else [hard] if np.isscalar(hard) else hard
    hard = [str(name) for name in hard]
    if unknown := [name for name in hard if name not in names]:
        raise ValueError(
            f"hard_to_change names {quoted(unknown)}, but the factors are {quoted(names)}."
        )
    return np.isin(names, hard)


def check_total(errors: Blocked, n_runs: int) -> None:
    if errors.sizes.sum() != n_runs:
        raise ValueError(
            f"The blocks add up to {errors.sizes.sum()} runs, but n_runs={n_runs}. Change their "
            "sizes, or leave n_runs out."
        )


def check_made(errors: Blocked, region: Region, made: Design) -> None:
    """That the runs already made fit into their blocks."""
    blocks = np.asarray(made.blocks)
    counts = np.bincount(blocks, minlength=len(errors.sizes))
    if (over := np.flatnonzero(counts > errors.sizes)).size:
        raise ValueError(
            f"X has {counts[over[0]]} runs in block {over[0] + 1}, but its size is "
            f"{errors.sizes[over[0]]}. The sizes in blocks count the runs already made too."
        )
    varies = errors.hard & (np.abs(made.points - made.points[first_in_block(made)]) > 1e-9)
    if varies.any():
        i, j = np.argwhere(varies)[0]
        raise ValueError(
            f"{region.names[j]!r} is hard to change, but in X it varies within block "
            f"{blocks[i] + 1}. Give each of its settings a block of its own."
        )


def check_whole_plots(errors: Blocked, response: Response, draws: Draws) -> None:
    """That there is a whole plot for each term that no change within one can estimate."""
    if not errors.hard.any():
        return
    region, names, rng = response.region, response.terms.names, np.random.default_rng(0)
    # Far more pairs than terms, so that rare combinations of levels turn up.
    first, second = (region.sample(500 + 20 * len(names), rng) for _ in range(2))
    second = np.vstack([match(region, errors.hard, b[None], a, rng) for a, b in zip(first, second)])
    beta = draws.beta[:1] if draws.beta.size else np.zeros((1, len(names)))
    rows, changed = (response.predictor(points, beta)[1][0] for points in (first, second))
    changes = rows - changed
    changes[:, np.linalg.norm(changes, axis=0) < 1e-9 * np.linalg.norm(rows, axis=0)] = 0
    if (between := ~independent_columns(changes, tolerance=1e-7)).sum() > len(errors.sizes):
        raise ValueError(
            f"Too few whole plots: {quoted(np.array(names)[between])} can only be estimated "
            f"between blocks, which takes at least {between.sum()}, and one more to test them; "
            f"there are {len(errors.sizes)}. Use more and smaller blocks, or fewer terms."
        )


def hard_factors(errors: Errors, region: Region) -> Array:
    """A mask of the factors that stay the same within a block."""
    return errors.hard if isinstance(errors, Blocked) else np.zeros(len(region.factors), bool)


def first_in_block(design: Design) -> Array:
    """For each run, the first run of its block."""
    _, first, inverse = np.unique(np.asarray(design.blocks), return_index=True, return_inverse=True)
    return first[inverse]


def tied_cells(errors: Errors, region: Region, design: Design) -> Array | None:
    """A number for each run's continuous settings. Those that must stay equal share one."""
    hard = hard_factors(errors, region)[region.continuous]
    if not hard.any():
        return None
    cells = np.arange(len(design) * len(hard)).reshape(len(design), -1)
    return np.where(hard, cells[first_in_block(design)], cells)


def fill_blocks(
    errors: Blocked, region: Region, design: Design, made: Design, rng: np.random.Generator
) -> Design:
    """Give the runs after those `made` the free places in the blocks, and their hard settings."""
    taken = np.asarray(made.blocks)
    free = errors.sizes - np.bincount(taken, minlength=len(errors.sizes))
    order = np.argsort(free == errors.sizes, kind="stable")  # blocks already begun come first
    design = replace(design, blocks=np.r_[taken, np.repeat(order, free[order])])
    first = first_in_block(design)
    for i in range(len(made), len(design)):
        moved = match(region, errors.hard, design.points[[i]], design.points[first[i]], rng)
        design = design.with_points([i], moved)
    return design


def match(
    region: Region, hard: Array, points: Array, model: Array, rng: np.random.Generator
) -> Array:
    """The points with the hard settings of the allowed run `model`.

    Where the region does not allow that, they become other runs with those settings.
    """
    if not hard.any():
        return points
    points = np.where(hard, model, points)
    if (outside := ~region.allows(points)).any():
        points[outside] = _sample_like(region, hard, model, outside.sum(), rng)
    return points


def _sample_like(
    region: Region, hard: Array, model: Array, n: int, rng: np.random.Generator
) -> Array:
    """Random allowed runs with the hard settings of `model`; at worst, `model` itself."""
    if region.candidates is not None:
        alike = region.candidates[(region.candidates == model)[:, hard].all(axis=1)]
        return rng.choice(alike, n) if len(alike) else np.tile(model, (n, 1))
    # Differences of allowed runs span the directions that keep the region's equations.
    movable = ~hard & np.array([factor.levels is None for factor in region.factors])
    towards = region.sample(n + 2 * len(model), rng) - model
    span = orth(towards.T, 1e-9)
    directions = span @ null_space(np.vstack([span[~movable], 0 * span[:1]]), 1e-9)
    steps = np.where(movable, towards[:n] @ directions @ directions.T, 0)
    for _ in range(N_HALVINGS):
        steps[~region.allows(model + steps)] /= 2
    return model + steps * region.allows(model + steps)[:, None]
