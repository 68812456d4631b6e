"""Where to simulate next."""

from collections.abc import Callable
from itertools import cycle

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from ..._base.linalg import mahalanobis
from ..._base.points import sobol
from ..._base.typing import Array
from ...simulation import normal_in_cube
from .._moments import SPREAD, Chart, Options, Runs, Window
from .._roots import HOPELESS, Root, Score, excess

Mask = Callable[[Array], Array]

EXPLORING_SHARE = {"local": 0.04, "global": 0.5}
GLOBAL_WEIGHTS = (50.0, 10.0, 2.0, 0.0)  # γ of (4.5), cycled from greedy to space-filling
SETTLED = 0.25  # simulation error, as a share of the standard error, which widens that by 3%
WIDE_SHARE = 0.5  # of the points around a root that has no simulation error left
N_CANDIDATES = 1000
N_CHOSEN = 100  # points that a rule picks one by one; they are replicated to fill the batch
IMPLAUSIBLE = 1e-4  # a true model seldom falls below this, and so seldom wastes runs on exploring
ROOT_TEMPERATURE = 6  # runs go to roots as exp(-misfit / this); 2 would be the likelihood ratio
NARROW_SPREAD, WIDE_SPREAD = 0.2, 2.0  # times the usual


def phase(best: Root) -> str:
    """Local while the best root could have produced the data, global otherwise."""
    p = best.target.observed.shape[1]
    return "local" if best.distance < stats.chi2.isf(IMPLAUSIBLE, p) else "global"


def next_points(
    n: int,
    runs: Runs,
    roots: list[Root],
    options: Options,
    adapted_weight: float,
    usable: Mask,
    rng: np.random.Generator,
) -> Array:
    """Points around each plausible root, and a share over the whole box to find others.

    A rule that chooses among candidates takes `usable` ones: it would favour the gaps they leave.
    """
    best, q = roots[0], runs.points.shape[1]
    # With few runs, a poor fit more likely means that the search is still on its way.
    n_global = int(EXPLORING_SHARE[phase(best)] * n * runs.plenty)
    excesses = np.array([excess(root, best) for root in roots])
    shares = np.cumsum(np.exp(-excesses / ROOT_TEMPERATURE) * (excesses < HOPELESS))
    sizes = np.diff(np.round((n - n_global) * shares / shares[-1]).astype(int), prepend=0)
    weights = options.sampling_weights or (adapted_weight,)
    parts = [
        _local_points(size, runs, root, options.sampling, weights, usable, rng)
        for size, root in zip(sizes, roots)
        if size
    ]
    if n_global and phase(best) == "global":
        parts.append(_global_points(n_global, runs, best, options, usable, rng))
    elif n_global:
        parts.append(sobol(n_global, q, rng))
    return np.vstack(parts)


def _local_points(
    n: int,
    runs: Runs,
    root: Root,
    rule: str,
    weights: tuple[float, ...],
    usable: Mask,
    rng: np.random.Generator,
) -> Array:
    """Draws from N(θ̂, I⁻¹), widened by `SPREAD`; the other rules choose among such draws."""
    whitener = np.linalg.cholesky(root.metric)
    spread = SPREAD * np.linalg.inv(whitener).T
    if rule == "normal":
        return _cloud(n, root, spread, rng)
    candidates = _among(normal_in_cube(N_CANDIDATES, root.point, spread, rng), usable)
    score = Score(root.chart, candidates, root.target)
    if rule == "trace":
        # tr C, with the parameters in standard errors so that their units do not matter.
        traces = np.trace(np.linalg.solve(root.metric, score.score_error), axis1=1, axis2=2)

        def merit(gaps: Array) -> Array:
            return _normalised(gaps) * traces
    else:
        errors = score.score_error + 1e-9 * score.information
        deviances, gammas = _normalised(mahalanobis(score.score, errors)), cycle(weights)

        def merit(gaps: Array) -> Array:  # minus (4.4), with the modified quasi-deviance (4.2)
            gamma = next(gammas)
            return (1 - gamma) * _normalised(gaps) - gamma * deviances

    return candidates[_choose(n, candidates @ whitener, runs.points @ whitener, merit)]


def _cloud(n: int, root: Root, spread: Array, rng: np.random.Generator) -> Array:
    """Normal on the chart's own scales, on which a ridge is straighter.

    While the slopes are in doubt, half of the points lie close together, which tells noise from
    curvature. Once the estimate is settled, a share goes out to where the intervals end.
    """
    n_wide = int(WIDE_SHARE * n * max(1 - root.simulation_error / SETTLED, 0))
    parts = (n - n_wide, spread), (n_wide, WIDE_SPREAD * spread)
    points = np.vstack([normal_in_cube(m, root.anchor, scale, rng) for m, scale in parts if m])
    offsets, warp = points - root.anchor, root.chart.coordinates.warp
    if not root.slopes_known and root.chart.plenty < 0.5:
        offsets[: round(n / 2)] *= NARROW_SPREAD
    points = warp.invert(warp.apply(root.anchor) + warp.slope(root.anchor) * offsets)
    return np.abs(1 - np.abs(1 - points)).clip(0, 1)


def _global_points(
    n: int, runs: Runs, best: Root, options: Options, usable: Mask, rng: np.random.Generator
) -> Array:
    """Rule (4.6): far from earlier points, and where a chart of the whole box fits the data."""
    q = runs.points.shape[1]
    chart = Chart(runs, Window.around(runs, np.full(q, 0.5), np.eye(q), np.sqrt(q)), options)
    candidates = _among(sobol(N_CANDIDATES, q, rng), usable)
    distances = _normalised(Score(chart, candidates, best.target).distance)
    gammas = cycle(GLOBAL_WEIGHTS)

    def merit(gaps: Array) -> Array:
        return np.exp(-next(gammas) * distances) * gaps

    return candidates[_choose(n, candidates, runs.points, merit)]


def _among(candidates: Array, usable: Mask) -> Array:
    kept = usable(candidates)
    return candidates[kept] if kept.any() else candidates


def _choose(n: int, candidates: Array, taken: Array, merit: Callable[[Array], Array]) -> Array:
    """Pick candidates one by one; `merit` sees each one's distance to the points so far."""
    gaps = KDTree(taken).query(candidates)[0]
    chosen: list[int] = []
    for _ in range(min(n, N_CHOSEN, len(candidates))):
        chosen.append(int(np.where(gaps > 0, merit(gaps), -np.inf).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return np.resize(chosen, n)


def _normalised(values: Array) -> Array:
    spread = np.ptp(values)
    return (values - values.min()) / spread if spread > 0 else np.ones_like(values)
