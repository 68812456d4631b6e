"""Formulas of linear models. formulaic sorts out their terms, but evaluates nothing of them."""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, combinations, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, model_matrix
from scipy.linalg import qr

from ..._base.checks import check_size, quoted
from ..._base.typing import Array
from .._region import Expression, Factor, Region, aliased, evaluate, known_name, parse, translate

MAX_TERMS = 200
MOST_PRODUCTS = 20_000  # formulaic expands so many in half a second, to far too many terms


@dataclass(frozen=True)
class Part:
    """One multiplicand of a term: an expression, or a factor that is taken level by level."""

    label: str
    expression: Expression
    by_level: bool = False


@dataclass(frozen=True)
class FormulaTerms:
    """The columns of a model matrix, each a product of some of the `expressions`."""

    region: Region
    names: list[str]
    expressions: list[tuple[Expression, int | None]]  # with the level that it indicates, if any
    columns: list[tuple[int, ...]]
    reordered: list[str]  # terms whose columns formulaic would list in another order

    def __call__(self, points: Array) -> Array:
        pairs = list(zip(self.region.factors, points.T))
        values = [None if factor.categorical else factor.values(x) for factor, x in pairs]
        pieces = [
            evaluate(expression, values) if level is None else _indicator(pairs, expression, level)
            for expression, level in self.expressions
        ]
        matrix = np.ones((len(self.columns), len(points)), dtype=points.dtype)
        for row, column in zip(matrix, self.columns):
            for piece in column:
                row *= pieces[piece]
        return matrix.T


def _indicator(pairs: list[tuple[Factor, Array]], position: Any, level: int) -> Array:
    factor, coded = pairs[position]
    index = factor.level_index(coded)
    if np.abs(factor.coded_levels[index] - coded).max() > 1e-6:
        raise ValueError(
            f"C({factor.name}) takes only the levels {quoted(np.asarray(factor.levels))}."
        )
    return index == level


def read_formula(formula: str, region: Region) -> FormulaTerms:
    shortcut = formula in ("linear", "interactions", "quadratic")
    terms = _shortcut(formula, region) if shortcut else _parse(formula, region)
    check_terms(len(terms))  # each has at least one column
    codings = _codings(terms)
    if shortcut and region.constraints.equal.any():
        codings = _scheffe(formula, codings, region)
    factorials = [[_columns(p, region, cut) for p, cut in coding] for coding in codings]
    check_terms(sum(prod(map(len, choices)) for choices in factorials))
    names: list[str] = []
    columns: list[tuple[int, ...]] = []
    expressions: dict[Any, int] = {}
    for choices in factorials:
        for chosen in product(*choices):
            names.append(":".join(label for label, _ in chosen) or "Intercept")
            keys = [key for _, key in chosen]
            columns.append(tuple(expressions.setdefault(key, len(expressions)) for key in keys))
    if not names:
        raise ValueError(f"The formula {formula!r} has no terms.")
    reordered = [
        ":".join(options[0][0].rsplit("[", 1)[0] for options in choices)
        for choices in factorials
        if sum(len(options) > 1 for options in choices) > 1
    ]
    return FormulaTerms(region, names, list(expressions), columns, reordered)


def _codings(terms: list[tuple[Part, ...]]) -> list[list[tuple[Part, bool]]]:
    """Each term as products of its parts, with a flag on those that drop their first level.

    formulaic decides which do, on a stand-in formula whose names are harmless.
    """
    parts = {f"p{i}": part for i, part in enumerate(dict.fromkeys(chain(*terms)))}
    if not any(part.by_level for part in parts.values()):
        return [[(part, False) for part in term] for term in terms]
    aliases = {part: alias for alias, part in parts.items()}
    written = [":".join(aliases[part] for part in term) or "1" for term in terms]
    table = {a: pd.Categorical(["a", "b"]) if p.by_level else [0.0, 1.0] for a, p in parts.items()}
    spec: Any = model_matrix(
        " + ".join(["0", *written]), pd.DataFrame(table), context={}
    ).model_spec
    found = {str(entry.term): entry.scoped_terms for entry in spec.structure}
    return [
        [(parts[f.factor.expr], f.reduced) for f in scoped.factors]
        for text in written
        for scoped in found[text]
    ]


def check_terms(n_terms: int) -> None:
    remedy = "Drop terms, or screen the factors first."
    check_size("terms", n_terms, MAX_TERMS, 1e5 * n_terms**2, remedy)


def _columns(part: Part, region: Region, reduced: bool) -> list[tuple[str, Any]]:
    if not part.by_level:
        return [(part.label, (part.expression, None))]
    levels: Any = region.factors[int(part.expression)].levels  # type: ignore[arg-type]
    return [
        (f"{part.label}[{'T.' * reduced}{level}]", (part.expression, i))
        for i, level in enumerate(levels)
        if i or not reduced
    ]


def _shortcut(name: str, region: Region) -> list[tuple[Part, ...]]:
    varying = [(j, f) for j, f in enumerate(region.factors) if f.low < f.high]
    mains = [Part(factor.name, j, factor.categorical) for j, factor in varying]
    terms: list[tuple[Part, ...]] = [(), *((part,) for part in mains)]
    if name != "linear":
        terms += combinations(mains, 2)
    if name == "quadratic":
        numeric = [(j, f) for j, f in varying if not f.categorical]
        terms += [(Part(f"I({f.name} ** 2)", (np.power, j, 2.0)),) for j, f in numeric]
    return terms


