"""What all plots share."""

from collections.abc import Iterable
from typing import Any


def get_axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def follow_scales(ax: Any, log: Iterable[bool]) -> None:
    """Make x, and then y, logarithmic for a parameter that was searched on that scale."""
    for set_scale, is_log in zip((ax.set_xscale, ax.set_yscale), log):
        if is_log:
            set_scale("log")


def plain(name: object) -> str:
    """A label that Matplotlib prints as it stands, not as mathematics."""
    return str(name).replace("$", r"\$")
