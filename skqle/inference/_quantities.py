"""A user's function of the parameters, and its delta-method covariance."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from .._base.checks import can_pickle, quoted
from .._base.input import labels, read
from .._base.labels import numbered
from .._base.typing import Array
from .._numerics import logged, logged_covariance, unlogged
from ._descent import STEP, gradients

N_PROBES = 64  # points at which a function shows what it depends on, and how much it varies
PROBE_REACH = 3.0  # standard errors
DELTA_RANGE = 0.1, 2.0  # of the variation over one standard error; beyond, a slope misleads


class Quantities:
    """g(θ), for offsets x = (θ − θ̂) / se of the estimated parameters, on their search scale.

    `params` has the fixed parameters too; `cov`, `bounds` and the mask `log` follow `names`.
    """

    def __init__(
        self,
        function: Callable[[pd.Series], Any],
        params: pd.Series,
        names: list[str],
        cov: Array,
        bounds: Array,
        log: Array,
    ) -> None:
        if not callable(function):
            raise TypeError(
                "derive takes a function of the parameters, such as "
                f"lambda p: {{'ratio': p['a'] / p['b']}}; got {function!r}."
            )
        self._function, self._params, self._bounds = function, params, bounds
        self._free, self._log = params.index.get_indexer(names), log
        self.estimate = logged(params[names].to_numpy(), log)
        cov = logged_covariance(cov, params[names].to_numpy(), log)
        errors = np.sqrt(np.diag(cov))
        self.known = np.isfinite(errors) & (errors > 0)
        self.unknown = ~np.isfinite(errors)
        self.scale = np.where(self.known, errors, np.abs(self.estimate) / 10 + 1e-3)
        both = np.outer(self.known, self.known)
        self.correlation = np.where(both, cov / np.outer(self.scale, self.scale), np.eye(len(cov)))
        self.limits = np.array([self.offsets(j, ends) for j, ends in enumerate(bounds)])
        self.limits[errors == 0] = 0
        self.names, self.values = self._at_estimate()
        self.covariance, self.by_range = self._covariance()

    def __call__(self, offsets: Array) -> Array:
        """(m, q) to (m, k), with NaN where the function is undefined."""
        theta = np.tile(self._params.to_numpy(), (len(offsets), 1))
        theta[:, self._free] = self.to_user(offsets)
        with np.errstate(all="ignore"):
            return np.reshape([self._at(row) for row in theta], (len(offsets), len(self.names)))

    def __getstate__(self) -> dict[str, Any]:
        """A lambda cannot be pickled, and is left behind."""
        if not can_pickle(self._function):
            return self.__dict__ | {"_function": _left_behind}
        return self.__dict__

    def at(self, params: pd.Series) -> pd.Series:
        """The quantities by name, at all the parameters."""
        return pd.Series(self._at(params.to_numpy()), self.names)

    def to_user(self, offsets: Array) -> Array:
        return np.clip(unlogged(self.estimate + offsets * self.scale, self._log), *self._bounds.T)

    def offsets(self, j: int, values: Array) -> Array:
        """Of parameter j."""
        return (logged(values, self._log[j]) - self.estimate[j]) / self.scale[j]

    @cached_property
    def depends(self) -> Array:
        """(k, q): whether a quantity ever changes with a parameter alone."""
        q = len(self.estimate)
        points = np.clip(PROBE_REACH * self.ball(N_PROBES // 2) * np.sqrt(q), *self.limits.T)
        before = self(points)
        afters = (self(np.where(alone, points[::-1], points)) for alone in np.eye(q, dtype=bool))
        same = [(after == before) | (np.isnan(after) & np.isnan(before)) for after in afters]
        return ~np.all(same, axis=1).T

    def _covariance(self) -> tuple[Array, Array]:
        """G C G' for the slopes G, unless these miss what g does within a standard error.

        At a step or a turning point, the error is half the range of g over that distance. The
        second result marks those quantities.
        """
        origin = np.zeros((1, len(self.estimate)))
        slopes = np.nan_to_num(gradients(self, origin, self.limits, STEP)[0], posinf=0, neginf=0)
        cov = slopes @ self.correlation @ slopes.T
        errors = np.sqrt(np.diag(cov).clip(0))
        steepest = slopes @ self.correlation / np.where(errors > 0, errors, 1)[:, None]
        near = np.vstack([origin, steepest, -steepest, self.ball(N_PROBES, surface=True)])
        around = self(near)
        spread = _half_range(around, self.values)
        spread = np.where(spread > 0, spread, _half_range(self(PROBE_REACH * near), self.values))
        typical = np.median(np.nan_to_num(np.abs(around - self.values)), axis=0)  # a pole aside
        on_bound = self.depends @ (np.abs(self.limits) < 1).any(axis=1)
        too_steep = ~on_bound & (errors > DELTA_RANGE[1] * spread)
        usable = (errors > DELTA_RANGE[0] * typical) & ~too_steep
        cov = np.where(np.outer(usable, usable), cov, np.diag(spread**2))
        unknown = self.depends @ self.unknown
        cov[unknown, unknown] = np.inf
        return cov, ~usable & (spread > 0)

    def ball(self, n: int, surface: bool = False) -> Array:
        """Evenly spread offsets within one standard error of the estimate, or at that distance."""
        unit = qmc.Sobol(len(self.estimate) + 1, rng=0).random(n)
        directions = special.ndtri(unit[:, 1:])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        variances, axes = np.linalg.eigh(self.correlation)
        radii = 1 if surface else np.sqrt(unit[:, :1])
        return radii * directions @ (axes * np.sqrt(variances.clip(0))).T

    def _at_estimate(self) -> tuple[list[str], Array]:
        try:
            with np.errstate(all="ignore"):
                output = read(self._function(self._params.copy()), "The function's output")
        except (KeyError, AttributeError) as error:
            raise ValueError(
                f"The function failed at the estimate with {error!r}. It gets a Series of the "
                f"parameters {quoted(self._params.index)}."
            ) from error
        self._labels = labels(output)
        try:
            values = np.ravel(np.asarray(output, dtype=float))
        except (TypeError, ValueError):
            values = np.empty(0)
        if not values.size or output is None or (self._labels and len(self._labels) != values.size):
            raise ValueError(
                f"The function must return a number, a vector or a dict of numbers; got {output!r}."
            )
        names = self._labels or (["derived"] if values.size == 1 else numbered("g", values.size))
        if bad := [name for name, value in zip(names, values) if not np.isfinite(value)]:
            raise ValueError(
                f"{quoted(bad)} is not finite at the estimate, {self._params.to_dict()}."
            )
        return names, values

    def _at(self, theta: Array) -> Array:
        try:
            output = self._function(pd.Series(theta, self._params.index, copy=False))
        except (ArithmeticError, ValueError):  # as from math.log or a solver without a root
            return np.full(len(self.names), np.nan)
        if isinstance(output, dict):
            by_name = {str(name): value for name, value in output.items()}
            output = [by_name[name] for name in self._labels or by_name]
        return np.ravel(np.asarray(output, dtype=float))


def _left_behind(params: pd.Series) -> Any:
    raise RuntimeError(
        "Pickling left the function of these derived results behind, as it is a lambda or local "
        "function. Only intervals that were computed before are kept; call derive again."
    )


def _half_range(values: Array, centre: Array) -> Array:
    return np.ptp(np.where(np.isfinite(values), values, centre), axis=0) / 2
