"""A fitted model's AIC and evidence, on a scale that its rivals share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._base.linalg import apply, diagonal
from ..._base.typing import Array
from ...simulation import normal_in_cube
from .._inference import QuasiLikelihoodResults
from .._moments import effective_size, pooled_cholesky, smallest_steps
from .._noise import NoiseResults, Part, population
from .._roots import HOPELESS, Score, Target, excess, find_roots, recycled_noise, score_blocks
from .._rounds import CubePrior, Mixture, Population, on_lattice, probit

N_PARTICLES = 2000  # leave the log evidence an error of a few hundredths
N_REDRAWN = 100  # estimates of V, whose mean gives the bias to a tenth of the simulation error
FINEST = 1e-4  # of a statistic's range; the covariance models have floors of their own below it
CLOSE = 1e-3  # of the AIC; a refit stops when it would gain less


class Rival(ABC):
    """`observed` is one data set. `aic` and `error` are for that, and `n_params` is AIC's count."""

    results: Any
    observed: Array
    n_params: int
    aic: float
    error: float
    unproducible: tuple[str, ...] = ()  # statistics whose observed value the model cannot give

    @abstractmethod
    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Up to n data sets like `observed`, from the model at its estimate."""

    @abstractmethod
    def refit(self, data: Array) -> tuple[Array, Array]:
        """The AIC for each data set, and its error from the surrogate of the mean."""

    @abstractmethod
    def _log_mass(self, prior: CubePrior, rng: np.random.Generator) -> float:
        """log ∫ π L / L̂ over the cube, with the prior's density π as it comes."""

    def log_evidence(self) -> float:
        """log ∫ π L, for the prior cut to the bounds and normalised there."""
        prior, rng = self.results._fit.prior, np.random.default_rng(0)
        whole = _integral(prior.log_density, [prior.draws], prior, rng)
        return self.n_params - self.aic / 2 + self._log_mass(prior, rng) - whole


class StatedRival(Rival):
    """With `noise`, the likelihood is that of the data."""

    def __init__(self, results: NoiseResults) -> None:
        self.results, self._estimate = results, (estimate := results._estimate)
        self.observed, self.aic = estimate.errors.layout.values[None], float(results.aic)
        self.n_params = estimate.space.n_free + estimate.errors.n_estimated
        error = estimate.surface.deviance_error(estimate.optima[:1])[0]
        self.error = float(np.hypot(error, max(estimate.gain, 0)))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self._estimate.errors.draw(np.tile(self._estimate.mean, (n, 1)), rng)

    def refit(self, data: Array) -> tuple[Array, Array]:
        estimate, parts = self._estimate, self._estimate.errors.parts
        possible = np.all([~part.cannot_give(data[:, part.cells]).any(1) for part in parts], 0)
        aic, error = np.full(len(data), np.inf), np.zeros(len(data))
        if possible.any():
            points = estimate.refit(rows := data[possible])[0]
            llf = [
                sum(self._log_likelihood(part, row, mean) for part in parts)
                for row, mean in zip(rows, estimate.surface.outputs(points))
            ]
            miss = estimate.surface.miss(points)
            aic[possible], error[possible] = 2 * (self.n_params - np.array(llf)), miss * (2 + miss)
        return aic, error

    def _log_likelihood(self, part: Part, row: Array, mean: Array) -> float:
        """Counts take their dispersion from Pearson's statistic, as in the fit."""
        new, mean = replace(part, y=row[part.cells]), mean[part.cells]
        if part.is_count and part.is_estimated:
            pairs = (new, mean), (part, self._estimate.mean[part.cells])
            after, before = (np.sum(p.pearson(m) ** 2) + 1e-12 for p, m in pairs)
            new = replace(new, scale=part.scale * after / before)
        return new.log_likelihood(mean)

    def _log_mass(self, prior: CubePrior, rng: np.random.Generator) -> float:
        """The noise's own parameters have no prior. Each costs ½ log n, as in the BIC."""
        errors = self._estimate.errors
        mass = population(self._estimate, prior, N_PARTICLES, rng).log_mass
        return float(mass - errors.n_estimated * np.log(len(errors.cells)) / 2)


