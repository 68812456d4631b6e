"""Whether a function can take a fit's arguments, and if not, how to wrap it."""

import inspect
import re
from collections.abc import Mapping, Sequence
from numbers import Number
from types import FunctionType
from typing import Any

from ..._base.exceptions import SimulationError
from ._inspect import instructions

Arguments = Mapping[str, inspect.Parameter]

RANDOM_WORDS = ("seed", "rng", "random")
STATE_NOISE = (
    "If the model has no noise of its own, let it return the expected data, and state their noise: "
    'QuasiLikelihoodEstimator(model, bounds, noise="normal"), or likewise the regressor.'
)


def signature_of(function: Any) -> inspect.Signature | None:
    """None for compiled code. A decorator may supply arguments, so it is not looked through."""
    try:
        return inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return None


def arguments_of(function: Any) -> Arguments:
    """Those that can be given by name."""
    found = signature.parameters if (signature := signature_of(function)) else {}
    return {k: p for k, p in found.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def misfit(function: Any, n_positional: int, keywords: Sequence[str] = ()) -> str | None:
    """Why such a call would fail, if it would."""
    try:
        if (signature := signature_of(function)) is not None:
            signature.bind(*range(n_positional), **dict.fromkeys(keywords))
    except TypeError as error:
        return str(error)
    return None


def takes_rng(function: Any, n_before: int) -> bool:
    """Whether a model that need not be random has an argument for rng after its first ones."""
    following = list(arguments_of(function))[n_before:][:1] if callable(function) else []
    is_required = bool(following) and misfit(function, n_before) is not None
    return any(_is_random(name) or (is_required and name == "_") for name in following)


def check_plain(function: Any, names: Sequence[str], has_X: bool, has_rng: bool = True) -> None:
    """Refuse a function that cannot take (theta, rng), or would take rng for something else."""
    if not callable(function):
        raise ValueError(f"The simulator must be a function; got {function!r}.")
    fault, arguments = misfit(function, 1 + has_X + has_rng), arguments_of(function)
    for last in list(arguments.values())[1 + has_X :][:has_rng]:
        is_setting = isinstance(last.default, Number) and _source(arguments, names)
        if not fault and not _is_random(last.name) and (last.name in names or is_setting):
            fault = f"it would get rng as {last.name!r}"
    if fault:
        raise refusal(function, "theta" + ", X" * has_X + ", rng" * has_rng, fault, names, has_X)


def refusal(
    function: Any, call: str, fault: str, names: Sequence[str], has_X: bool
) -> SimulationError:
    needs_rng = "rng" in call or "seed" in call
    is_exact = needs_rng and _source(arguments_of(function), names) is None
    return SimulationError(
        f"The simulator {name_of(function)}({', '.join(arguments_of(function))}) cannot be called "
        f"with ({call}): {fault}. {_remedy(function, names, has_X, needs_rng)}"
        + f" {STATE_NOISE}"
        * is_exact
    )


def seed_advice(function: Any, names: Sequence[str], error: BaseException) -> str:
    """For a function that has failed on a Generator where it may have wanted an integer."""
    arguments = arguments_of(function)
    source, is_about_seed = _source(arguments, names), re.search("[Ss]eed|Generator", str(error))
    is_refused = is_about_seed and isinstance(error, TypeError | ValueError)
    if source is None or not (is_refused or "seed" in source.lower()):
        return ""
    line = _line(function, all(name in arguments for name in names), source)
    return f" If {source!r} must be an integer, pass {line}."


def never_reads(function: Any, argument: str) -> bool:
    """Whether the code shows that a function makes no use of an argument."""
    function = getattr(function, "__func__", function)
    if not isinstance(function, FunctionType) or argument not in arguments_of(function):
        return False
    code = function.__code__
    if argument in code.co_cellvars or {"locals", "vars", "eval", "exec"} & set(code.co_names):
        return False
    used = (step.argval for step in instructions(code) if "LOAD_FAST" in step.opname)
    return not any(argument in (name if isinstance(name, tuple) else [name]) for name in used)


def name_of(function: Any) -> str:
    name = getattr(function, "__name__", "")
    return name if isinstance(name, str) and name.isidentifier() else "function"


def _remedy(function: Any, names: Sequence[str], has_X: bool, needs_rng: bool) -> str:
    arguments = arguments_of(function)
    source = _source(arguments, names)
    takes_any = misfit(function, 0, [*arguments, *names, "any other"]) is None
    keywords = takes_any or any(name in arguments for name in names)
    required = [k for k, p in arguments.items() if p.default is p.empty and k != source]
    others = [k for k in required if k not in names]
    keywords |= len(names) > 1 and len(others) - has_X == len(names)  # under other names
    steps = []
    if source is None and needs_rng and not takes_any:
        steps.append("give it an argument rng from which it draws its random numbers")
    if keywords and not takes_any and (lacking := [k for k in names if k not in arguments]):
        steps.append(f"match the names in bounds to its arguments (it lacks {', '.join(lacking)})")
    elif extra := others[has_X + (not keywords) :]:
        steps.append(f"set {', '.join(extra)} in bounds or with functools.partial")
    if has_X and len(others) < 1 + (not keywords) and not takes_any:
        steps.append("give it an argument X for the covariates")
    line = _line(function, keywords, None if source == "rng" else source)
    return (f"First {', and '.join(steps)}. Then pass " if steps else "Pass ") + f"{line}."


def _line(function: Any, keywords: bool, seed: str | None) -> str:
    options = ", keywords=True" * keywords + (f', seed="{seed}"' if seed else "")
    return f"skqle.Simulator({name_of(function)}{options})"


def _source(arguments: Arguments, names: Sequence[str]) -> str | None:
    """The argument that looks like the function's source of random numbers."""
    found = [k for k in arguments if k not in names and _is_random(k)]
    return min(found, key=lambda k: (k != "rng", k != "seed", "seed" not in k), default=None)


def _is_random(name: str) -> bool:
    return any(word in name.lower() for word in RANDOM_WORDS)
