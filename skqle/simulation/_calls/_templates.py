"""Input files for a program, with the parameters filled in as plain text."""

import os
import re
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

# Whatever bytes and line ends a file has come out as they went in.
AS_IS: dict[str, Any] = {"encoding": "utf-8", "errors": "surrogateescape", "newline": ""}


def read_templates(templates: Any) -> dict[str, str]:
    """The text of each file, by its name in the run's folder."""
    if not isinstance(templates, Mapping):
        raise ValueError(
            "templates must be a dict such as {'model.inp': Path('model.tpl')}; got "
            f"{templates!r}."
        )
    return {_checked_name(name): _text(name, source) for name, source in templates.items()}


def write_templates(files: Mapping[str, str], values: Mapping[str, str], folder: Path) -> None:
    """One pass, so that a value is never taken for a placeholder."""
    pattern = re.compile("|".join(re.escape(f"{{{name}}}") for name in values))
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with open(folder / name, "w", **AS_IS) as file:
            file.write(pattern.sub(lambda match: values[match[0][1:-1]], text))


def _checked_name(name: Any) -> str:
    path = PurePath(name) if isinstance(name, str | os.PathLike) else PurePath()
    if not path.parts or path.anchor or ".." in path.parts:
        raise ValueError(
            f"A template's name must lie within the run's folder, like 'in.txt'; got {name!r}."
        )
    return str(path)


def _text(name: Any, source: Any) -> str:
    if isinstance(source, str) and ("{" in source or not os.path.isfile(source)):
        return source
    try:
        with open(os.fspath(source), **AS_IS) as file:
            return str(file.read())
    except (OSError, TypeError) as error:
        raise ValueError(
            f"The template for {name!r} must be text, or the path of a file that can be read: "
            f"{error}"
        ) from error
