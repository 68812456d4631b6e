"""What a simulator is made of: its code, and the values and helpers that it can reach.

Workers use this too, so it imports only the standard library.
"""

import dis
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable, Iterator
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
STDLIB = sysconfig.get_path("stdlib")


def parts(*roots: Any) -> Iterator[Any]:
    """Each object within reach of the roots, once, the nearest first."""
    queue = deque(roots)
    seen: dict[int, Any] = {}
    while queue and len(seen) < MAX_PARTS:
        if not isinstance(part := queue.popleft(), SCALARS) and id(part) not in seen:
            seen[id(part)] = part  # kept alive, so that its id stays its own
            yield part
            with suppress(Exception):  # an object that resists inspection must not stop a fit
                queue.extend(_members(part, any(part is root for root in roots)))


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
    if package in sys.stdlib_module_names and (not file or file.startswith(STDLIB)):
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


def _members(part: Any, is_root: bool) -> Iterable[Any]:
    if isinstance(part, FunctionType) and (is_root or is_users(part)):
        return _function_members(part)
    if isinstance(part, MethodType):
        return part.__func__, part.__self__
    if isinstance(part, partial):
        return part.func, part.args, part.keywords
    if isinstance(part, property):
        return [part.fget]
    if isinstance(part, dict | list | tuple | deque):
        return islice(part.values() if isinstance(part, dict) else part, MAX_ITEMS)
    if isinstance(part, type):
        return _class_members(part, "__call__", "__init__")
    return () if isinstance(part, ModuleType) else _attributes(part, is_root)


def _function_members(function: FunctionType) -> Iterator[Any]:
    yield from (function.__defaults__, function.__kwdefaults__)
    attributes = _names(function.__code__, ("LOAD_ATTR", "LOAD_METHOD"))
    pending, modules = list(captured(function).values()), set()
    for value in pending:
        if not isinstance(value, ModuleType):
            yield value
        elif is_users(value) and value not in modules:
            modules.add(value)
            pending += [vars(value)[name] for name in attributes if name in vars(value)]


def _class_members(kind: type, *special: str) -> Iterator[Any]:
    for base in filter(is_users, kind.__mro__):
        yield from (v for k, v in vars(base).items() if k in special or not k.startswith("__"))


def _attributes(part: Any, is_root: bool) -> Iterator[Any]:
    kind = type(part)
    if is_users(kind) or is_root or kind.__module__.partition(".")[0] in OPEN_LIBRARIES:
        yield from _class_members(kind, "__call__")  # its __init__ ran before the fit
        yield from getattr(part, "__dict__", {}).values()
        yield from (getattr(part, name, None) for name in getattr(kind, "__slots__", ()))
    yield getattr(part, "__wrapped__", None)  # decorated, as by functools.cache or numba
    yield getattr(part, "__self__", None)  # a compiled method, such as a generator's `normal`


@lru_cache(maxsize=1024)
def _names(code: CodeType, opnames: tuple[str, ...]) -> list[str]:
    """The names in such instructions, those of inner functions included."""
    names = {i.argval for i in instructions(code) if i.opname in opnames}
    inner = (_names(const, opnames) for const in code.co_consts if isinstance(const, CodeType))
    return sorted(names.union(*inner))
