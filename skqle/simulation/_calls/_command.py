"""A simulator that is an outside program."""

import hashlib
import os
import re
import shlex
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.exceptions import SimulationError
from ..._base.typing import Array
from ._caller import (
    Caller,
    Wrapper,
    by_name,
    check_timeout,
    check_unreserved,
    integer_seed,
    named,
)
from ._printed import read_printed
from ._program import run_program
from ._templates import read_templates, write_templates

MAX_OUTPUT = 2**24  # bytes; about a million numbers
MAX_HASHED = 2**26  # bytes of a file in which a store looks for changes
BRACES = re.compile(r"\{\{|\}\}|\{([^{}]*)\}|[{}]")
SCRIPTS = (".py", ".r", ".jl", ".sh", ".m", ".js", ".jar", ".pl", ".rb", ".lua", ".slim")
LITERAL = "For a literal brace, write it twice: {{ or }}."


class ProgramFailed(SimulationError):
    """The program gave no result. The message shows the command."""


class Command(Wrapper):
    """A program as a simulator. It runs without a shell, in a fresh folder each time.

    The folder is removed when the output has been read, and kept if the program or `read` fails.

    Parameters
    ----------
    args : list of str or Path
        The program and its arguments. ``{name}`` stands for a parameter at full precision,
        ``{seed}`` for a positive integer below ``2**31``, and ``{here}`` for the folder in which
        the command was made. In a `QuasiLikelihoodRegressor`, ``{X}`` is a CSV file of the
        covariates. ``{{`` and ``}}`` are literal braces. The program, a script such as
        ``model.R``, an existing ``./file`` and any `Path` are taken relative to ``{here}``.
    read : callable, optional
        ``read(stdout, folder)`` makes the output from the printed text and the run's folder. By
        default the text is read as numbers, JSON or CSV.
    timeout : float, optional
        Seconds after which the program and its children are ended, and the run fails.
    max_output : int
        A run fails if it writes more bytes than this, 16 MiB by default, to stdout or stderr.
    templates : dict of file name: text or Path, optional
        Input files to write into the run's folder, with the same placeholders as in `args`. A
        `Path` is read once, now. Here, braces around anything else stay as they are.

    See Also
    --------
    Simulator : A function with keywords, an integer seed or vectorised calls.

    Notes
    -----
    Every parameter must appear in `args` or a template; one in `integer` is written as ``3``.
    ``{X}`` has a header, which is ``x0``, ``x1``, … for an array. On a cluster, paths must hold on
    every worker. A store warns if the command, or the first 64 MiB of its files, have changed.

    Without `read`, the output depends on what is printed:

    - Numbers separated by spaces, commas or lines give an array, with NaN for ``NA``.
    - JSON gives that value, with lists of numbers as arrays.
    - ``name = numbers``, as MATLAB and Octave show them, gives a dict, or an array for ``ans`` or
      one named array. Use ``format long g``, since a scale factor is refused.
    - A table with a header, of up to 10,000 columns, gives a data frame, or a dict if it has one
      row. Give `read` if that can vary. The default row labels of R and pandas are no data.
    - One column with text for row labels, as R writes a named vector, gives a Series.

    A column of ``0``, ``1``, ``3+`` is text, but numbers in a run without ``3+``. The automatic
    statistics allow for that; in your own, use ``.astype(str)``.

    The program has nothing to read on stdin, and fails with any exit code but 0. It ends with the
    run, as do its children, unless they leave the process group. This was tested on Linux only. On
    Windows a program outlives a Python process that is killed.

    Examples
    --------
    >>> import sys
    >>> from skqle import Command
    >>> double = Command([sys.executable, "-c", "print(2 * {rate})"])
    >>> double({"rate": 1.5}, rng=0)
    array([3.])
    """

    def __init__(
        self,
        args: Sequence[Any],
        read: Callable[[str, Path], Any] | None = None,
        timeout: float | None = None,
        *,
        max_output: int = MAX_OUTPUT,
        templates: Mapping[str, str | os.PathLike[str]] | None = None,
    ) -> None:
        if not isinstance(args, list | tuple) or not args:
            example = args.split() if isinstance(args, str) else []
            raise ValueError(
                "args must list the program and each argument, since no shell splits them: "
                f"{example or ['./model', '--beta={beta}', '--seed={seed}']}; got {args!r}."
            )
        if read is not None and not callable(read):
            raise ValueError(f"read must be a function (stdout, folder) or None; got {read!r}.")
        if not isinstance(max_output, int | np.integer) or max_output < 1:
            raise ValueError(f"max_output must be a whole number of bytes; got {max_output!r}.")
        check_timeout(timeout)
        self.args, self.read, self.timeout, self.max_output = list(args), read, timeout, max_output
        self._here, self.templates = os.getcwd(), templates
        self._files = read_templates({} if templates is None else templates)
        self._templates = [_template(arg, i == 0) for i, arg in enumerate(args)]
        self._placeholders = {name for text in self._templates for name in _placeholders(text)}

    _files: Mapping[str, str] = {}  # also for a command that an earlier release pickled

    def __call__(self, theta: Any, *args: Any, rng: Any = None) -> Any:
        """Run once as ``command(theta, rng)`` or ``command(theta, X, rng)``; `theta` is a dict."""
        if rng is None and not args:
            raise TypeError("Call it as command(theta, rng) or command(theta, X, rng).")
        *X, rng = args if rng is None else (*args, rng)
        if (values := named(theta)) is None:
            raise ValueError("Give theta as a dict or Series of named values.")
        self._check_placeholders(list(values), bool(X))
        return self._run(values, *X, rng)

    def __repr__(self) -> str:
        options = {"read": getattr(self.read, "__name__", self.read), "timeout": self.timeout}
        options["max_output"] = None if self.max_output == MAX_OUTPUT else self.max_output
        options["templates"] = list(self._files) or None
        shown = "".join(f", {key}={value}" for key, value in options.items() if value is not None)
        return f"Command({self.args!r}{shown})"

    def _caller(
        self, names: Sequence[str], integer: Sequence[str], has_X: bool, needs_rng: bool = True
    ) -> Caller:
        self._check_placeholders(names, has_X)
        if unused := [f"{{{name}}}" for name in names if not self._uses(name)]:
            raise ValueError(
                f"The command lacks {', '.join(unused)}, so the program would never get that "
                "value. Add it to the arguments or a template, or take it out of bounds."
            )
        model = {
            "command": self._templates,
            "read": self.read,
            "files": {**self._digests(), **self._files},
        }
        call = partial(self._call, names, integer)
        ignores_seed = not self._uses("seed")
        return Caller(call, model, is_seeded=True, ignores_seed=ignores_seed, is_program=True)

    def _uses(self, name: str) -> bool:
        return name in self._placeholders or any(f"{{{name}}}" in t for t in self._files.values())

    def _check_placeholders(self, names: Sequence[str], has_X: bool) -> None:
        reserved = ["seed", "here"] + ["X"] * has_X
        check_unreserved(names, reserved)
        for name in sorted(self._placeholders.difference(names, reserved)):
            known = ", ".join(f"{{{key}}}" for key in [*names, *reserved])
            raise ValueError(
                f"The command has the unknown placeholder {{{name}}}. It can use {known}, without "
                f"formats. {LITERAL}"
            )

    def _digests(self) -> dict[str, str]:
        """Of the program, scripts and inputs that the command names by their paths."""
        digests = {}
        for text in self._templates:
            with suppress(KeyError, OSError):  # it has other placeholders, or cannot be read
                path = _filled(text, {"here": self._here})
                if not os.path.isabs(path):
                    path = path.partition("=")[2]
                if os.path.isabs(path) and os.path.isfile(path):
                    with open(path, "rb") as file:
                        digest = hashlib.sha256(file.read(MAX_HASHED)).hexdigest()
                    digests[text.replace("{here}" + os.sep, "")] = digest
        return digests

    def _call(self, names: Sequence[str], integer: Sequence[str], theta: Array, *args: Any) -> Any:
        return self._run(by_name(theta, names, integer), *args)

    def _run(self, values: dict[str, Any], *args: Any) -> Any:
        *X, rng = args
        values = values | {"seed": integer_seed(rng), "here": self._here}
        folder = Path(tempfile.mkdtemp(prefix="skqle-")).absolute()
        is_kept = False
        try:
            if X:
                values["X"] = _write_table(X[0], folder / "X.csv")
            write_templates(self._files, {k: _spelt(v) for k, v in values.items()}, folder)
            return self._output([_filled(text, values) for text in self._templates], folder)
        except ProgramFailed:
            is_kept = True
            raise
        finally:
            if not is_kept:
                shutil.rmtree(folder, ignore_errors=True)

    def _output(self, args: list[str], folder: Path) -> Any:
        try:
            fault, stdout, stderr = run_program(args, folder, self.timeout, self.max_output)
        except OSError as error:
            fault = f"could not be started ({error.strerror}). Check its path and permissions"
            raise self._failure(fault, args, folder, "") from error
        if fault:
            raise self._failure(fault, args, folder, stderr)
        try:
            return read_printed(stdout) if self.read is None else self.read(stdout, folder)
        except Exception as error:
            fault = f"ended with exit code 0, but read raised {error!r}"
            if self.read is None:
                fault = (
                    f"ended with exit code 0, but its output {stdout[:200]!r} cannot be read: "
                    f"{error}. Print only numbers, JSON or CSV, or pass read="
                )
            raise self._failure(fault, args, folder, stderr) from error

    def _failure(self, fault: str, args: list[str], folder: Path, stderr: str) -> ProgramFailed:
        lines = [f"the program {fault}.", f"Command: {shlex.join(args)}", f"Folder kept: {folder}"]
        for path in (arg.rpartition("=")[2] for arg in args):
            if not os.path.isabs(path) and os.path.isfile(os.path.join(self._here, path)):
                lines.append(f"If {path} is meant to be your own file, write {{here}}/{path}.")
        return ProgramFailed("\n".join(lines + [f"End of stderr:\n{stderr}"] * bool(stderr)))