def _scheffe(
    name: str, codings: list[list[tuple[Part, bool]]], region: Region
) -> list[list[tuple[Part, bool]]]:
    """A polynomial without the terms that a mixture's fixed total makes redundant (Scheffé 1958).

    They are the intercept, the components' squares, and other factors that multiply each component.
    """
    equations = region.constraints.normals[region.constraints.equal]
    varying = [j for j, factor in enumerate(region.factors) if factor.low < factor.high]
    components = [j for j in varying if equations[:, j].any()]
    if not components:
        return codings
    # The sum is taken on a run, since fixed factors may be among its terms.
    run, factors = region.cover(4)[0], region.factors
    sums = [equations[0, j] * (run[j] + factors[j].middle / factors[j].half) for j in components]
    rank = np.linalg.matrix_rank(equations[:, components])
    if rank > 1 or abs(sum(sums)) < 1e-9:
        spare = qr(equations[:, components], mode="r", pivoting=True)[1][:rank]
        rest = [f for j, f in enumerate(factors) if j not in np.array(components)[spare]]
        terms = _shortcut(name, replace(region, factors=[_quoted_name(f) for f in rest]))
        formula = " + ".join(":".join(part.label for part in term) or "1" for term in terms)
        raise ValueError(
            f"The equations in constraints make some terms of {name!r} redundant. Use the formula "
            f"{formula!r}, which leaves out the factors that follow from the others."
        )
    redundant: list[Any] = [[], *([(np.power, j, 2.0)] for j in components)]
    if name != "linear":
        redundant += [[j] for j in varying if j not in components]
    return [coding for coding in codings if [p.expression for p, _ in coding] not in redundant]


def _quoted_name(factor: Factor) -> Factor:
    return factor if factor.name.isidentifier() else replace(factor, name=f"`{factor.name}`")


def _parse(formula: str, region: Region) -> list[tuple[Part, ...]]:
    right_side = re.sub(r"^(?:`[^`]*`|[^`~])*~", "", formula)
    every_factor = " + ".join(f"`{f.name}`" for f in region.factors if f.low < f.high)
    dot = r"(`[^`]*`)|(?<![\w.)])\.(?![\w.])"
    right_side = re.sub(dot, lambda found: found[1] or f"({every_factor})", right_side)
    right_side, aliases = aliased(right_side)
    _check_operators(bare := _skeleton(right_side))

    def written(text: str) -> str:
        return re.sub(r"\w+", lambda found: aliases.get(found[0], found[0]), text)

    try:
        # Terms keep their written order, unless * or ** generates some.
        parsed: Any = Formula(
            right_side, _ordering="degree" if re.search(r"[*^]", bare) else "none"
        )
        listed = [[(written(f.expr), f.eval_method.value) for f in term.factors] for term in parsed]
    except Exception as error:
        raise ValueError(f"Cannot read the formula {formula!r}: {written(str(error))}") from None
    terms = [
        tuple(_read_part(*f, region) for f in term if f != ("1", "literal")) for term in listed
    ]
    return sorted(terms, key=bool)  # the intercept first


def _skeleton(formula: str) -> str:
    """The formula's own operators, between plain names for its factors and calls."""
    seen: dict[str, str] = {}

    def rename(found: re.Match[str]) -> str:
        text = found[0].strip("`")
        return text if text.isidentifier() else seen.setdefault(text, f"_{len(seen)}")

    bare = re.sub(r"`[^`]*`|\{[^}]*\}", rename, formula)
    while (shorter := re.sub(r"[\w.]+\((?:[^()]|(?<![\w.])\([^()]*\))*\)", rename, bare)) != bare:
        bare = shorter
    return bare


def _check_operators(bare: str) -> None:
    chains = [re.split(r"\s*[*:]\s*", c) for c in re.findall(r"\w+(?:\s*[*:]\s*\w+)+", bare)]
    if re.search(r"(\w|\(\s*\w+\s*\))\s*(\*\*|\^)", bare) or any(
        len(set(c)) < len(c) for c in chains
    ):
        raise ValueError("In a formula x**2 and x*x mean x alone. For a square, write I(x**2).")
    if any(int(power) > 4 for power in re.findall(r"(?:\*\*|\^)\s*(\d+)", bare)):
        raise ValueError("The formula expands to too many terms; use powers up to 4, or list them.")
    with suppress(SyntaxError, RecursionError):  # formulaic will name the fault
        tree = ast.parse(bare.replace("^", "**").replace(":", "@").strip(), mode="eval")
        if _n_products(tree.body) > MOST_PRODUCTS:
            raise ValueError(
                f"The formula expands to too many terms: the limit is {MAX_TERMS}. Lower its "
                "powers, or screen the factors first."
            )


def _n_products(node: ast.expr) -> int:
    """How many terms an expansion goes through, repeats included."""
    match node:
        case ast.BinOp(left, ast.Pow(), ast.Constant(value=int() as power)):
            return _n_products(left) ** power
        case ast.BinOp(left, op, right):
            a, b = _n_products(left), _n_products(right)
            return {ast.Mult: a * b + a + b, ast.MatMult: a * b}.get(type(op), a + b)
    return 1


def _read_part(text: str, method: str, region: Region) -> Part:
    if method == "lookup":
        name = known_name(text.strip("`"), region.names)
        position = _position(name, region)
        return Part(name, position, region.factors[position].categorical)
    match node := parse(text, region.names):
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name)], keywords=[]):
            position = _position(name, region)
            if region.factors[position].levels is None:
                raise ValueError(f"{text} needs a factor with a list of levels, not a range.")
            return Part(text, position, by_level=True)
    return Part(text, translate(node, lambda name: _number(name, region)))


def _number(name: str, region: Region) -> int:
    position = _position(name, region)
    if region.factors[position].categorical:
        raise ValueError(f"The factor {name!r} is categorical, so it has no arithmetic.")
    return position


def _position(name: str, region: Region) -> int:
    if name not in region.names:
        raise ValueError(f"The formula names {name!r}, but the factors are {quoted(region.names)}.")
    return region.names.index(name)
