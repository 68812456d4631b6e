"""What a simulator is made of: its code, and the values and helpers that it can reach.

Workers use this too, so it imports only the standard library.
"""

import dis
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

MAX_PARTS = 2000  # bounds the time spent on a simulator that holds a large structure
MAX_ITEMS = 100  # of one container, so that it cannot crowd out the other parts
SCALARS = (type(None), bool, int, float, complex, str, bytes, range)
# Other libraries' objects, such as loggers and connections, hold nothing of the model.
OPEN_LIBRARIES = ("types", "argparse", "scipy", "sklearn")


def parts(roots: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each object within reach of the roots, with its path from them, the nearest first."""
    queue, seen = deque(roots.items()), {}
    for _ in range(MAX_PARTS):
        if not queue:
            return
        path, part = queue.popleft()
        yield path, part
        if not isinstance(part, SCALARS) and id(part) not in seen:
            seen[id(part)] = part  # kept alive, so that its id stays its own
            with suppress(Exception):  # an object that resists inspection must not stop a fit
                queue.extend([(f"{path}.{k}", v) for k, v in _members(part, path in roots)])


def is_users(definition: Any) -> bool:
    """Whether a function, class or module is part of the model, not of an installed library."""
    if isinstance(definition, FunctionType):
        scope = definition.__globals__
    elif isinstance(definition, ModuleType):
        scope = vars(definition)
    else:
        scope = getattr(sys.modules.get(definition.__module__), "__dict__", {})
    name, file = scope.get("__name__") or "", scope.get("__file__") or ""
    package = name.partition(".")[0]
    if package == "skqle":
        return name.startswith("skqle.models")
    if package in sys.stdlib_module_names and (not file or file.startswith(_stdlib())):
        return False
    return name == "__main__" or not ("site-packages" in file or "dist-packages" in file)


@lru_cache(maxsize=1024)
def instructions(code: CodeType) -> list[dis.Instruction]:
    """Those that do something; the others depend on how the source is laid out."""
    return [i for i in dis.get_instructions(code) if i.opname not in ("NOP", "EXTENDED_ARG")]


def captured(function: FunctionType) -> dict[str, Any]:
    """The global and enclosed variables that a function reads."""
    names, scope = _names(function.__code__, ("LOAD_GLOBAL", "LOAD_NAME")), function.__globals__
    found = {name: scope[name] for name in names if name in scope}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    return found


def imported(function: FunctionType) -> list[str]:
    """The names of the modules that a function may import, or reads as variables."""
    if not is_users(function):
        return []
    code, package = function.__code__, function.__globals__.get("__package__")
    names = _names(code, ("IMPORT_NAME", "IMPORT_FROM"))
    names = names + [f"{outer}.{inner}" for outer in (package, *names) for inner in names]
    return names + [v.__name__ for v in captured(function).values() if isinstance(v, ModuleType)]


def _members(part: Any, is_root: bool) -> Iterator[tuple[Any, Any]]:
    if isinstance(part, FunctionType) and (is_root or is_users(part)):
        yield from _function_members(part)
    elif isinstance(part, MethodType):
        yield from (("function", part.__func__), ("self", part.__self__))
    elif isinstance(part, partial):
        yield from (("func", part.func), ("args", part.args), *part.keywords.items())
    elif isinstance(part, property):
        yield "get", part.fget
    elif isinstance(part, dict):
        yield from ((k, v) for k, v in islice(part.items(), MAX_ITEMS) if isinstance(k, SCALARS))
    elif isinstance(part, list | tuple | deque):
        yield from enumerate(islice(part, MAX_ITEMS))
    elif isinstance(part, type):
        for base in filter(is_users, part.__mro__):
            for name, value in vars(base).items():
                if not name.startswith(("__", "_abc")) or name in ("__call__", "__init__"):
                    yield name if base is part else f"{base.__name__}.{name}", value
    elif not isinstance(part, ModuleType):
        yield from _attributes(part, is_root)


def _function_members(function: FunctionType) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    yield from zip(code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1])
    yield from (function.__kwdefaults__ or {}).items()
    attributes = _names(code, ("LOAD_ATTR", "LOAD_METHOD"))
    pending, modules = list(captured(function).items()), set()
    for name, value in pending:
        if not isinstance(value, ModuleType):
            yield name, value
        elif is_users(value) and value not in modules:
            modules.add(value)
            pending += [(f"{name}.{a}", vars(value)[a]) for a in attributes if a in vars(value)]


def _attributes(part: Any, is_root: bool) -> Iterator[tuple[str, Any]]:
    kind, attributes = type(part), getattr(part, "__dict__", {})
    if is_users(kind) or is_root or kind.__module__.partition(".")[0] in OPEN_LIBRARIES:
        yield "class", kind
        yield from ((k, v) for k, v in attributes.items() if not k.startswith("__"))
        slots = getattr(kind, "__slots__", ())
        yield from ((k, getattr(part, k, None)) for k in slots if not k.startswith("__"))
    if hasattr(part, "__wrapped__"):  # decorated, as by functools.cache or numba
        yield "wrapped", part.__wrapped__
    elif hasattr(part, "__self__"):
        yield "self", part.__self__  # a compiled method, such as a generator's `normal`


@lru_cache(maxsize=1024)
def _names(code: CodeType, opnames: tuple[str, ...]) -> list[str]:
    """The names in such instructions, those of inner functions included."""
    names = {i.argval for i in instructions(code) if i.opname in opnames}
    inner = (_names(const, opnames) for const in code.co_consts if isinstance(const, CodeType))
    return sorted(names.union(*inner))


@lru_cache
def _stdlib() -> str:
    return sysconfig.get_path("stdlib")
