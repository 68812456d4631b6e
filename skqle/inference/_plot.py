"""What all plots share."""

from collections.abc import Iterable
from functools import partial
from typing import Any

KEY_ROOM = 0.15  # of the height of the axes


def get_axes(ax: Any) -> Any:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def add_key(ax: Any) -> None:
    """A legend in one row, in room that is made for it above the data."""
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(ax.get_ylim())
    ax.set_ylim(top=scale.inverted().transform([top + KEY_ROOM * (top - bottom)])[0])
    ax.legend(loc="upper center", ncols=4, fontsize="small", columnspacing=1, framealpha=1)


def follow_scales(ax: Any, log: Iterable[bool]) -> None:
    """Make x, and then y, logarithmic for a parameter that was searched on that scale."""
    for name, axis, is_log in zip("xy", (ax.xaxis, ax.yaxis), log):
        if is_log:
            ax.set(**{f"{name}scale": "log"})
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(partial(_minor_label, axis))


def _minor_label(axis: Any, value: float, position: int) -> str:
    """Matplotlib's own, such as 6 × 10⁻¹, run into each other over a range of about a decade."""
    low, high = sorted(axis.get_view_interval())
    shown = high < 4 * low or (high < 300 * low and f"{value:e}"[0] in "25")
    return f"{value:g}" if shown else ""


def plain(name: object) -> str:
    """A label that Matplotlib prints as it stands, not as mathematics."""
    return str(name).replace("$", r"\$")
