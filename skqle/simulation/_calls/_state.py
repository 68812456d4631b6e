"""The state of the user's modules, which a worker that imports them anew would lack.

Pickle sends a module's functions and classes by name. So their variables and code travel beside
them. Whatever this misses shows when a worker's run is repeated. Workers use this: NumPy only.
"""

import importlib
import io
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import reduce
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from ._inspect import imported, is_users, parts
from ._sources import GENERATORS

MAX_BYTES = 2**26  # of one variable; a larger one is left to the worker's own import
OF_FUNCTIONS = ("__code__", "__defaults__", "__kwdefaults__")

State = dict[str, dict[tuple[str, ...], bytes]]  # by module, then by path of attributes

_adopted: State = {}


def module_state(functions: Mapping[str, Any]) -> State:
    """The pickled variables of the user's modules that the functions can reach."""
    state: State = {}
    pending = list(parts(*functions.values()))
    while pending:
        for name in _homes(pending.pop()):
            module = sys.modules.get(name)
            if name in state or module is None or not _is_source(module):
                continue
            state[name] = {}
            for path, value in _variables(module, name, ()):
                pending.append(value)
                if not _belongs_to_process(value) and (data := _pickled(value)):
                    state[name][path] = data
    return state


def adopt_state(state: State) -> None:
    """Set the variables that differ here. Equal ones keep their identity."""
    if state != _adopted:  # a kept worker has an earlier fit's code, and caches of its results
        for name in state:
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        _adopted.clear()
        _adopted.update(state)
    modules = {}
    for name in state:
        with suppress(Exception):  # the simulator may not need this module
            modules[name] = importlib.import_module(name)
    for name, module in modules.items():
        for (*path, last), data in state[name].items():
            with suppress(Exception):
                owner = reduce(getattr, path, module)
                if not hasattr(owner, last) or _pickled(_own(owner, last)) != data:
                    setattr(owner, last, pickle.loads(data))


def _own(owner: Any, name: str) -> Any:
    return vars(owner)[name] if name in vars(owner) else getattr(owner, name)


def _variables(owner: Any, home: str, path: tuple[str, ...]) -> Iterator[tuple[Any, Any]]:
    """Those of a module, and of the classes and functions that it defines."""
    for name, value in list(vars(owner).items()):
        if name.startswith(("__", "_abc")) and not isinstance(value, FunctionType):
            continue
        here = (*path, name)
        yield here, value
        is_definition = isinstance(value, type | FunctionType)
        if is_definition and (value.__module__, value.__qualname__) == (home, ".".join(here)):
            if isinstance(value, FunctionType):
                yield from (((*here, key), getattr(value, key)) for key in OF_FUNCTIONS)
            yield from _variables(value, home, here)


def _homes(value: Any) -> list[str]:
    """The names of the modules that a value may depend on."""
    if isinstance(value, ModuleType):
        return [value.__name__]
    definitions: tuple[Any, ...]
    if isinstance(value, FunctionType):
        definitions, others = (value,), imported(value)
    else:
        definitions, others = (value if isinstance(value, type) else type(value)).__mro__, []
    # A <lambda> or one among <locals> is pickled whole. Importing its module might start a fit.
    return [d.__module__ for d in definitions if "<" not in d.__qualname__] + others


def _is_source(module: ModuleType) -> bool:
    """Not the script, nor a module registered with cloudpickle: their functions travel whole."""
    whole = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    file = vars(module).get("__file__") or ""
    return module.__name__ not in whole and file.endswith(".py") and is_users(module)


def _belongs_to_process(value: Any) -> bool:
    """Workers must not share a generator, nor a scratch file that each import names anew."""
    if isinstance(value, str | os.PathLike):
        scratch = re.escape(os.path.join(tempfile.gettempdir(), "")) + r"[^/\\]*\w{8}\b"
        return bool(re.search(rf"^{scratch}|(?<!\d){os.getpid()}(?!\d)", str(value)))
    return isinstance(value, (*GENERATORS, tempfile.TemporaryDirectory, io.IOBase))


class Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A module of a class of its own, as msprime is, also travels by name."""
        is_special = type(value) is not ModuleType and issubclass(type(value), ModuleType)
        if is_special and sys.modules.get(name := value.__name__) is value:
            return importlib.import_module, (name,)
        return super().reducer_override(value)


class _Limited(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > MAX_BYTES:
            raise OverflowError
        return super().write(data)


def _pickled(value: Any) -> bytes | None:
    with suppress(Exception):  # such as a lock or a loaded library, which each import makes anew
        Pickler(file := _Limited()).dump(value)
        return file.getvalue()
    return None
