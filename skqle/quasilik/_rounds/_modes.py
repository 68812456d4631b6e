"""The posterior: its modes, each with a likelihood from the runs around it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ..._base.polynomial import n_terms
from ..._base.typing import Array
from ...simulation import ParameterSpace, normal_in_cube
from .._moments import (
    CLEARLY,
    SPREAD,
    AdditiveLikelihood,
    LocalLikelihood,
    Runs,
    Window,
    local_radius,
)
from .._roots import HOPELESS, Root, excess
from ._particles import MOVES_PER_STAGE, Mixture, Population, probit
from ._prior import CubePrior

N_PILOT = 1000  # particles that find a mode's place, shape and mass
MOST_MOVES = 6  # of a window towards its mode
REACH = 1.3  # radii of its window; beyond, a likelihood has no runs, and would invent modes
TAIL = 0.995  # share of a mode that its window must hold, however skewed it is
NEGLIGIBLE = 15.0  # log ratio of masses
EDGE_COST = 4.0  # at the edge of its window, a likelihood yields to one of e⁴ times the volume
UNEVEN = 0.1  # variance of a log standard deviation: it changes by a third over the posterior

Likelihood = LocalLikelihood | AdditiveLikelihood


@dataclass(frozen=True)
class Mode:
    """A likelihood, and particles from the posterior that it gives."""

    likelihood: Likelihood
    z: Array
    log_mass: float


class Posterior:
    """The prior times the likelihood of the mode whose window suits a point best.

    Modes are sought from each root and from the prior as a whole.
    """

    def __init__(
        self, runs: Runs, roots: list[Root], prior: CubePrior, rng: np.random.Generator
    ) -> None:
        self._runs, self._target, self._prior, self._rng = runs, roots[0].target, prior, rng
        starts = [
            normal_in_cube(N_PILOT, root.point, np.linalg.cholesky(np.linalg.inv(root.metric)), rng)
            for root in roots
            if excess(root, roots[0]) < HOPELESS
        ]
        self.modes: list[Mode] = []
        for start in [*starts, prior.draws]:
            if mode := self._follow(start):
                self.modes.append(mode)
        most = max((mode.log_mass for mode in self.modes), default=0.0)
        self.modes = [mode for mode in self.modes if mode.log_mass > most - NEGLIGIBLE]

    def learn_shapes(self, observed: Array) -> None:
        """Let the noise be other than normal, or let all of V follow the parameters.

        To steer the runs, the plain likelihoods will do. `observed` has a row for each repeat.
        """
        local = [m.likelihood for m in self.modes if isinstance(m.likelihood, LocalLikelihood)]
        for i, likelihood in enumerate(local):
            if likelihood.learn_shape():
                self.modes[i] = self._pilot(likelihood, self.modes[i].z)
        if any(m.likelihood.missed_spread(special.ndtr(m.z)) > UNEVEN for m in self.modes):
            whole = AdditiveLikelihood(self._runs, observed)
            if 2 * sum(whole.score(one.window) - one.score() for one in local) > CLEARLY:
                self.modes = [self._pilot(whole, probit(self._prior.draws))]

    def sample(
        self,
        n: int,
        rng: np.random.Generator,
        n_components: int = 1,
        spread: float = 1.0,
        space: ParameterSpace | None = None,
    ) -> Population:
        """Particles from the posterior, tempered so that it is `spread` times as wide.

        With a `space`, its whole parameters count at their nearest whole values.
        """
        likelihoods = [mode.likelihood for mode in self.modes]
        parts = [Mixture.fit(mode.z, n_components, rng) for mode in self.modes]
        # Flatter than the masses, which are rough, and count twice where windows overlap.
        shares = special.softmax([mode.log_mass / 2 for mode in self.modes])
        target = partial(self._log_density, likelihoods, spread**-2)
        if space is not None and space.integer:
            target = partial(on_lattice, target, space)
        return Population(target, Mixture.proposal(parts, shares, spread), n, rng)

    def next_points(self, n: int) -> Array:
        """Where to simulate: a little wider than the posterior of a single data set."""
        spread = SPREAD * np.sqrt(self._target.repeats)
        population = self.sample(max(n, N_PILOT), self._rng, spread=spread)
        for _ in range(MOVES_PER_STAGE):
            population.jump()
            population.walk()
        return population.points[:n]

    def owners(self, points: Array) -> Array:
        """For each point, the position of the mode whose likelihood counts."""
        return _owners([mode.likelihood for mode in self.modes], points)

    def _log_density(self, likelihoods: list[Likelihood], power: float, points: Array) -> Array:
        prior, logs = self._prior.log_density(points), np.full(len(points), -np.inf)
        owners = np.where(np.isfinite(prior), _owners(likelihoods, points), -1)
        for i, likelihood in enumerate(likelihoods):
            logs[owners == i] = likelihood.log_density(points[owners == i])
        return power * (prior + logs)

    def _follow(self, points: Array) -> Mode | None:
        """Move a window until it fits the posterior within it; None if that mode is known."""
        window, z = self._window(points), probit(points)
        for _ in range(MOST_MOVES):
            if any(mode.likelihood.window.is_like(window, 2) for mode in self.modes):
                return None
            likelihood = LocalLikelihood(
                self._runs, window, self._target.observed[0], self._target.repeats
            )
            found = self._pilot(likelihood, z)
            if np.isneginf(found.log_mass):
                return None
            window, z = self._window(special.ndtr(found.z)), found.z
            if likelihood.window.is_like(window):
                break
        return found

    def _pilot(self, likelihood: Likelihood, z: Array) -> Mode:
        """The mode of one likelihood, from particles near it."""
        base = Mixture.proposal([Mixture.fit(z, 1, self._rng)], np.ones(1))
        target = partial(self._log_density, [likelihood], 1.0)
        population = Population(target, base, N_PILOT, self._rng)
        for _ in range(MOVES_PER_STAGE if np.isfinite(population.log_mass) else 0):
            population.walk()
        return Mode(likelihood, population.z, population.log_mass)

    def _window(self, points: Array) -> Window:
        """Around particles; for repeats wider, as a run is then noisier than the data."""
        centre, q = points.mean(axis=0), points.shape[1]
        covariance = np.atleast_2d(np.cov(points.T))
        covariance += np.diag(1e-8 * np.diag(covariance) + 1e-20)
        metric = np.linalg.inv(covariance)
        lengths = np.linalg.norm((points - centre) @ np.linalg.cholesky(metric), axis=1)
        radius = max(local_radius(q) * np.sqrt(self._target.repeats), np.quantile(lengths, TAIL))
        return Window.around(self._runs, centre, metric, radius, n_terms(q, 2))


def on_lattice(
    log_density: Callable[[Array], Array], space: ParameterSpace, points: Array
) -> Array:
    """Spread each whole value's mass over its cell, which is half as wide at a bound."""
    theta = space.rounded(space.from_unit(points))
    n_ends = np.sum(((theta == space.lower) | (theta == space.upper)) & space.whole, axis=1)
    return log_density(space.to_unit(theta).clip(1e-9, 1 - 1e-9)) + np.log(2) * n_ends


def _owners(likelihoods: list[Likelihood], points: Array) -> Array:
    """Small windows are preferred, and near ones. −1 stands for a point out of all reach."""
    windows = [likelihood.window for likelihood in likelihoods]
    distances = np.column_stack([window.distance(points) for window in windows])
    costs = EDGE_COST * distances**4 - [np.linalg.slogdet(w.to_local)[1] for w in windows]
    costs[distances > REACH] = np.inf
    return np.where(distances.min(axis=1) > REACH, -1, costs.argmin(axis=1))
