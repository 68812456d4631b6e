"""Linear constraints, read from text such as "a + b <= 2 * c"."""

import ast
import operator
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np

from ..._base.checks import quoted
from ..._base.typing import Array
from ._arithmetic import Expression, parse, translate

ROUNDING = 1e-9  # by which a run may miss a constraint, in coded units
SIGNS = {ast.LtE: 1, ast.Lt: 1, ast.Eq: 1, ast.GtE: -1, ast.Gt: -1}


@dataclass(frozen=True, eq=False)
class Constraints:
    """normals @ x <= limits, with equality in the rows that are `equal`."""

    texts: Array
    normals: Array
    limits: Array
    equal: Array
    strict: Array

    @classmethod
    def read(cls, texts: Any, names: list[str], unusable: dict[str, str]) -> Self:
        """In the user's units. `unusable` says why some factors may not be named."""
        texts = [texts] if isinstance(texts, str) else () if texts is None else texts
        if not np.iterable(texts) or not all(isinstance(text, str) for text in texts):
            raise ValueError(
                f"constraints must be a list of texts such as 'a + b <= 1'; got {texts!r}. For "
                "other regions, list the allowed runs in candidates."
            )
        rows = [(text, *row) for text in texts for row in _comparisons(text, names, unusable)]
        forms = np.array([form for _, form, _ in rows]).reshape(-1, len(names) + 1)
        equal = np.array([kind is ast.Eq for *_, kind in rows], dtype=bool)
        strict = np.array([kind in (ast.Lt, ast.Gt) for *_, kind in rows], dtype=bool)
        return cls(np.array([row[0] for row in rows]), forms[:, :-1], -forms[:, -1], equal, strict)

    def __len__(self) -> int:
        return len(self.limits)

    def coded(self, middles: Array, halves: Array) -> Self:
        """For x = middles + halves · coded, with normals of length 1."""
        normals, limits = self.normals * halves, self.limits - self.normals @ middles
        lengths = np.linalg.norm(normals, axis=1)
        normals, limits = normals / lengths[:, None], limits / lengths
        return type(self)(self.texts, normals, limits, self.equal, self.strict)

    def closed(self, continuous: Array) -> Self:
        """Without < and >. They exclude a level on the boundary; a range keeps its boundary."""
        excludes = self.strict & ~self.normals[:, continuous].any(axis=1)
        limits = self.limits - 10 * ROUNDING * excludes
        return type(self)(self.texts, self.normals, limits, self.equal, self.strict & False)

    def take(self, rows: Any) -> Self:
        return type(self)(*(field[rows] for field in vars(self).values()))

    def hold(self, points: Array) -> Array:
        excess = points @ self.normals.T - self.limits
        return (np.where(self.equal, np.abs(excess), excess) <= ROUNDING).all(axis=-1)

    def inequalities(self) -> tuple[Array, Array]:
        """Normals and limits, with each equation as two opposite inequalities."""
        normals, limits = self.normals, self.limits
        return np.vstack([normals, -normals[self.equal]]), np.r_[limits, -limits[self.equal]]


def _comparisons(text: str, names: list[str], unusable: dict[str, str]) -> list[tuple[Array, type]]:
    """For each link of a chain such as 1 <= a + b <= 2, the linear form that is at most 0."""

    def position(name: str) -> int:
        if name not in names:
            raise ValueError(f"It names {name!r}, but the factors are {quoted(names)}.")
        if name in unusable:
            raise ValueError(f"The factor {name!r} {unusable[name]}.")
        return names.index(name)

    try:
        node = parse(re.sub(r"(`[^`]*`)|(?<![<>=!])=(?!=)", lambda m: m[1] or "==", text), names)
    except ValueError:
        node = ast.Constant(None)
    if not isinstance(node, ast.Compare) or any(type(op) not in SIGNS for op in node.ops):
        raise ValueError(
            f"Cannot read the constraint {text!r}. Write one comparison with <=, >= or ==, such "
            "as 'a + 2 * b <= 1', and put unusual names in backticks."
        )
    try:
        with np.errstate(all="ignore"):
            sides = [
                _form(translate(s, position), len(names)) for s in (node.left, *node.comparators)
            ]
    except ValueError as error:
        raise ValueError(f"Cannot use the constraint {text!r}. {error}") from None
    kinds = [type(op) for op in node.ops]
    rows = [(SIGNS[kind] * (a - b), kind) for kind, (a, b) in zip(kinds, pairwise(sides))]
    if not all(np.isfinite(form).all() and form[:-1].any() for form, _ in rows):
        raise ValueError(f"The constraint {text!r} must depend on a factor, with finite numbers.")
    return rows


def _form(expression: Expression, n_factors: int) -> Array:
    """The coefficients of a linear expression, and then its constant."""
    unit = np.eye(n_factors + 1)
    if not isinstance(expression, tuple):
        return unit[expression] if isinstance(expression, int) else expression * unit[-1]
    function, forms = expression[0], [_form(part, n_factors) for part in expression[1:]]
    constant = [not form[:-1].any() for form in forms]
    if function in (operator.add, operator.sub, operator.neg, operator.pos):
        return function(*forms)
    if all(constant):
        return function(*(form[-1] for form in forms)) * unit[-1]
    if function in (operator.mul, operator.truediv) and constant[1]:
        return function(forms[0], forms[1][-1])
    if function is operator.mul and constant[0]:
        return forms[0][-1] * forms[1]
    raise ValueError(
        "It is not linear in the factors. Multiply out a ratio, as in 'a <= 2 * b', or list the "
        "allowed runs of a curved region in candidates."
    )
