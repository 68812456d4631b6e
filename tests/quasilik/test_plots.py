"""What the plots of a fit show, and what they leave out."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from skqle._numerics import ParameterSpace
from skqle.quasilik._inference import plot_deviance, plot_residuals

SQUARE = {"a": (0, 1), "b": (0, 1)}


def drawn_slice(space, runs):
    """The values of the first parameter at which a slice through the centre has a curve."""
    ax, centre = Figure().subplots(), np.full((1, space.n_free), 0.5)
    plot_deviance(ax, space, lambda points: points[:, 0], runs, centre, centre[0], [0])
    x, y = ax.lines[0].get_data()
    return x[~np.ma.getmaskarray(y)]


def test_the_deviance_is_not_drawn_where_a_slice_leaves_the_runs():
    rng = np.random.default_rng(0)
    along = rng.random(2000)  # seen from the side, these runs cover the whole slice
    ridge = np.c_[along, along + rng.normal(0, 0.03, 2000)]
    drawn = drawn_slice(ParameterSpace.from_bounds(SQUARE), ridge)
    assert 0.03 < 0.5 - drawn.min() < 0.15 and 0.03 < drawn.max() - 0.5 < 0.15


def test_the_deviance_is_drawn_wherever_runs_fill_the_box():
    runs = np.random.default_rng(0).random((500, 2))
    assert len(drawn_slice(ParameterSpace.from_bounds(SQUARE), runs)) == 61


@pytest.mark.parametrize("integer", [[], ["n"]])
def test_replicated_runs_support_the_values_between(integer):
    space = ParameterSpace.from_bounds({"n": (1, 5)}, integer=integer)
    runs = space.to_unit(np.repeat(np.arange(1.0, 6), 50)[:, None])
    assert len(drawn_slice(space, runs)) == 61


@pytest.mark.parametrize(
    ("given", "order"),
    [
        (["x: mean", "x: at 2.9", "x: at 12.3", "x: at -1", "x: at 1e-05"], [0, 3, 4, 1, 2]),
        (["x2: at 3", "x1: at 2", "x2: at 1"], [2, 0, 1]),
        (["short", "median", "long"], [0, 1, 2]),
        (["2020-02-01", "2020-01-15", "2020-01-02"], [2, 1, 0]),
    ],
)
def test_residuals_are_in_natural_order(given, order):
    plot_residuals(ax := Figure().subplots(), pd.Series(np.arange(len(given)), given))
    assert [label.get_text() for label in ax.get_yticklabels()] == [given[i] for i in order]
    assert [bar.get_width() for bar in ax.containers[0]] == order
    ax.figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().fully_overlaps(ax.bbox.padded(-1))