class SimulatedRival(Rival):
    """The statistics count as normal: −2 log L = (y − Z)′V⁻¹(y − Z) + log det 2πV, in their units.

    With repeats that is for their mean, and their scatter about it adds its own likelihood.
    On a grid of step h, no variance is below h² / 2π, at which a value has probability one. A
    statistic that the fit dropped has that variance, unless the data break the rule that the runs
    keep: they are then impossible. Only `judged` statistics can make them so.
    """

    def __init__(self, results: QuasiLikelihoodResults, steps: Array, judged: Array) -> None:
        self.results, self._fit, self._judged = results, (fit := results._fit), judged
        self.observed, self.n_params = fit.observed[None], fit.space.n_free
        standardiser, m = fit.standardiser, len(fit.observed)
        scale = standardiser.scale[standardiser.kept]
        self._least = (steps[standardiser.kept] / scale) ** 2 / (2 * np.pi)
        units = 2 * np.log(np.r_[np.sqrt(2 * np.pi) * scale, steps[standardiser.dropped]]).sum()
        others = [root.point for root in fit.roots[1:] if excess(root, fit.roots[0]) < HOPELESS]
        self._starts = [results._efficient.point, *others]
        points, (self._deviance,), _ = self._best(self.observed)
        bias, self.error = self._simulation_error(points)
        self._offset = m * units + len(scale) * np.log(m) - bias + 2 * self.n_params
        is_broken = standardiser.broken(fit.observed).any(axis=0)
        self.unproducible = tuple(np.array(fit.names)[is_broken])
        self.aic = float(self._deviance + self._offset + self._penalty(self.observed)[0])

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        fit, rerun, m = self._fit, self.results._rerun, len(self._fit.observed)
        if rerun is None:
            noise = rng.choice(recycled_noise(fit.roots[0]), size=(n, m))
            return fit.standardiser.restore(fit.roots[0].score.moments.mean + noise)
        outputs = rerun.statistics(np.tile(self.results.params, (n * m, 1)), rng)[1][:, fit.order]
        if len(outputs) < m:
            raise ValueError("The simulations at the estimate failed. See the model's failures_.")
        return outputs[: len(outputs) // m * m].reshape(-1, m, outputs.shape[1])

    def refit(self, data: Array) -> tuple[Array, Array]:
        _, deviance, error = self._best(data)
        return deviance + self._offset + self._penalty(data), error

    def _penalty(self, data: Array) -> Array:
        is_broken = self._fit.standardiser.broken(data) & self._judged
        return np.where(is_broken.any(axis=(1, 2)), np.inf, 0)

    def _target(self, data: Array) -> Target:
        target = self._fit.roots[0].target.efficient()
        return replace(target, observed=self._fit.standardiser.apply(data).mean(axis=1))

    def _scatter(self, data: Array) -> Array:
        """(data sets, at most p, p): rows with the sums of products of the repeats' deviations."""
        values = self._fit.standardiser.apply(data)
        return np.asarray(np.linalg.qr(values - values.mean(axis=1, keepdims=True), mode="r"))

    def _best(self, data: Array) -> tuple[Array, Array, Array]:
        """Each data set's best root of the quasi-score, with `_at` there."""
        space, n, found = self._fit.space, len(data), []
        target, scatter = self._target(data), self._scatter(data)
        solve = partial(find_roots, self.results._atlas, target, precision=CLOSE, most_steps=12)
        for start in self._starts:
            points = solve(np.tile(start, (n, 1)))[0]
            if space.integer:
                whole = space.to_unit(space.rounded(space.from_unit(points)))
                points = solve(whole, held=space.whole[space.free])[0]
            found.append((points, *self._at(points, target, scatter)))
        points, deviance, error = map(np.array, zip(*found))
        best = deviance.argmin(axis=0), np.arange(n)
        return points[best], deviance[best], error[best]

    def _at(self, points: Array, target: Target, scatter: Array) -> tuple[Array, Array]:
        """−2 log L in standard units, and its error 2 √(r′WΣWr) + tr WΣ from the error Σ of Z."""
        deviance, error = np.empty((2, len(points)))
        for rows in score_blocks(target, points):
            score = Score(self.results._atlas, points[rows], target.take(rows))
            own, moments = scatter[rows] if len(scatter) > 1 else scatter, score.moments
            deviance[rows] = self._normal(score.residual, own, moments.covariance, moments.error)
            pull, miss = apply(score.weights, score.residual), score.moments.error
            lever = np.sum(pull * apply(miss, pull), axis=1).clip(0)
            error[rows] = 2 * np.sqrt(lever) + np.sum(score.weights * miss, axis=(1, 2))
        return deviance, error

    def _normal(self, residuals: Array, scatter: Array, noise: Array, miss: Array) -> Array:
        """For m repeats the mean has V / m + Σ, and m − 1 contrasts have V."""
        m = self.observed.shape[1]
        total = _deviance(residuals[:, None], 1, noise / m + miss, self._least / m)
        return total + _deviance(scatter, m - 1, noise, self._least) if m > 1 else total

    def _simulation_error(self, point: Array) -> tuple[float, float]:
        """The bias and spread of −2 log L, if Z and V were estimated anew from as many runs."""
        rng, target = np.random.default_rng(0), self._target(self.observed)
        score, weights = Score(self.results._atlas, point, target), self._fit.roots[0].chart.weights
        miss, (p,) = score.moments.error[0], score.residual[0].shape
        noise, scatter = score.moments.covariance[0], self._scatter(self.observed)
        n = int(effective_size(weights)) + 1
        draw = partial(rng.multivariate_normal, np.zeros(p), method="eigh", check_valid="ignore")
        roots = np.array([pooled_cholesky(draw(noise, n), np.ones(n)) for _ in range(N_REDRAWN)])
        shifts = draw(miss, N_REDRAWN // 2)  # in opposite pairs, which leave the mean no noise
        residuals = score.residual + np.r_[shifts, -shifts]
        redrawn = self._normal(residuals, scatter, roots @ roots.mT, miss)
        bias = redrawn.mean() - self._normal(score.residual, scatter, noise[None], 0 * miss)[0]
        return float(bias), float(redrawn.std())

    def _log_mass(self, prior: CubePrior, rng: np.random.Generator) -> float:
        target, scatter = self._target(self.observed), self._scatter(self.observed)

        def log_density(points: Array) -> Array:
            deviance = self._at(points, target, scatter)[0]
            return prior.log_density(points) - (deviance - self._deviance) / 2

        spread = np.linalg.cholesky(np.linalg.inv(self._fit.roots[0].metric))
        clouds = [normal_in_cube(N_PARTICLES, start, spread, rng) for start in self._starts]
        return _integral(log_density, clouds, prior, rng)


def _deviance(rows: Array, n: int, covariances: Array, least: Array) -> Array:
    """Σ r′C⁻¹r + n log det C, with no variance below `least`."""
    padding = (least - diagonal(covariances)).clip(0) + 1e-12 * diagonal(covariances)
    roots = np.linalg.cholesky(covariances + padding[:, None] * np.eye(len(least)))
    squares = np.sum(np.linalg.solve(roots, rows.mT) ** 2, axis=(1, 2))
    return np.asarray(squares + 2 * n * np.log(diagonal(roots)).sum(axis=1))


def rivals_of(results: Mapping[str, Any]) -> dict[str, Rival]:
    """All have stated noise, or none has."""
    if isinstance(next(iter(results.values())), NoiseResults):
        return {name: StatedRival(own) for name, own in results.items()}
    fits = [own._fit for own in results.values()]
    outputs = np.vstack([fit.log.finished()[1][:, fit.order] for fit in fits])
    ranges = np.min(
        [np.where(f.standardiser.constant, np.inf, f.standardiser.scale) for f in fits], 0
    )
    ranges = np.where(np.isfinite(ranges), ranges, 1.0)
    steps = np.maximum(smallest_steps(outputs / ranges), FINEST) * ranges
    # What no model can produce cannot rank them.
    judged = ~np.all([fit.standardiser.broken(fit.observed).any(axis=0) for fit in fits], axis=0)
    return {name: SimulatedRival(own, steps, judged) for name, own in results.items()}


def _integral(
    log_density: Any, clouds: list[Array], prior: CubePrior, rng: np.random.Generator
) -> float:
    """The log of a density's integral over the cube, from clouds of points near its mass."""
    parts = [Mixture.fit(probit(x), 1, rng) for x in clouds]
    proposal = Mixture.proposal(parts, np.full(len(parts), 1 / len(parts)))
    if prior.space.integer:
        log_density = partial(on_lattice, log_density, prior.space)
    return float(Population(log_density, proposal, N_PARTICLES, rng).log_mass)
