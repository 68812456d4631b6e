"""Moving the continuous settings of a design to a local optimum."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from ..._base.typing import Array
from .._model import Design, Objective
from .._region import snapped, with_box
from ._ascent import FeasibleSet, climb_together
from ._peaks import feasible_set
from ._scales import widths

MOST_RESTARTS = 6  # as runs move into ever narrower features


def refine(
    objective: Objective,
    design: Design,
    n_fixed: int,
    tolerance: float,
    lightest: float | None = None,
    *,
    tied: Array | None = None,
) -> tuple[Design, float]:
    """Quasi-Newton ascent in all continuous settings at once, each in units of its own width.

    With `lightest`, the weights move too: each is a square over the sum of squares, which lie
    between `lightest` and 1. `tied` has a number per run and continuous factor; settings with equal
    numbers move as one.
    """
    region, value = objective.response.region, objective.value(design)
    if n_fixed == len(design) or (lightest is None and not len(region.continuous)):
        return design, value
    scales = widths(objective, design.points[n_fixed:])
    for _ in range(MOST_RESTARTS):
        local, before = _LocalProblem(objective, design, n_fixed, lightest, scales), value
        if tied is None and not local.feasible.is_box:
            x, value = climb_together(local, local.feasible, local.start, local.widths, tolerance)
        else:
            x, value = _by_scipy(local, tied, value if np.isfinite(value) else 0.0, tolerance)
        design = local.design_at(x)
        scales, old = widths(objective, design.points[n_fixed:]), scales
        if value < before + tolerance or np.all(np.abs(np.log(scales / old)) < np.log(8)):
            break
    return design, value


@dataclass(frozen=True)
class _LocalProblem:
    """The objective as a function of a row per free run: its settings, and its weight's root."""

    objective: Objective
    design: Design
    n_fixed: int
    lightest: float | None
    scales: Array

    @property
    def start(self) -> Array:
        settings = self.design.points[self.n_fixed :, self.objective.response.region.continuous]
        return self._with_roots(settings, np.sqrt(self.design.weights / self.design.weights.max()))

    @property
    def widths(self) -> Array:
        return self._with_roots(self.scales, np.ones(len(self.design)))

    @property
    def feasible(self) -> FeasibleSet:
        found = feasible_set(self.objective.response.region, self.design.points[self.n_fixed :])
        if self.lightest is None:
            return found
        k = found.normals.shape[1]
        others = np.pad(found.normals[2 * k :], [(0, 0), (0, 1)])
        normals = with_box(others, np.empty(0), np.arange(k + 1))[0]
        return FeasibleSet(
            normals, np.insert(found.limits, [k, 2 * k], [1, -np.sqrt(self.lightest)], 1)
        )

    def design_at(self, x: Array) -> Design:
        continuous = self.objective.response.region.continuous
        moved = self.design.with_points(
            (slice(self.n_fixed, None), continuous), x[:, : len(continuous)]
        )
        if self.lightest is None:
            return moved
        return replace(moved, weights=x[:, -1] ** 2 / (x[:, -1] @ x[:, -1]))

    def __call__(self, x: Array) -> tuple[float, Array]:
        if self.lightest is not None and not x[:, -1].any():
            return -1e10, 0 * x
        try:
            value, by_factors, by_roots = self.objective.value_and_gradients(self.design_at(x))
        except np.linalg.LinAlgError:
            return -1e10, 0 * x
        if self.lightest is not None:
            roots, length = x[:, -1], np.linalg.norm(x[:, -1])
            by_roots = (by_roots - by_roots @ roots * roots / length**2) / length
        gradient = self._with_roots(by_factors[self.n_fixed :], by_roots)
        return value, np.where(np.isfinite(gradient), gradient, 0)

    def _with_roots(self, settings: Array, roots: Array) -> Array:
        return settings if self.lightest is None else np.column_stack([settings, roots])


def _by_scipy(
    local: _LocalProblem, tied: Array | None, level: float, tolerance: float
) -> tuple[Array, float]:
    """L-BFGS-B in a box. Constraints on tied runs join them into one problem, for SLSQP."""
    start, walls, k = local.start, local.feasible, local.widths.shape[1]
    numbers = -1 - np.arange(start.size).reshape(start.shape)
    if tied is not None:
        numbers[:, : tied.shape[1]] = tied[len(tied) - len(start) :] - tied.min(initial=0)
    _, first, variable = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
    units = np.ones(len(first))
    np.minimum.at(units, variable, local.widths.ravel())

    def unpack(vector: Array) -> Array:
        return snapped((units * vector)[variable].reshape(start.shape))

    def loss(vector: Array) -> tuple[float, Array]:
        value, gradient = local(unpack(vector))
        # The offset makes L-BFGS-B's relative tolerance an absolute one.
        return 1000 - (value - level), -units * np.bincount(variable, gradient.ravel())

    vector, low, high = (
        cells.ravel()[first] / units
        for cells in (start, -walls.limits[:, k : 2 * k], walls.limits[:, :k])
    )
    if walls.is_box:
        options = {"ftol": tolerance / 1000, "gtol": 1e-9, "maxiter": 500, "maxcor": 20}
        extra: dict[str, Any] = {"options": options}
    else:
        cells = np.diag(units)[variable].reshape(*start.shape, -1)
        sides = _as_linear(
            np.vstack(walls.normals[2 * k :] @ cells), walls.limits[:, 2 * k :].ravel()
        )
        extra = {"method": "SLSQP", "constraints": sides, "options": {"ftol": tolerance}}
    found = optimize.minimize(loss, vector, jac=True, bounds=optimize.Bounds(low, high), **extra)
    x = unpack(found.x)
    if found.fun > 1000 + tolerance or (x @ walls.normals.T > walls.limits + 1e-10).any():
        return start, local(start)[0]
    return x, level + 1000 - found.fun


def _as_linear(normals: Array, limits: Array) -> list[optimize.LinearConstraint]:
    """Without repeats, and with opposite walls as equations: SLSQP fails on dependent rows."""
    rows = np.column_stack([normals, limits])
    rows = rows[np.unique(rows.round(12) + 0.0, axis=0, return_index=True)[1]]
    opposite = np.abs(rows[:, None] + rows).max(axis=-1) < 1e-12
    equations, others = rows[np.triu(opposite).any(axis=1)], rows[~opposite.any(axis=1)]
    pairs = (equations, equations[:, -1]), (others, -np.inf)
    return [optimize.LinearConstraint(r[:, :-1], low, r[:, -1]) for r, low in pairs if len(r)]
