"""Progress through the steps of a long call."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from .._base.progress import progress_bar

Step = TypeVar("Step")


def counted(steps: Iterable[Step], description: str, show: bool) -> Iterator[Step]:
    """The steps, with a bar if they take long."""
    steps = list(steps)
    with progress_bar(len(steps), description, show and len(steps) > 1) as bar:
        for step in steps:
            yield step
            bar.update()
