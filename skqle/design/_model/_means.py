"""Means that are nonlinear in their parameters, from a formula or a function."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ..._base.checks import quoted
from ..._base.input import labels
from ..._base.labels import unmasked
from ..._base.priors import Prior, by_term, integrate, read_prior, width
from ..._base.typing import Array
from .._region import NAME, Expression, Region, differentiate, known_name, parse, translate
from ._functions import Differences, Named, agrees, explained
from ._terms import as_frame


@dataclass(frozen=True)
class FormulaMean:
    region: Region
    names: list[str]
    expression: Expression  # of the parameters, then the factors
    is_slow = False
    precision = 1e-15

    @classmethod
    def read(cls, formula: str, region: Region, names: list[str]) -> Self:
        node = parse(_right_side(formula), names + region.names)

        def position(name: str) -> int:
            if name in names:
                return names.index(name)
            if name not in region.names:
                raise ValueError(
                    f"The formula names {name!r}, which is neither among the factors "
                    f"{quoted(region.names)} nor among the prior's parameters {quoted(names)}."
                )
            if region.factors[region.names.index(name)].categorical:
                raise ValueError(
                    f"The factor {name!r} is categorical, so it has no arithmetic. Code it as "
                    "[0, 1], or pass a function mean(runs, params)."
                )
            return len(names) + region.names.index(name)

        if shared := [name for name in names if name in region.names]:
            raise ValueError(f"{quoted(shared)} is both a factor and in the prior; rename one.")
        return cls(region, names, translate(node, position))

    def __call__(self, points: Array, theta: Array) -> tuple[Array, Array]:
        """The means (draws, runs), and their gradients (draws, runs, parameters)."""
        values = [*theta.T[:, :, None], *self.region.values(points).values()]
        with np.errstate(all="ignore"):
            mean, slopes = differentiate(self.expression, values, len(self.names))
        gradients = np.empty((len(theta), len(points), len(slopes)))
        for j, slope in enumerate(slopes):
            gradients[..., j] = slope
        return np.broadcast_to(mean, gradients.shape[:2]), gradients


@dataclass(frozen=True)
class FunctionMean:
    """The user's `function(runs, params)`, called in the fastest way that gives the right means."""

    region: Region
    names: list[str]
    function: Callable[[Any, Named], Any]
    is_slow: bool = True  # takes one draw at a time
    needs_frame: bool = True
    differences: Differences | None = None
    precision = 1e-10

    def tuned(self, points: Array, theta: Array) -> Self:
        given = self.region.names + self.names
        expected = explained(partial(self._means, points, theta), "The mean function", given)
        ways = [(False, False), (False, True), (True, False)]
        faster = (replace(self, is_slow=slow, needs_frame=frame) for slow, frame in ways)
        best = next((m for m in faster if agrees(partial(m._means, points, theta), expected)), self)
        with np.errstate(all="ignore"):
            if not agrees(partial(best._means, points[:2], theta), expected[:, :2], 1e-3):
                raise ValueError("A run's mean must not depend on the other runs, as by centring.")
            return replace(best, differences=Differences.tuned(partial(best._means, points), theta))

    def __call__(self, points: Array, theta: Array) -> tuple[Array, Array]:
        assert self.differences is not None
        with np.errstate(all="ignore"):
            return self.differences(partial(self._means, points), theta)

    def _means(self, points: Array, theta: Array) -> Array:
        m, n = len(theta), len(points)
        if self.is_slow:
            runs = self._runs(points)
            fresh = runs.copy if self.needs_frame else lambda: runs  # a function may add columns
            return np.array([self._call(fresh(), row, (n,)) for row in theta])
        if self.needs_frame:
            runs = self._runs(np.tile(points, (m, 1)))
            return self._call(runs, theta.T.repeat(n, axis=1), (m * n,)).reshape(m, n)
        return self._call(self._runs(points), theta.T[:, :, None], (m, n))

    def _runs(self, points: Array) -> Any:
        if self.needs_frame:
            return as_frame(self.region, points)
        return Named(self.region.names, self.region.values(points).values())

    def _call(self, runs: Any, theta: Array, shape: tuple[int, ...]) -> Array:
        output = self.function(runs, Named(self.names, theta.copy()))
        try:
            means = np.asarray(unmasked(output), dtype=float)
            return means if means.shape == shape else np.broadcast_to(means, shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"The mean function must return a number for each run, but gave a "
                f"{type(output).__name__} of the shape {np.shape(output)} for {shape[-1]} runs."
            ) from None


Mean = FormulaMean | FunctionMean


def read_mean(model: Any, prior: Any, region: Region) -> tuple[Mean, Prior] | None:
    """The mean and the prior of its parameters; None if the model is linear."""
    names = _prior_names(prior)
    unknown = unknown_names(model, region) if isinstance(model, str) else []
    if any(known_name(name, names) in names for name in unknown):
        return FormulaMean.read(model, region, names), read_prior(prior, names, "prior")
    if not (callable(model) and _n_required(model) == 2):
        return None
    if prior is None:
        raise ValueError(
            "The best design for mean(runs, params) depends on the parameters: give a prior, such "
            "as {'V': 1, 'K': scipy.stats.lognorm(0.5)}."
        )
    beta = read_prior(prior, names or None, "prior")
    mean = FunctionMean(region, names or [f"theta{j}" for j in range(width(beta))], model)
    points = probes(region, 128)
    return mean.tuned(points[:: len(points) // 512 + 1], pilot_draws(beta, 2)), beta


def unknown_names(formula: str, region: Region) -> list[str]:
    """The formula's variables that are no factors."""
    if formula in ("linear", "interactions", "quadratic"):
        return []
    found = re.findall(rf"`([^`]*)`|({NAME})(?!\s*[(.])", _right_side(formula))
    spelt = dict.fromkeys(known_name(a or b, region.names) for a, b in found)
    return [name for name in spelt if name not in region.names]


def pilot_draws(prior: Prior, n: int) -> Array:
    """The same few draws every time: n typical ones, and the extremes of each parameter."""
    draws = integrate([prior], 4096, "sobol", np.random.default_rng(0))[1][0]
    extremes = np.r_[draws.argmin(axis=0), draws.argmax(axis=0), np.abs(draws).argmin(axis=0)]
    return np.unique(np.vstack([draws[:n], draws[extremes]]), axis=0)


def probes(region: Region, n: int) -> Array:
    """Runs all over the region, and as many that close in on its corners through nine decades."""
    cover, moving = region.cover(n), region.continuous
    if not len(moving):
        return cover
    rng = np.random.default_rng(0)
    corners, near = region.sample(len(cover), rng, corners=1), cover.copy()
    shares = 10 ** rng.uniform(-9, 0, (len(cover), 1))
    near[:, moving] = (corners + shares * (cover - corners))[:, moving]
    return np.vstack([cover, near[region.allows(near)], np.unique(corners, axis=0)])


def _right_side(formula: str) -> str:
    return re.sub(r"^(?:`[^`]*`|[^`~])*~", "", formula)


def _prior_names(prior: Any) -> list[str]:
    if prior is None or hasattr(prior, "rvs") or hasattr(prior, "icdf"):
        return []
    is_weighted = type(prior) is tuple and len(prior) == 2 and np.ndim(prior[1]) == 1
    return labels(by_term(prior[0] if is_weighted else prior, "prior")) or []


def _n_required(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