def _template(arg: Any, is_program: bool) -> str:
    """The argument as text, with a path made to hold in any folder."""
    if isinstance(arg, os.PathLike):
        text, is_path = os.fsdecode(arg).replace("{", "{{").replace("}", "}}"), True
    elif isinstance(arg, str | int | float | np.number):
        text = str(arg)
        is_input = text.startswith(("./", "../")) or text.lower().endswith(SCRIPTS)
        is_path = bool(os.path.dirname(text)) if is_program else is_input and os.path.exists(text)
        is_path |= is_program and os.path.isfile(text) and not shutil.which(text)
    else:
        raise ValueError(f"Each of args must be text, a path or a number; got {arg!r}.")
    return os.path.join("{here}", text) if is_path and not text.startswith("{here}") else text


def _placeholders(text: str) -> list[str]:
    matches = list(BRACES.finditer(text))
    if any(match[0] in ("{", "}") for match in matches):
        raise ValueError(f"The argument {text!r} has a brace that is no placeholder's. {LITERAL}")
    return [match[1] for match in matches if match[1] is not None]


def _filled(text: str, values: Mapping[str, Any]) -> str:
    """Not `str.format`, which would take a name such as ``a.b`` for an attribute."""
    return BRACES.sub(lambda m: m[0][0] if m[1] is None else _spelt(values[m[1]]), text)


def _spelt(value: Any) -> str:
    """Parsers such as argparse take -0.00005 for a number, but -5e-05 for an option."""
    is_negative = isinstance(value, float) and value < 0
    return np.format_float_positional(value, trim="0") if is_negative else str(value)


def _write_table(X: Any, path: Path) -> Path:
    import pandas as pd

    from ..._base.tables import to_pandas

    table = pd.DataFrame(to_pandas(X, "X"))
    if isinstance(table.columns, pd.RangeIndex):
        table = table.add_prefix("x")
    table.to_csv(path, index=False)
    return path
