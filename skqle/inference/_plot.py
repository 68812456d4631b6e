"""What all plots share."""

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


def plain(name: object) -> str:
    """A label that Matplotlib prints as it stands, not as mathematics."""
    return str(name).replace("$", r"\$")
