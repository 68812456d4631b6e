import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

from skqle import QuasiLikelihoodEstimator, models
from skqle.summaries import Image, PointPattern

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SQUARE = [(0, 1), (0, 1)]
POINTS = np.random.default_rng(0).random((90, 2))
GREY = np.random.default_rng(0).normal(size=(16, 16))
SEEDS = st.integers(0, 2**32)


def own(summary, data):
    return summary.fit(data).transform(data)


def test_distances_and_pair_counts_match_the_distance_matrix():
    found = own(PointPattern(SQUARE, 50), POINTS)
    ordered = np.sort(squareform(pdist(POINTS)), axis=1)
    logs = np.log(np.hypot(ordered, 0.05 * np.median(ordered[:, 1])))
    assert found["distance to neighbour 3"] == pytest.approx(logs[:, 3].mean())
    assert found["spread of distance to neighbour 1"] == pytest.approx(logs[:, 1].std())
    overlaps = (1 - pdist(POINTS[:, :1])) * (1 - pdist(POINTS[:, 1:]))
    for name, value in found.filter(like="pairs within").items():
        steps = 1 / (1 + (pdist(POINTS) / float(name.split()[-1])) ** 8)
        # The grid moves each point by up to half a cell.
        assert np.sinh(value) ** 2 == pytest.approx(2 * np.sum(steps / overlaps) / 90, rel=0.08)


@given(SEEDS, st.integers(2, 200), st.integers(-12, 9), st.sampled_from([0, -3, 1e6]))
def test_points_ignore_order_units_and_offsets(seed, n, power, offset):
    rng = np.random.default_rng(seed)
    observed, other = rng.random((n, 2)), rng.random((n + 5, 2))
    expected = PointPattern().fit(observed).transform(other)
    moved = [rng.permutation(points + offset) * 10.0**power for points in (observed, other)]
    assert_allclose(PointPattern().fit(moved[0]).transform(moved[1]), expected, atol=1e-5)


@given(
    arrays(float, st.tuples(st.integers(0, 12), st.just(2)), elements=st.floats(0, 1)),
    arrays(float, st.tuples(st.integers(0, 30), st.just(2))),
)
def test_any_pattern_gives_finite_statistics(observed, wild):
    summary = PointPattern(SQUARE, 50).fit(observed)
    assert np.isfinite([summary.transform(wild), summary.transform(observed)]).all()


@pytest.mark.parametrize("spread", [0, 1e-12, 1])
def test_a_hundred_thousand_points_take_no_quadratic_time(spread):
    points = 0.5 + spread * (np.random.default_rng(0).random((100_000, 2)) - 0.5)
    summary, start = PointPattern(SQUARE).fit(points[:30_000]), time.process_time()
    assert np.isfinite(summary.transform(points)).all()
    assert time.process_time() - start < 3


def test_an_inferred_window_does_not_shift_the_statistics():
    """A pattern ranks uniformly among others, although the summary was fitted to it."""
    rng, n_sets, n_others = np.random.default_rng(0), 120, 6
    ranks = []
    for _ in range(n_sets):
        observed, *others = rng.random((1 + n_others, 60, 2))
        summary = PointPattern(max_statistics=50).fit(observed)
        below = sum(summary.transform(x) < summary.transform(observed) for x in others)
        ranks.append([*below.filter(like="neighbour 1"), *below.iloc[-8:-3]])
    error = np.sqrt(n_others * (n_others + 2) / 12 / n_sets)
    assert_allclose(np.mean(ranks, axis=0), n_others / 2, atol=4 * error)


def test_statistics_keep_changing_far_from_the_data():
    rng, points, image = np.random.default_rng(0), PointPattern().fit(POINTS), Image().fit(GREY)
    factors = 10.0 ** np.arange(5)
    for values in (
        [points.transform(rng.random((int(f) - 1, 2)))["number of points"] for f in factors],
        [points.transform(POINTS * f)["distance to neighbour 1"] for f in factors],
        [points.transform(POINTS + f)["trend in x"] for f in factors],
        [image.transform(GREY * f)["contrast at 1 px"] for f in factors],
        [image.transform(GREY + f)["pixels: location"] for f in factors],
    ):
        assert np.diff(values).min() > 0.1


def test_frames_are_aligned_by_name_and_may_be_empty():
    frame = pd.DataFrame(POINTS, columns=["east", "north"])
    summary = PointPattern().fit(frame)
    assert_allclose(summary.transform(frame[["north", "east"]]), summary.transform(POINTS.tolist()))
    assert_allclose(summary.transform(frame[:0]), summary.transform([]))
    assert np.isfinite(own(PointPattern(SQUARE), frame[:0])).all()
    with pytest.raises(ValueError, match="north"):
        summary.transform(frame.rename(columns={"north": "up"}))


