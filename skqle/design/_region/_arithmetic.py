"""Arithmetic in formulas. It is interpreted here, so no other code can run."""

import ast
import operator
import re
from collections.abc import Callable, Collection, Sequence
from keyword import iskeyword
from typing import Any
from unicodedata import normalize

import numpy as np

FUNCTIONS: dict[str, Any] = {"I": np.positive} | {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "tanh")
}
OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: np.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
NAME = r"(?<![\w.])[^\W\d][\w\u0300-\u036f]*+"  # accents may be characters of their own

# An expression is a variable's position, a float, or a function followed by its arguments.
Expression = int | float | tuple[Any, ...]


def parse(text: str, known: Sequence[str]) -> ast.expr:
    """The syntax tree, with its names spelt as the `known` ones."""
    source, aliases = aliased(text)
    try:
        tree = ast.parse(re.sub("`(.*?)`", r"\1", source).strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(f"Cannot read {text!r} in the formula.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = known_name(aliases.get(node.id, node.id).strip("`"), known)
    return tree


def aliased(text: str) -> tuple[str, dict[str, str]]:
    """The text with an alias for each name that Python would refuse or change, and those names.

    Python keeps words such as lambda for itself, and turns the micro sign into the Greek mu.
    """
    aliases: dict[str, str] = {}

    def replace(found: re.Match[str]) -> str:
        name = found[0].strip("`")
        if name.isidentifier() and not iskeyword(name) and name == normalize("NFKC", name):
            return found[0]
        same = (alias for alias, written in aliases.items() if written.strip("`") == name)
        aliases.setdefault(alias := next(same, f"_q{len(aliases)}_"), found[0])
        return alias

    return re.sub(rf"`[^`]*`|{NAME}", replace, text), aliases


def known_name(name: str, known: Collection[str]) -> str:
    """The name itself, unless only one that Python takes for the same is known."""
    alike = (other for other in known if normalize("NFKC", other) == normalize("NFKC", name))
    return name if name in known else next(alike, name)


def translate(node: ast.expr, position: Callable[[str], int]) -> Expression:
    """`position` gives a name's place among the values that `evaluate` is to get."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return position(name)
        case ast.BinOp(op=ast.BitXor()):
            raise ValueError(f"Write a power with **, not with ^ as in {ast.unparse(node)!r}.")
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return OPERATORS[type(op)], translate(left, position), translate(right, position)
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return OPERATORS[type(op)], translate(operand, position)
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [argument], []) if (
            name in FUNCTIONS
        ):
            return FUNCTIONS[name], translate(argument, position)
    raise ValueError(
        f"{ast.unparse(node)!r} is not allowed in a formula, which may hold only factors, numbers, "
        f"+ - * / ** and {', '.join(FUNCTIONS)}. For anything else, pass a callable."
    )


def evaluate(expression: Expression, values: list[Any]) -> Any:
    if isinstance(expression, tuple):
        return expression[0](*(evaluate(argument, values) for argument in expression[1:]))
    return values[expression] if isinstance(expression, int) else np.float64(expression)


# For each function, its derivative in each argument, from its result y and its arguments.
PARTIALS: dict[Any, tuple[Callable[..., Any], ...]] = {
    operator.add: (lambda y, a, b: 1.0, lambda y, a, b: 1.0),
    operator.sub: (lambda y, a, b: 1.0, lambda y, a, b: -1.0),
    operator.mul: (lambda y, a, b: b, lambda y, a, b: a),
    operator.truediv: (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    np.power: (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: _times(y, np.log(a))),
    operator.neg: (lambda y, a: -1.0,),
    operator.pos: (lambda y, a: 1.0,),
    np.positive: (lambda y, a: 1.0,),
    np.log: (lambda y, a: 1 / a,),
    np.log2: (lambda y, a: 1 / (a * np.log(2)),),
    np.log10: (lambda y, a: 1 / (a * np.log(10)),),
    np.exp: (lambda y, a: y,),
    np.sqrt: (lambda y, a: 0.5 / y,),
    np.abs: (lambda y, a: np.sign(a),),
    np.sin: (lambda y, a: np.cos(a),),
    np.cos: (lambda y, a: -np.sin(a),),
    np.tanh: (lambda y, a: np.cosh(a) ** -2,),
}


def differentiate(expression: Expression, values: list[Any], n: int) -> tuple[Any, list[Any]]:
    """The value, and its exact derivatives in the first n of the `values`, by the chain rule."""
    slopes: list[Any] = [0.0] * n

    def forward(node: Expression) -> tuple[Any, Callable[[Any], None] | None]:
        """The node's value; and what hands a derivative in it down, if any of the n is below."""
        if not isinstance(node, tuple):

            def collect(slope: Any) -> None:
                slopes[int(node)] = slopes[int(node)] + slope

            return evaluate(node, values), collect if isinstance(node, int) and node < n else None
        arguments, below = zip(*map(forward, node[1:]))
        result = node[0](*arguments)

        def backward(slope: Any) -> None:
            for partial, hand_down in zip(PARTIALS[node[0]], below):
                if hand_down:
                    hand_down(_times(slope, partial(result, *arguments)))

        return result, backward if any(below) else None

    value, backward = forward(expression)
    if backward:
        backward(1.0)
    return value, slopes


def _times(a: Any, b: Any) -> Any:
    """With 0 · ∞ = 0, the limit for x**h · log x at x = 0 and for a curve that has levelled off."""
    product = a * b
    return np.where((a == 0) | (b == 0), 0.0, product) if np.isnan(product).any() else product
