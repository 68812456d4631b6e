"""Runs that are likely to improve on the best response."""

import numpy as np
from scipy import special

from ..._base.typing import Array
from ._batch import N_CANDIDATES, Batch

N_STARTS = 6  # of the local search; half lie at the best runs
N_TRIALS = 32  # steps that each start tries at once
INPUTS_PER_STEP = 3  # on average; a step in many inputs at once seldom gains
STEP_SIZES = np.geomspace(0.2, 0.001, 14)  # of the successive rounds, as shares of the bounds


def add_most_promising(batch: Batch, sign: int, rng: np.random.Generator) -> None:
    """Maximise the expected fall of sign · y below the best mean at a run, made or chosen."""
    process, domain = batch.process, batch.domain
    best_runs = batch.runs[np.lexsort([sign * process.y, ~batch.inside])[:N_CANDIDATES]]
    best_runs = np.vstack([domain.nearest_unit(best_runs), batch.chosen])
    if (allowed := domain.allows(best_runs)).any():
        best_runs = best_runs[allowed]
    means = sign * process.mean(batch.points(best_runs))
    least_variance = (1e-10 * process.y.std()) ** 2

    def merit(unit: Array) -> Array:
        points = batch.points(unit)
        mean, variance = batch.moments(points)
        variance = np.maximum(variance, least_variance)
        # A run that is mostly noise improves little: 1 − √(1 − share) of Huang et al. (2006).
        share = variance / (variance + process.noise(points))
        discount = np.log(share) - np.log1p(np.sqrt(1 - share))
        return log_expected_improvement(means.min() - sign * mean, np.sqrt(variance)) + discount

    pool = domain.fill(N_CANDIDATES, rng)
    merits = merit(pool)
    places = np.vstack(
        [pool[np.argsort(-merits)[: N_STARTS // 2]], best_runs[np.argsort(means)[: N_STARTS // 2]]]
    )
    # A random search needs no gradient, steps between levels, and asks for many points at once.
    m, d = places.shape
    for size in STEP_SIZES:
        step = rng.standard_normal((m, N_TRIALS, d))
        step *= rng.random(step.shape) < INPUTS_PER_STEP / d
        step[:, 0] = 0
        trials = np.clip(places[:, None] + size * step, 0, 1).reshape(-1, d)
        is_open = domain.allows(trials) & ~batch.is_wasted(trials)
        found = np.where(is_open, merit(trials), -np.inf).reshape(m, -1)
        places = trials.reshape(m, -1, d)[np.arange(m), found.argmax(axis=1)]
    batch.add_best(np.vstack([places, pool]), np.r_[found.max(axis=1), merits])


def log_expected_improvement(gain: Array, std: Array) -> Array:
    """log E max(G, 0) for a normal G with the mean `gain`: log std + log(φ(z) + z Φ(z)).

    For z < 0 the sum is φ(z) (1 + z Φ(z) / φ(z)). Its second factor tends to 1 / z², which
    takes over where the difference would cancel.
    """
    z = gain / std
    above, below = np.maximum(z, 0), np.minimum(z, 0)
    ratio = np.sqrt(np.pi / 2) * special.erfcx(-below / np.sqrt(2))
    factor = np.where(below > -1e4, 1 + below * ratio, 1 / (1 + below**2))
    tail = np.log(factor) - below**2 / 2 - np.log(2 * np.pi) / 2
    bulk = np.log(np.exp(-(above**2) / 2) / np.sqrt(2 * np.pi) + above * special.ndtr(above))
    return np.log(std) + np.where(z < 0, tail, bulk)
