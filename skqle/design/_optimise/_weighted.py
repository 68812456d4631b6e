"""Weighted designs for independent errors, their certificate, and their rounding to whole runs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import qr
from scipy.spatial.distance import cdist

from ..._base.progress import progress_bar
from ..._base.typing import Array
from .._model import Design, Independent, Objective, Problem
from ._peaks import NEAR, climb, groups, highest_points, scatter
from ._refine import refine
from ._scales import sampled_rows, widths

ALIKE = 0.05  # relative distance between the rows of two points, one of which may be spare
HALF_A_RUN, N_ROUNDINGS = 0.5, 6  # points with a larger share are kept in each of so many tries


def weighted_design(
    problem: Problem, effort: float, progress: bool, rng: np.random.Generator
) -> Design:
    """Optimise points and weights, add the points of highest sensitivity, and repeat."""
    n = 4 * problem.n_parameters + 20
    design = Design(problem.region.sample(n, rng, corners=0.6), np.full(n, 1 / n))
    design = _with_added(design, _spanning_runs(problem, problem.objective(128, rng), rng))
    affordable = 2 ** np.round(np.log2(1e5 * effort / problem.n_parameters**2))
    largest = int(np.clip(affordable, 256, 2048 * max(effort, 1)))
    n_rounds = max(round(8 * effort), 4)
    with progress_bar(2 * n_rounds, "Searching", progress) as bar:
        for n_draws, goal in (128, 0.99), (largest, 0.9998):
            objective = problem.objective(n_draws, rng)
            for _ in range(n_rounds):
                design = _settle(objective, design, (1 - goal) / 300)
                peaks, heights = highest_points(objective, design, rng)
                if objective.size / heights[0] > goal:
                    break
                design = _with_added(design, peaks[heights > objective.size / goal])
                bar.update()
    tolerance = 1e-10 if len(design) * len(objective.draws.weights) < 20_000 else 1e-7
    design = _on_peaks(objective, _settle(objective, design, tolerance))
    return design if problem.interest is None else _as_singular(objective, design, tolerance)


def _as_singular(objective: Objective, design: Design, tolerance: float) -> Design:
    """Without the lightest points, if the others can move to make up for them.

    Beside a singular optimum, a point of next to no weight corrects for the others' small errors.
    """
    least = objective.value(design) - 1e-5 * objective.size
    while len(design) > 1:
        fewer = design.take(np.argsort(design.weights)[1:])
        fewer = replace(fewer, weights=fewer.weights / fewer.weights.sum())
        fewer, value = refine(objective, fewer, 0, tolerance, lightest=0.0)
        if value < least:
            break
        design = fewer
    return design


def _settle(objective: Objective, design: Design, tolerance: float) -> Design:
    return _tidy(objective, refine(objective, design, 0, tolerance, lightest=0.0)[0])


def narrow_start(problem: Problem, n_runs: int, rng: np.random.Generator) -> Array | None:
    """For narrow features or a singular optimum, runs from which to search for an exact design.

    Random runs would all miss such a feature. These round the best weighted design.
    """
    if not len(problem.region.continuous):
        return None
    problem = replace(problem, errors=Independent())
    objective = problem.objective(128, rng)
    is_smooth = widths(objective, _spanning_runs(problem, objective, rng)).min() == 1
    if is_smooth and problem.interest is None:
        return None
    design = weighted_design(problem, 0.1, False, rng)
    if problem.interest is not None:
        return rounded_points(objective, design, n_runs)
    if n_runs >= len(design):
        return design.points.repeat(efficient_rounding(design.weights, n_runs), axis=0)
    rows = np.sqrt(design.weights)[:, None] * sampled_rows(objective, design.points)
    return design.points[_most_distinct(rows)[:n_runs]]


def rounded_points(objective: Objective, design: Design, n_runs: int) -> Array:
    """The best of the roundings of the k heaviest points, each moved to its optimum.

    A design for `interest` may hold points of next to no weight, which do not merit a whole run.
    """
    order, tried = np.argsort(-design.weights), []
    n_heavy = int(np.sum(design.weights * n_runs > HALF_A_RUN))
    sizes = np.linspace(max(n_heavy, 1), min(len(design), n_runs), N_ROUNDINGS)
    for k in np.unique(sizes.round().astype(int).clip(max=n_runs)):
        kept = design.take(np.sort(order[:k]))
        counts = efficient_rounding(kept.weights / kept.weights.sum(), n_runs)
        moved, value = refine(objective, replace(kept, weights=counts / n_runs), 0, 1e-8)
        tried.append((value, moved.points.repeat(counts, axis=0)))
    return max(tried, key=lambda pair: pair[0])[1]


def _spanning_runs(problem: Problem, objective: Objective, rng: np.random.Generator) -> Array:
    """Runs that can estimate everything; a random few may miss a rare level or a narrow feature."""
    points = scatter(objective, rng)
    return points[_most_distinct(sampled_rows(objective, points))[: problem.n_parameters]]


def _most_distinct(rows: Array) -> Array:
    """An order in which each row adds the most to the span of those before it."""
    return qr(rows.T, mode="r", pivoting=True)[1]


def _on_peaks(objective: Objective, design: Design) -> Design:
    """Points on a near plateau, where the ascent stalls, moved to its top if that is better."""
    if not len(objective.response.region.continuous):
        return design
    tops, value = climb(objective.sensitivity(design), design.points), objective.value(design)
    for i in np.flatnonzero(np.abs(tops - design.points).max(axis=1) > NEAR):
        if (new := objective.value(trial := design.with_points(i, tops[i]))) > value:
            design, value = trial, new
    return design


def _with_added(design: Design, points: Array) -> Design:
    weights = np.r_[design.weights, np.full(len(points), 0.1 / (len(design) + len(points)))]
    return Design(np.vstack([design.points, points]), weights / weights.sum())


def _tidy(objective: Objective, design: Design) -> Design:
    """Drop points of no weight and merge near ones, as far as that costs next to nothing."""
    # Multiplicative steps settle the weights even where the points are badly scaled for L-BFGS.
    for _ in range(12):
        ratios = objective.sensitivity(design)(design.points) / objective.size
        weights = design.weights * ratios.clip(0) ** (1 if objective.targets is None else 0.5)
        design = replace(design, weights=weights / weights.sum())
    # A point well below the bound is on its way to no weight, however slowly.
    weights = np.where(ratios < 0.99, 0.01, 1) * design.weights
    design = _largest_harmless(objective, design, lambda size: design.take(weights > 2e-5 * size))
    if not len(objective.response.region.continuous):
        return _merge(objective, design, NEAR)
    design = _largest_harmless(
        objective, design, lambda size: _merge(objective, design, NEAR * size)
    )
    return _without_equivalents(objective, design)


def _largest_harmless(
    objective: Objective, design: Design, change: Callable[[float], Design]
) -> Design:
    """The design after the largest size of a change that costs next to nothing."""
    least = objective.value(design) - 1e-4 * objective.size
    for size in 1, 1e-2, 1e-4, 1e-8:
        changed = change(size)
        changed = replace(changed, weights=changed.weights / changed.weights.sum())
        if objective.value(changed) > least:
            break
    return changed


def _merge(objective: Objective, design: Design, near: float) -> Design:
    group = groups(objective, design.points, near)
    weights = np.bincount(group, design.weights)
    points = design.points[np.unique(group, return_index=True)[1]]
    for j in objective.response.region.continuous:
        points[:, j] = np.bincount(group, design.weights * design.points[:, j]) / weights
    return replace(design, points=points, weights=weights)


def _without_equivalents(objective: Objective, design: Design) -> Design:
    """Join points that are far apart but tell the same, as on the plateau of a dose response."""
    rows = sampled_rows(objective, design.points)
    alike = cdist(rows, rows) < ALIKE * np.linalg.norm(rows, axis=1)
    heights = objective.sensitivity(design)(design.points)
    order, least = np.argsort(heights), objective.value(design) - 1e-5 * objective.size
    for rank, i in enumerate(order):
        if len(higher := [j for j in order[rank + 1 :] if alike[i, j]]):
            weights = design.weights.copy()
            weights[[i, higher[-1]]] = 0, weights[i] + weights[higher[-1]]
            if objective.value(trial := replace(design, weights=weights)) > least:
                design = trial
    return design.take(design.weights > 0)


def efficient_rounding(weights: Array, n_runs: int) -> Array:
    """Counts that maximise the smallest count / weight (Pukelsheim and Rieder 1992)."""
    counts = np.ceil((n_runs - len(weights) / 2) * weights).astype(int)
    while counts.sum() < n_runs:
        counts[np.argmin(counts / weights)] += 1
    while counts.sum() > n_runs:
        counts[np.argmax((counts - 1) / weights)] -= 1
    return counts
