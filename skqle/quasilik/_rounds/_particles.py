"""Sequential Monte Carlo for a density on the unit cube.

Particles live on the probit scale z = Φ⁻¹(u). There a flat density is normal, and one that piles
up against a bound has no edge.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import optimize, special

from ..._base.typing import Array

LogDensity = Callable[[Array], Array]

WIDE_SHARE, WIDE_SPREAD = 0.1, 1.8  # of a proposal; these tails keep importance weights bounded
KEPT_SHARE = 0.5  # effective particles after each step of tempering
MOST_STAGES, MOVES_PER_STAGE = 30, 3
RENEWED = 0.99  # share of the particles that must stem from a proposal of their own
MOST_SWEEPS, JUMPS_PER_WALK = 60, 3
ADAPTED_AFTER = 3, 9  # sweeps; a proposal that has not done by then fits the target poorly
POINTS_PER_TERM, MOST_ADAPTED = 15, 8  # these limit the components of a refitted proposal
OLD_SHARE = 0.1  # of the refitted proposal, so that it loses no mode
EM_STEPS = 20


def probit(points: Array) -> Array:
    """Finite, even on a bound."""
    return special.ndtri(points.clip(1e-12, 1 - 1e-12))


@dataclass(frozen=True)
class Mixture:
    """Normal components: (k,) weights, (k, q) means and (k, q, q) Cholesky factors."""

    weights: Array
    means: Array
    roots: Array

    @classmethod
    def fit(cls, z: Array, k: int, rng: np.random.Generator) -> Self:
        """By EM. Each covariance is shrunk a little to that of all points, so none collapses."""
        q = z.shape[1]
        overall = np.atleast_2d(np.cov(z.T))
        overall += np.diag(1e-9 * np.diag(overall) + 1e-20)
        roots = np.tile(np.linalg.cholesky(overall) / k ** (1 / q), (k, 1, 1))
        mixture = cls(np.full(k, 1 / k), rng.choice(z, k, replace=False), roots)
        for _ in range(EM_STEPS if k > 1 else 1):
            shares = special.softmax(mixture._log_parts(z), axis=0) + 1e-12
            sizes = shares.sum(axis=1)
            means = shares @ z / sizes[:, None]
            scatter = [(z - mean).T * share @ (z - mean) for mean, share in zip(means, shares)]
            covariances = (scatter + overall / k) / (sizes[:, None, None] + 1 / k)
            mixture = cls(sizes / sizes.sum(), means, np.linalg.cholesky(covariances))
        return mixture

    @classmethod
    def proposal(cls, parts: list[Self], shares: Array, spread: float = 1.0) -> Self:
        """The parts together, widened by `spread`, each with a wider copy for the tails."""
        weights = np.concatenate([share * part.weights for part, share in zip(parts, shares)])
        means = np.vstack([part.means for part in parts])
        roots = spread * np.vstack([part.roots for part in parts])
        return cls(
            np.r_[(1 - WIDE_SHARE) * weights, WIDE_SHARE * weights],
            np.vstack([means, means]),
            np.vstack([roots, WIDE_SPREAD * roots]),
        )

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        which = rng.choice(len(self.weights), n, p=self.weights)
        z = rng.standard_normal((n, self.means.shape[1]))
        for i, (mean, root) in enumerate(zip(self.means, self.roots)):
            z[which == i] = mean + z[which == i] @ root.T
        return z

    def log_density(self, z: Array) -> Array:
        """Without the factor (2π)^(−q/2), as in `Population`."""
        return np.logaddexp.reduce(self._log_parts(z), axis=0)

    def _log_parts(self, z: Array) -> Array:
        whiteners = np.linalg.inv(self.roots)
        squares = [np.sum(((z - m) @ w.T) ** 2, axis=1) for m, w in zip(self.means, whiteners)]
        heights = np.log(self.weights) + np.linalg.slogdet(whiteners)[1]
        return heights[:, None] - np.array(squares) / 2


class State(NamedTuple):
    z: Array
    base: Array  # log density of the proposal
    gain: Array  # log of the target over the proposal


class Population:
    """n particles, led from a proposal g to the target π through the densities g (π / g)^β.

    `log_mass` estimates log ∫ π; it is −inf if no particle found any.
    """

    def __init__(self, target: LogDensity, base: Mixture, n: int, rng: np.random.Generator) -> None:
        self._target, self._base, self._rng = target, base, rng
        self._state, self._beta, self.log_mass = self._at(base.draw(n, rng)), 0.0, 0.0
        self._ancestors = np.arange(n)
        if np.isneginf(self._state.gain).all():
            self.log_mass = -np.inf
            return
        for stage in range(MOST_STAGES):
            step = 1 - self._beta if stage == MOST_STAGES - 1 else self._next_step()
            logs = step * self._state.gain
            self.log_mass += special.logsumexp(logs) - np.log(n)
            rows = rng.choice(n, n, p=special.softmax(logs))
            self._state, self._beta = State(*(a[rows] for a in self._state)), self._beta + step
            self._ancestors = self._ancestors[rows]
            if self._beta > 1 - 1e-12:
                break
            for _ in range(MOVES_PER_STAGE):
                self.walk()

    @property
    def z(self) -> Array:
        return self._state.z

    @property
    def points(self) -> Array:
        return special.ndtr(self.z)

    def walk(self) -> Array:
        """A Metropolis step along the difference of two particles, at one of many scales."""
        (n, q), rng = self.z.shape, self._rng
        scale = 2.38 / np.sqrt(2 * q) * np.exp(rng.uniform(-1.5, 0.3, (n, 1)))
        new = self._at(self.z + scale * (rng.permutation(self.z) - rng.permutation(self.z)))
        return self._accept(new, new.base - self._state.base)

    def jump(self) -> Array:
        """A Metropolis-Hastings step to a fresh draw of the proposal."""
        return self._accept(self._at(self._base.draw(len(self.z), self._rng)), 0.0)

    def renew(self) -> float:
        """Move until the copies that resampling made have parted. Returns the independent share.

        A particle that jumps leaves its family, and the last one left has nobody to depend on.
        """
        n, stayed = len(self.z), np.ones(len(self.z), dtype=bool)
        for sweep in range(1, MOST_SWEEPS + 1):
            stayed &= ~self.jump()
            share = 1 - (stayed.sum() - len(np.unique(self._ancestors[stayed]))) / n
            if share >= RENEWED:
                break
            if sweep % JUMPS_PER_WALK == 0:
                self.walk()
            if sweep in ADAPTED_AFTER:
                self._adapt()
        for _ in range(MOST_SWEEPS):
            if len(np.unique(self.z[:, 0])) == n:
                break
            self.walk()
        return float(share)

    def _adapt(self) -> None:
        """Fit the proposal to the particles, which know the target better than the pilot did."""
        (z, base, gain), (n, q) = self._state, self.z.shape
        k = int(np.clip(n // (POINTS_PER_TERM * (q + 1) ** 2), 1, MOST_ADAPTED))
        new, old = Mixture.proposal([Mixture.fit(z, k, self._rng)], np.ones(1)), self._base
        self._base = Mixture(
            np.r_[(1 - OLD_SHARE) * new.weights, OLD_SHARE * old.weights],
            np.vstack([new.means, old.means]),
            np.vstack([new.roots, old.roots]),
        )
        logs = self._base.log_density(z)
        self._state = State(z, logs, gain + base - logs)

    def _at(self, z: Array) -> State:
        base = self._base.log_density(z)
        return State(z, base, self._target(special.ndtr(z)) - np.sum(z**2, axis=1) / 2 - base)

    def _accept(self, new: State, log_ratio: Array | float) -> Array:
        log_ratio = log_ratio + self._beta * (new.gain - self._state.gain)
        accepted = log_ratio > -self._rng.standard_exponential(len(new.z))
        for old, proposed in zip(self._state, new):
            old[accepted] = proposed[accepted]
        return accepted

    def _next_step(self) -> float:
        """The largest rise of β that keeps `KEPT_SHARE` of the living particles effective."""
        gains = self._state.gain[np.isfinite(self._state.gain)]

        def surplus(log_step: float) -> float:
            weights = special.softmax(np.exp(log_step) * gains)
            return 1 / (weights @ weights) - KEPT_SHARE * len(gains)

        most = np.log(1 - self._beta)
        if surplus(most) >= 0:
            return 1 - self._beta
        return float(np.exp(optimize.brentq(surplus, -700, most, xtol=0.01)))
