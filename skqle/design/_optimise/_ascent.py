"""Quasi-Newton ascent of many runs at once, each inside the same flat walls.

A run that presses on walls moves along them, and stops at the next one that it meets. So no model
is ever asked about a run outside the region. SciPy's SLSQP would do, but its time grows with the
cube of the number of settings.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from ..._base.typing import Array
from .._region import TOUCHING, along, reach, snapped

MEMORY = 12  # steps that L-BFGS remembers
FIRST_STEP = 1 / 8  # in widths: short enough to stay on a narrow peak


@dataclass(frozen=True)
class FeasibleSet:
    """normals @ x <= limits[i] for the run i. The first walls are the upper and lower ends."""

    normals: Array
    limits: Array

    @property
    def is_box(self) -> bool:
        return len(self.normals) == 2 * self.normals.shape[1]

    def take(self, runs: Array) -> "FeasibleSet":
        return FeasibleSet(self.normals, self.limits[runs])

    def steer(self, x: Array, gradient: Array, propose: Callable[[Array], Array]) -> Array:
        """A step that crosses none of the walls that the runs touch.

        `propose` gives a step within the span of each run's (k, k) `along` basis.
        """
        touching = self.limits - x @ self.normals.T < TOUCHING
        held = touching & (gradient @ self.normals.T > 0)
        if self.is_box:
            return propose(np.eye(x.shape[1]) * ~np.logical_or(*np.hsplit(held, 2))[:, None])
        for i in np.flatnonzero(touching[:, 2 * x.shape[1] :].any(axis=1)):
            # The active constraints: those with a positive Lagrange multiplier.
            held[i, touching[i]] = optimize.nnls(self.normals[touching[i]].T, gradient[i])[0] > 0
        while True:
            step = propose(along(self.normals, held))
            sizes = np.abs(step).max(axis=1, keepdims=True)
            if not (crossed := touching & ~held & (step @ self.normals.T > 1e-12 * sizes)).any():
                return step
            held |= crossed

    def move(self, x: Array, step: Array) -> Array:
        k = x.shape[1]
        if not self.is_box:
            slack = self.limits - x @ self.normals.T
            lengths = reach(step @ self.normals.T, np.where(slack < TOUCHING, 1e9, slack))
            step = np.minimum(lengths, 1)[:, None] * step
        return snapped((x + step).clip(-self.limits[:, k : 2 * k], self.limits[:, :k]))


def _inverse_within(basis: Array, curvature: Array) -> Array:
    """V (V'BV)⁻¹ V' for bases V that are padded with zero columns."""
    reduced = basis.mT @ curvature @ basis
    diagonal = np.einsum("nii->ni", reduced)
    diagonal[:] = np.where(diagonal > 0, diagonal * (1 + 1e-12), 1)
    return basis @ np.linalg.solve(reduced, basis.mT)


def _newton_step(curvature: Array, gradient: Array, basis: Array) -> Array:
    return (_inverse_within(basis, curvature) @ gradient[..., None])[..., 0]


def climb_each(
    function: Callable[[Array, Array], tuple[Array, Array]],
    feasible: FeasibleSet,
    x: Array,
    widths: Array,
) -> Array:
    """Each run to its own local maximum, by BFGS in a trust region. None ends lower than it began.

    `function(runs, x)` gives the values and gradients of those runs at x.
    """
    x, runs = x.copy(), np.arange(len(x))
    values, gradients = function(runs, x)
    metric = np.eye(x.shape[1]) / widths[:, None] ** 2
    curvature, radius = 1e-6 * metric, np.full(len(x), FIRST_STEP)
    fresh = np.ones(len(x), dtype=bool)
    for _ in range(60):
        mine, here, slopes = feasible.take(runs), x[runs], gradients[runs]
        step = mine.steer(here, slopes, partial(_newton_step, curvature[runs], slopes))
        length = np.abs(step / widths[runs]).max(axis=1)
        step *= (radius[runs] / np.maximum(length, radius[runs]))[:, None]
        going = np.sum(step * slopes, axis=1) > 1e-9
        if not going.any():
            break
        runs, trial = runs[going], mine.move(here, step)[going]
        new_values, new_gradients = function(runs, trial)
        s, y = trial - x[runs], gradients[runs] - new_gradients
        better = new_values >= values[runs]
        radius[runs] = np.where(better, 2, 1 / 4) * np.minimum(length[going], radius[runs])
        curved = np.sum(s * y, axis=1) > 1e-14
        learning, s, y = runs[curved], s[curved], y[curved]
        first = np.sum(s * y, axis=1) / np.sum((s / widths[learning]) ** 2, axis=1)
        start = first[:, None, None] * metric[learning]
        before = np.where(fresh[learning, None, None], start, curvature[learning])
        curvature[learning], fresh[learning] = _bfgs(before, s, y), False
        curvature[runs[~curved]] /= 4  # not concave here, so lengthen the next step
        up = runs[better]
        x[up], values[up], gradients[up] = trial[better], new_values[better], new_gradients[better]
    return x


def _bfgs(curvature: Array, s: Array, y: Array) -> Array:
    s, y = s[..., None], y[..., None]
    expected = curvature @ s
    return curvature + y @ y.mT / (y.mT @ s) - expected @ expected.mT / (expected.mT @ s + 1e-300)


def climb_together(
    function: Callable[[Array], tuple[float, Array]],
    feasible: FeasibleSet,
    x: Array,
    widths: Array,
    tolerance: float,
) -> tuple[Array, float]:
    """All runs to a local maximum of one function, by L-BFGS, until a step gains too little."""
    value, gradient = function(x)
    metric = np.eye(x.shape[1]) / widths[:, None] ** 2
    history: deque[tuple[Array, Array]] = deque(maxlen=MEMORY)
    for _ in range(500):
        step = feasible.steer(x, gradient, partial(_lbfgs_step, history, metric, gradient))
        step /= max(np.abs(step / widths).max(), 1)
        gain, met_wall = 0.0, False
        for shrink in 0.25 ** np.arange(12):
            if shrink * np.vdot(step, gradient) < tolerance / 100:
                break
            trial = feasible.move(x, shrink * step)
            new_value, new_gradient = function(trial)
            if new_value > value:
                history.append((trial - x, gradient - new_gradient))
                gain, met_wall = new_value - value, np.abs(trial - x - shrink * step).max() > 1e-12
                x, value, gradient = trial, new_value, new_gradient
                break
        if gain < tolerance and not met_wall:
            if len(history) <= (gain > 0):
                break
            history.clear()  # stop only if a plain gradient step gains nothing either
    return x, value


def _lbfgs_step(
    history: deque[tuple[Array, Array]], metric: Array, gradient: Array, basis: Array
) -> Array:
    """The two-loop recursion (Nocedal and Wright 2006, algorithm 7.4), along the walls."""
    projection, inverse = basis @ basis.mT, _inverse_within(basis, metric)
    step, pairs = gradient[..., None], []
    if history:
        projected = projection @ np.array(history)[..., None]
        pairs = [(s, y, product) for s, y in projected if (product := np.vdot(s, y)) > 1e-16]
    shares = []
    for s, y, product in reversed(pairs):
        shares.append(np.vdot(s, step) / product)
        step = step - shares[-1] * y
    step = inverse @ step
    if pairs:
        _, y, product = pairs[-1]
        step *= product / np.vdot(y, inverse @ y)
    for (s, y, product), share in zip(pairs, reversed(shares)):
        step = step + (share - np.vdot(y, step) / product) * s
    return (projection @ step)[..., 0]