def test_binary_statistics_hold_the_area_boundary_and_euler_number():
    image = np.pad(models.boolean_image([15, 0.1], np.random.default_rng(0)), 1)
    found, usual = own(Image(50), image), models.boolean_statistics(image)
    assert 1 / (1 + np.exp(-found["area"])) == pytest.approx(usual["area"], rel=1e-3)
    contrast, corners = np.exp(found[["contrast at 1 px", "corners at 1 px"]])
    edges = usual["boundary"] * 0.05 * 4 / np.pi
    assert contrast == pytest.approx(16 * edges, rel=2e-3)
    # The level is measured from its mean.
    mean = (2 * image.sum() / 101**2) - 1
    euler = (found["spots minus holes at 1 px"] - mean) * corners / (8 * 0.05**2)
    assert euler == pytest.approx(usual["euler"], abs=0.02)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_white_noise_has_the_contrast_of_theory(missing):
    """With variance 1, e has the mean 16, divided by the pixels in a block."""
    rng = np.random.default_rng(0)
    images = np.where(rng.random((40, 32, 32)) < missing, np.nan, rng.choice(2, (40, 32, 32)))
    summary = Image(50).fit(images[0])
    table = np.exp(pd.DataFrame(map(summary.transform, images)))
    for width in (1, 2, 4)[: 1 if missing else 3]:
        values = table[f"contrast at {width} px"]
        assert values.mean() == pytest.approx(16 / width**2, abs=4 * values.sem())


def test_grain_tells_the_direction_of_stripes():
    stripes = GREY + 3 * GREY[:, :1]
    summary = Image(50).fit(stripes)
    along, across = (summary.transform(x)["horizontal grain at 1 px"] for x in (stripes, stripes.T))
    assert along > 0.3
    assert across == pytest.approx(-along)


@given(SEEDS, st.integers(-12, 9), st.booleans())
def test_images_ignore_units_and_how_gaps_are_marked(seed, power, binary):
    rng = np.random.default_rng(seed)
    image, gaps = rng.normal(size=(12, 20)), rng.random((12, 20)) < 0.2
    image = np.sign(image) if binary else image
    expected = own(Image(), np.where(gaps, np.nan, image))
    found = own(Image(), np.ma.array(image * 10.0**power, mask=gaps))
    assert_allclose(found, expected, atol=1e-7)


@given(st.sampled_from([GREY, GREY > 0, 0 * GREY, GREY.round()]), arrays(float, GREY.shape))
def test_any_image_gives_finite_statistics(observed, wild):
    summary = Image(50).fit(observed)
    for image in (wild, *(np.full(GREY.shape, level) for level in (0, np.inf, np.nan))):
        assert np.isfinite(summary.transform(image)).all()


def test_an_image_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"\(8, 16\).*same rows and columns"):
        Image().fit(GREY).transform(GREY[:8])


@pytest.mark.parametrize(
    ("statistics", "observed", "message"),
    [
        ("points", POINTS.T, "Transpose"),
        ("points", GREY, "two coordinates"),
        ("points", POINTS[:, 0], "two coordinates"),
        ("points", POINTS[:1], "window="),
        ("points", [[0, 1], [np.nan, 2]], "row 1"),
        (PointPattern([(0, 1), (-1, 0)]), POINTS, "outside the window"),
        (PointPattern([(0, 0), (1, 1)]), POINTS, "x0 < x1"),
        ("image", POINTS, "'points' for coordinates"),
        ("image", np.ones((8, 8, 3)), "one channel"),
        ("image", GREY * np.inf, "row 0, column 0"),
        ("image", GREY * np.nan, "only missing"),
        ("image", [[1, 2], [3]], "full grid"),
    ],
)
def test_wrong_data_are_refused_before_any_simulation(statistics, observed, message):
    estimator = QuasiLikelihoodEstimator(
        lambda *_: pytest.fail("ran"), [(0, 1)], statistics=statistics
    )
    with pytest.raises(ValueError, match=message):
        estimator.fit(observed)


def test_a_poisson_intensity_is_estimated_as_by_maximum_likelihood():
    def simulator(theta, rng):
        return rng.random((rng.poisson(theta[0]), 2))

    estimator = QuasiLikelihoodEstimator(
        simulator, [(1, 500)], statistics="points", max_simulations=500, random_state=0
    )
    results = estimator.fit(POINTS).results_
    error = results.simulation_bse.iloc[0]
    assert results.params.iloc[0] == pytest.approx(90, abs=4 * error)
    # The slope comes from runs about a standard error away, so it is as uncertain as the root.
    assert results.bse.iloc[0] == pytest.approx(np.sqrt(90), abs=3 * error)


def test_a_large_image_is_worked_on_in_blocks(monkeypatch):
    image = np.random.default_rng(0).normal(size=(600, 600)).cumsum(axis=0)
    summary = Image().fit(image)
    tracemalloc.start()
    found = summary.transform(image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * image.nbytes
    for module in "_image", "_margin":
        monkeypatch.setattr(f"skqle.summaries.{module}.BLOCK", image.size)
    np.testing.assert_allclose(found, summary.transform(image), atol=1e-10)
