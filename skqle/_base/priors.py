"""Priors, and the weighted points that integrate over them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from .checks import quoted
from .columns import in_row_order
from .input import as_floats, as_rows, as_weights, labels, read
from .labels import fields, positions, respell
from .linalg import map_eigenvalues
from .points import sobol
from .typing import Array

MOST_NODES = 48  # of a quadrature rule, per dimension
NO_DENSITY = (
    "which has no density, and a posterior needs one. Give a continuous distribution, such as a "
    "scipy.stats.gaussian_kde of your draws, or a multivariate_normal with their moments."
)


@dataclass(frozen=True)
class Points:
    """A finite prior for one or more parameters: (m, k) values, and weights that sum to 1."""

    values: Array
    weights: Array

    @property
    def n_dims(self) -> int:
        return int(len(self.values) > 1)

    def quantiles(self, unit: Array) -> Array:
        level = unit[:, 0] if self.n_dims else np.zeros(len(unit))
        return self.values[np.searchsorted(self.weights.cumsum()[:-1], level)]


@dataclass(frozen=True)
class Distribution:
    """A SciPy distribution of one parameter."""

    frozen: Any
    n_dims = 1

    @property
    def is_normal(self) -> bool:
        return hasattr(self.frozen, "dist") and self.frozen.dist.name == "norm"

    def quantiles(self, unit: Array) -> Array:
        return (self.frozen.ppf if hasattr(self.frozen, "ppf") else self.frozen.icdf)(unit)


@dataclass(frozen=True)
class JointNormal:
    mean: Array
    root: Array

    @property
    def n_dims(self) -> int:
        return len(self.mean)

    def quantiles(self, unit: Array) -> Array:
        return self.mean + special.ndtri(unit) @ self.root


@dataclass(frozen=True)
class KernelDensity:
    """A `gaussian_kde` with the methods of a multivariate distribution, and a row per point."""

    kde: Any

    def rvs(self, size: int, random_state: Any) -> Array:
        return self.kde.resample(size, random_state).T

    def logpdf(self, values: Array) -> Array:
        return self.kde.logpdf(values.T)


def _adapted(entry: Any) -> Any:
    return KernelDensity(entry) if isinstance(entry, stats.gaussian_kde) else entry


Axis = Points | Distribution | JointNormal  # independent of the other axes
Prior = list[Axis]


class Draws(NamedTuple):
    """Weighted points of the joint prior. A part that is the same in all has a single row."""

    weights: Array
    beta: Array
    alpha: Array
    rho: Array

    def take(self, rows: slice) -> "Draws":
        parts = (part[rows] if len(part) > 1 else part for part in self[1:])
        return Draws(self.weights[rows], *parts)


def read_prior(prior: Any, names: Sequence[str] | None, what: str) -> Prior:
    """A distribution or number per name, as a list or dict; a table of draws; (points, weights);
    or a multivariate distribution. With `names` None, any length is accepted."""
    prior = _adapted(prior)
    if _is_distribution(prior) or np.isscalar(prior):
        prior = [prior]
    elif hasattr(prior, "rvs"):
        return _check_length(_read_multivariate(prior), names, what)
    if (
        isinstance(prior, tuple)
        and not fields(prior)
        and len(prior) == 2
        and np.ndim(prior[1]) == 1
    ):
        return _check_length([_read_points(*prior, names, what)], names, what)
    prior = by_term(prior, what)
    if isinstance(prior, Mapping | pd.Series):
        entries = list(prior.values() if isinstance(prior, Mapping) else prior)
        if names and (given := labels(prior)):
            entries = [entries[i] for i in _term_positions(given, names, what)]
        prior = entries
    if _is_table(prior):
        if isinstance(prior, list) and all(isinstance(entry, tuple) for entry in prior):
            raise ValueError(
                f"{what} holds tuples. For a range use scipy.stats.uniform(low, width); for "
                "draws, an array."
            )
        return _check_length([_read_points(prior, 1.0, names, what)], names, what)
    if not np.iterable(prior):
        raise ValueError(f"{what} must hold SciPy distributions, numbers or draws; got {prior!r}.")
    return _check_length([_read_entry(entry, what) for entry in prior], names, what)


@dataclass(frozen=True)
class Density:
    """A continuous SciPy distribution of the parameters in `columns`."""

    columns: list[int]
    frozen: Any

    @property
    def is_joint(self) -> bool:
        return not _is_distribution(self.frozen)

    def log_density(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.reshape(self.frozen.logpdf(values), len(values))


def read_densities(prior: Any, names: Sequence[str], fixed: Mapping[str, float]) -> list[Density]:
    """What `read_prior` takes, as independent densities of the parameters that are not `fixed`.

    A dict may leave names out, and may have a tuple of names for a joint distribution. A list or
    joint distribution is for the free parameters, or for all.
    """
    prior, free = _adapted(prior), [name for name in names if name not in fixed]
    if not (hasattr(prior, "rvs") or _is_distribution(prior)) and fields(prior) is not None:
        prior = by_term(prior, "prior")
    if isinstance(prior, pd.Series) and not labels(prior):
        prior = list(prior)
    if isinstance(prior, Mapping | pd.Series):
        groups = [(key if isinstance(key, tuple) else (key,), one) for key, one in prior.items()]
    else:
        axes = read_prior(prior, None, "prior")
        if hasattr(prior, "rvs") or _is_distribution(prior):
            entries = [prior]
        elif _is_table(prior):
            raise ValueError(f"prior is a table of points, {NO_DENSITY}")
        else:
            entries = [prior] if np.isscalar(prior) else list(prior)
        listed = names if width(axes) == len(names) else free
        _check_length(axes, listed, "prior")
        keys = [tuple(listed)] if len(entries) == 1 else [(name,) for name in listed]
        groups = list(zip(keys, entries))
    spelt = [(respell([str(name) for name in key], names), entry) for key, entry in groups]
    given = [name for key, _ in spelt for name in key]
    positions(given + [name for name in names if name not in given], names, "prior")
    found = (_read_density(key, _adapted(entry), names, fixed) for key, entry in spelt)
    return [density for density in found if density is not None]


def _read_density(
    key: list[str], entry: Any, names: Sequence[str], fixed: Mapping[str, float]
) -> Density | None:
    """None for fixed parameters, whose prior is a constant factor."""
    what, is_free = f"The prior of {quoted(key)}", np.array([name not in fixed for name in key])
    if np.isscalar(entry) and not isinstance(entry, str) and fixed.get(key[0]) != entry:
        raise ValueError(f"{what} is a number. To fix it, give the bounds ({entry!s}, {entry!s}).")
    if not is_free.any():
        return None
    if not (hasattr(entry, "rvs") or _is_distribution(entry)):
        raise ValueError(
            f"{what} must be a SciPy distribution; for a range, scipy.stats.uniform(low, width). "
            f"Got a {type(entry).__name__}, {NO_DENSITY}"
        )
    axis = read_prior(entry, key, what)[0]
    density = Density([names.index(name) for name in key if name not in fixed], entry)
    if isinstance(axis, JointNormal):
        if np.linalg.matrix_rank(axis.root / np.sqrt(np.diag(entry.cov) + 1e-300), 1e-7) < len(key):
            raise ValueError(f"{what} has a singular covariance. Remove a redundant parameter.")
        values = np.array([fixed[name] for name in key if name in fixed])
        return (
            Density(density.columns, _conditional(entry, is_free, values))
            if values.size
            else density
        )
    if not is_free.all():
        raise ValueError(f"{what} includes fixed parameters. Give it for the free ones alone.")
    try:
        logs = density.log_density(axis.quantiles(np.array([[0.3], [0.5], [0.6], [0.8]])))
    except (AttributeError, ValueError):
        logs = np.array([np.inf])
    if not np.isfinite(logs).any():
        raise ValueError(f"{what} is discrete or degenerate, {NO_DENSITY}")
    return density


def _conditional(normal: Any, free: Array, values: Array) -> Any:
    """A joint normal distribution, given the `values` of the entries that are not `free`."""
    cross = normal.cov[np.ix_(~free, free)]
    slopes = np.linalg.solve(normal.cov[np.ix_(~free, ~free)], cross)
    mean = normal.mean[free] + (values - normal.mean[~free]) @ slopes
    return stats.multivariate_normal(mean, normal.cov[np.ix_(free, free)] - cross.T @ slopes)


def by_term(prior: Any, what: str) -> Any:
    """A record as a mapping, which may hold distributions; anything else as `read` gives it."""
    record = None if isinstance(prior, np.ndarray) else fields(prior)
    return read(prior, what) if record is None else record


def _term_positions(given: Sequence[str], names: Sequence[str], what: str) -> list[int]:
    """As `positions`, but blind to spaces and to how the intercept is spelt."""

    def key(name: str) -> str:
        name = name.replace(" ", "")
        return "Intercept" if name in ("1", "intercept", "const") else name

    return positions([key(name) for name in given], [key(name) for name in names], what)


def _is_distribution(entry: Any) -> bool:
    return hasattr(entry, "ppf") or hasattr(entry, "icdf")


def _is_table(prior: Any) -> bool:
    return (
        np.ndim(prior) > 1
        if hasattr(prior, "ndim")
        else np.iterable(prior) and any(map(np.ndim, prior))
    )


def _read_entry(entry: Any, what: str) -> Axis:
    if isinstance(entry, stats.gaussian_kde):
        return _read_multivariate(KernelDensity(entry))[0]
    if not _is_distribution(entry):
        return Points(as_floats([[entry]], what), np.ones(1))
    median = Distribution(entry).quantiles(np.array([0.5]))
    if median.size > 1 or not np.isfinite(median).all():
        raise ValueError(
            f"A distribution in {what} has invalid parameters; each needs single finite ones."
        )
    return Distribution(entry)


def _read_points(values: Any, weights: Any, names: Sequence[str] | None, what: str) -> Points:
    values = read(values, what)
    if names and (given := labels(values)):
        table = as_rows(values, given, what)[:, _term_positions(given, names, what)]
    else:
        table = as_floats(values, what)
        table = table.reshape(len(table), -1)
    weights = in_row_order(weights, values, f"The weights of {what}")
    weights = as_weights(weights, len(table), f"The weights of {what}")
    if not weights.any():
        raise ValueError(f"{what} has no point of positive weight.")
    return Points(table[weights > 0], weights[weights > 0] / weights.sum())


def _read_multivariate(frozen: Any) -> Prior:
    if type(frozen).__name__ == "multivariate_normal_frozen":
        return [JointNormal(frozen.mean, map_eigenvalues(frozen.cov, lambda v: np.sqrt(v.clip(0))))]
    return [_read_points(frozen.rvs(size=2**14, random_state=0), 1.0, None, "prior")]


def width(prior: Prior) -> int:
    return sum(axis.quantiles(np.full((1, axis.n_dims), 0.5)).shape[1] for axis in prior)


def _check_length(prior: Prior, names: Sequence[str] | None, what: str) -> Prior:
    if names is not None and width(prior) != len(names):
        raise ValueError(
            f"{what} has length {width(prior)}, but needs {len(names)}, for {quoted(names)}."
        )
    return prior


def integrate(
    priors: Sequence[Prior], n: int, method: str, rng: np.random.Generator
) -> tuple[Array, list[Array]]:
    """At most about n weights, and each prior's values at them.

    Finite priors are summed exactly where they fit. "auto" takes Gauss nodes for up to
    two continuous dimensions, and scrambled Sobol points beyond.
    """
    axes = [axis for prior in priors for axis in prior]
    n_finite = prod(len(axis.values) for axis in axes if isinstance(axis, Points))
    n_dims = sum(axis.n_dims for axis in axes if not isinstance(axis, Points))
    n_nodes = min(int((n / n_finite) ** (1 / max(n_dims, 1)) + 1e-9), MOST_NODES)
    if method == "quadrature" and n_dims:
        weights, columns = _product_rule(axes, max(n_nodes, 2))
    elif n_nodes >= (8 if n_dims else 1) and n_dims <= (2 if method == "auto" else 0):
        weights, columns = _product_rule(axes, n_nodes)
    else:
        unit = sobol(n, sum(axis.n_dims for axis in axes), rng)
        parts = np.split(unit, np.cumsum([axis.n_dims for axis in axes])[:-1], axis=1)
        weights, columns = np.full(n, 1 / n), [axis.quantiles(u) for axis, u in zip(axes, parts)]
    remaining = iter(columns)
    tables = [
        np.hstack([np.empty((len(weights), 0)), *(next(remaining) for _ in prior)])
        for prior in priors
    ]
    return weights, [table[:1] if (table == table[0]).all() else table for table in tables]


def _product_rule(axes: list[Axis], n_nodes: int) -> tuple[Array, list[Array]]:
    nodes, node_weights = special.roots_sh_legendre(n_nodes)
    weights = np.ones(1)
    columns: list[Array] = []
    for axis in axes:
        if isinstance(axis, Distribution) and axis.is_normal:
            z, masses = special.roots_hermitenorm(min(n_nodes, 24))  # these reach into the tails
            values = axis.frozen.mean() + axis.frozen.std() * z[:, None]
            axis = Points(values, masses / masses.sum())
        elif not isinstance(axis, Points):
            index = np.indices([n_nodes] * axis.n_dims).reshape(axis.n_dims, -1).T
            axis = Points(axis.quantiles(nodes[index]), node_weights[index].prod(axis=1))
        columns = [np.repeat(column, len(axis.values), axis=0) for column in columns]
        columns.append(np.tile(axis.values, (len(weights), 1)))
        weights = np.outer(weights, axis.weights).ravel()
    return weights, columns
