"""Finding and following every root that the simulations so far reveal."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..._base.typing import Array
from .._moments import ENOUGH_RUNS, Chart, Options, Runs, Window, local_radius
from ._root import Root
from ._score import Target
from ._solver import find_root
from ._step import damped_step

SAME_ROOT = 1.5  # standard errors
PLAUSIBLE = 6.0  # a root with less excess misfit explains the data about as well as the best
HOPELESS = 30.0  # a root this much worse than the best gets no more simulations
RUNS_PER_START, MOST_STARTS = 5, 4  # runs for each slope; with fewer, a new start is a guess
START_GAP = 0.12  # of the box's diagonal; closer starts reach the same root
MOVES = (
    2,
    6,
)  # of a chart in a round, with few runs and many: it must not stray before runs check it
MEAN_SHARE = 0.1  # gives a scale to counts whose median gap is zero


def excess(root: Root, best: Root) -> float:
    """The smaller of the differences in distance, and in distance + log det V."""
    return max(min(root.misfit - best.misfit, root.distance - best.distance), 0.0)


def survey(
    runs: Runs, target: Target, known: list[Root], options: Options, search: bool
) -> list[Root]:
    """Update the known roots and, if told to `search`, look for new ones. The best comes first."""
    roots: list[Root] = []
    for old in known:
        if excess(old, known[0]) < HOPELESS:
            _add(roots, follow(runs, target, old.anchor, old.metric, options, roots))
    distances = distances_to(runs, target.observed[0])
    if target.allows is not None:  # runs may be older than the constraint
        distances[~target.allows(runs.points.clip(0, 1))] = np.inf
    n, q = runs.points.shape
    n_starts = int(np.clip(n // (RUNS_PER_START * (q + 1)), not known, MOST_STARTS))
    some = runs.take(slice(None, None, 1 + n // ENOUGH_RUNS))
    for _ in range(n_starts if search else 0):
        for root in roots:
            if not root.unresolved.all():  # a flat stretch would claim the whole box
                distances[root.is_near(runs.points)] = np.inf
        if np.isinf(distances).all():
            break
        start = runs.points[distances.argmin()].clip(0, 1)
        distances[np.linalg.norm(runs.points - start, axis=1) < START_GAP * np.sqrt(q)] = np.inf
        # A huge metric makes the first window as small as the runs allow.
        found = follow(some, target, start, 1e16 * np.eye(q), options, roots)
        if found and (n > ENOUGH_RUNS or (roots and excess(found, roots[0]) < HOPELESS)):
            found = follow(runs, target, found.anchor, found.metric, options, roots)
        _add(roots, found)
    return [root for i, root in enumerate(roots) if not any(_is_beside(root, b) for b in roots[:i])]


def _is_beside(root: Root, better: Root) -> bool:
    """Whether a search ended on a better root, or stalled among its runs."""
    if better.solved and not root.solved:
        return bool(better.is_near(root.point))
    return bool(better.steps_to(root.point) < SAME_ROOT)


def _add(roots: list[Root], root: Root | None) -> None:
    if root is not None:
        roots.append(root)
        roots.sort(key=lambda root: root.misfit)


def follow(
    runs: Runs, target: Target, start: Array, metric: Array, options: Options, known: list[Root]
) -> Root | None:
    """Move a chart towards a root; None if that is one of the `known`."""
    for _ in range(round(np.interp(runs.plenty, [0, 1], MOVES))):
        chart = Chart(runs, Window.around(runs, start, metric), options)
        weighted = _with_weights(target, chart)
        start = damped_step(chart, weighted)
        root = Root(start, chart, weighted, False, start)
        if any(_same(root, other) for other in known):
            return None
        metric = root.metric
        if is_centred := chart.window.is_like(Window.around(runs, start, metric)):
            break
    radius = local_radius(len(start))
    trust = Window(start, np.linalg.cholesky(metric) / radius, radius)
    point, solved = find_root(chart, weighted, trust, thorough=is_centred and runs.plenty == 1)
    root = Root(point, chart, weighted, solved, start) if solved else root
    return None if any(_same(root, other) for other in known) else root


def _same(root: Root, other: Root) -> bool:
    near, far = sorted([float(root.steps_to(other.point)), float(other.steps_to(root.point))])
    return near < SAME_ROOT and far < 2 * SAME_ROOT


def _with_weights(target: Target, chart: Chart) -> Target:
    """Constant weights are the inverse of the residuals' covariance over the whole chart."""
    if not (isinstance(target.weights, str) and target.weights == "constant"):
        return target
    return replace(target, weights=np.linalg.inv(chart.pooled_covariance))


def noise_scale(runs: Runs) -> Array:
    """How much each statistic typically differs between neighbouring runs."""
    points, values = (
        array[:: 1 + len(array) // ENOUGH_RUNS] for array in (runs.points, runs.values)
    )
    pairs = KDTree(points).query(points, k=2)[1]
    gaps = np.abs(values[pairs[:, 0]] - values[pairs[:, 1]])
    return np.median(gaps, axis=0) + MEAN_SHARE * gaps.mean(axis=0) + 1e-9


def distances_to(runs: Runs, observed: Array) -> Array:
    """A rough distance of each run's statistics from the observed ones."""
    gaps = (runs.values - observed) / noise_scale(runs)
    return np.log1p(gaps.clip(-1e30, 1e30) ** 2).sum(axis=1)
