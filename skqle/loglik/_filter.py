"""The bootstrap particle filter."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._typing import Array


def particle_filter(
    observations: Iterable[Any],
    particles: Array,
    move: Callable[[Array, int, np.random.Generator], Array],
    log_density: Callable[[Any, Array], Array],
    rng: np.random.Generator,
) -> Array:
    """Log-likelihood of each observation given those before it, by a bootstrap particle filter.

    The exponential of their sum is unbiased for the likelihood.

    Parameters
    ----------
    observations : iterable
    particles : array of shape (J, ...)
        Draws of the state before the first observation.
    move : callable
        ``move(particles, t, rng)`` gives the particles at the time of observation t = 0, 1, ...
    log_density : callable
        ``log_density(observation, particles)`` gives a value per particle. If its shape is (B, J),
        for particles of shape (B, J, ...), B independent filters run at once.
    rng : Generator

    Returns
    -------
    ndarray of shape (n,) or (B, n)
        An observation that no particle can explain has -inf.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> from skqle import particle_filter
    >>> def walk(x, t, rng):
    ...     return x + rng.normal(size=x.shape)
    >>> rng = np.random.default_rng(0)
    >>> particle_filter([0.0, 1.0], np.zeros(50_000), walk, norm.logpdf, rng).round(1)
    array([-1.3, -1.6])
    """
    pieces = []
    for t, observation in enumerate(observations):
        particles = move(particles, t, rng)
        log_weights = np.asarray(log_density(observation, particles))
        if not log_weights.ndim or log_weights.shape != particles.shape[: log_weights.ndim]:
            raise ValueError(
                f"log_density must give a value per particle, but gave the shape "
                f"{log_weights.shape} for particles of shape {particles.shape}."
            )
        top = log_weights.max(axis=-1, keepdims=True)
        if not (top < np.inf).all():
            raise ValueError(f"log_density gave NaN or +inf for observation {t}.")
        lost = top == -np.inf
        weights = np.exp(np.where(lost, 0, log_weights - np.where(lost, 0, top)))
        pieces.append(top[..., 0] + np.log(weights.mean(axis=-1)))
        particles = _resample(particles, weights, rng)
    return np.moveaxis(np.array(pieces), 0, -1)


def _resample(particles: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Systematic resampling along the weights' last axis."""
    n = weights.shape[-1]
    totals = weights.cumsum(axis=-1)
    offspring = (totals / totals[..., -1:] * n + rng.random((*weights.shape[:-1], 1))).astype(int)
    offspring = np.diff(np.minimum(offspring, n), axis=-1, prepend=0)
    flat = particles.reshape(weights.size, *particles.shape[weights.ndim :])
    return np.repeat(flat, offspring.ravel(), axis=0).reshape(particles.shape)
