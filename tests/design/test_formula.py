"""Formulas, against formulaic's model matrices."""

import numpy as np
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skqle import RobustDesign, SkqleWarning
from skqle.design._model._formula import read_formula
from skqle.design._region._factors import Region

FACTORS = {"a": (0, 2), "b": (1, 5), "g": list("pqr"), "h": list("stu"), "k": list("vw")}
REGION = Region.read(FACTORS, None)
POINTS = REGION.sample(300, np.random.default_rng(0))
PARTS = ["a", "g", "h", "k", "log(b)"]
TERMS = st.lists(st.sampled_from(PARTS), min_size=1, max_size=3, unique=True).map(":".join)


@settings(max_examples=50)
@given(st.lists(TERMS, min_size=1, max_size=4), st.sampled_from(["", "0 + "]))
def test_columns_are_formulaics(terms, start):
    formula = start + " + ".join(terms)
    ours, expected = read_formula(formula, REGION), model_matrix(formula, REGION.decode(POINTS))
    assert sorted(ours.names) == sorted(expected.columns)
    assert_allclose(ours(POINTS), expected[ours.names])


@pytest.mark.parametrize("formula", ["a:g + a:h", "g:h"])
def test_terms_without_their_margins_are_estimable(formula):
    matrix = read_formula(formula, REGION)(POINTS)
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


def test_a_dot_is_every_factor():
    assert read_formula("y ~ .", REGION).names == read_formula("linear", REGION).names
    assert read_formula("~ .**2", REGION).names == read_formula("interactions", REGION).names
    assert read_formula("I(a * .5)", REGION).names == ["Intercept", "I(a * 0.5)"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + a*a", r"write I\(x\*\*2\)"),
        ("a:b:`a`", r"write I\(x\*\*2\)"),
        ("log(b) * log(b)", r"write I\(x\*\*2\)"),
        ("(a)**2", r"write I\(x\*\*2\)"),
        ("I(a^2)", r"with \*\*"),
    ],
)
def test_squares_that_would_be_lost(formula, message):
    with pytest.raises(ValueError, match=message):
        read_formula(formula, REGION)


@pytest.mark.parametrize("formula", ["a * log(a)", "I(a*a)", "I((a + 1)**2)", "(a + b)*(a + g)"])
def test_products_that_mean_what_they_say(formula):
    assert sorted(read_formula(formula, REGION).names) == sorted(
        model_matrix(formula, REGION.decode(POINTS)).columns
    )


@pytest.mark.parametrize("template", ["({0})**4", "({0})*({0}):({0})*({0})"])
def test_a_huge_formula_is_refused_before_it_is_expanded(template, monkeypatch):
    monkeypatch.delattr("skqle.design._model._formula.Formula")
    factors = {f"x{i}": (-1, 1) for i in range(24)}
    with pytest.raises(ValueError, match="too many terms"):
        RobustDesign(template.format(" + ".join(factors)), factors).fit()


def test_a_list_prior_is_warned_of_where_formulaic_has_another_order():
    factors = {name: FACTORS[name] for name in "gh"}
    design = RobustDesign("g*h", factors, "poisson", prior=[0.1] * 9, random_state=0)
    with pytest.warns(SkqleWarning, match="'g:h'.*dict"):
        names = design.fit().results_.params.index
    assert names[5:7].tolist() == ["g[T.q]:h[T.t]", "g[T.q]:h[T.u]"]
    assert not design.set_params(prior=dict.fromkeys(names, 0.1)).fit().results_.warnings


@pytest.mark.parametrize("name", ["\u00b5", "lambda", "in", "None", "\ufb02ow", "m²", "e\u0301"])
def test_names_that_python_reserves_or_respells(name):
    def columns(x, formula):
        region = Region.read({x: (1, 2), "b": (1, 5)}, None, constraints=[f"{x} <= b"])
        return read_formula(formula.format(x), region)

    for formula in "{0}*b + I({0}**2) + log({0})", "`{0}` + sqrt(`{0}`)":
        odd, plain = columns(name, formula), columns("z", formula)
        assert odd.names == [label.replace("z", name) for label in plain.names]
        assert_allclose(odd(POINTS[:, :2]), plain(POINTS[:, :2]))


@pytest.mark.parametrize(
    ("model", "name"),
    [
        ("exp(-lambda * t)", "lambda"),
        ("exp(-\u00b5 * t)", "\u00b5"),
        ("exp(-\u00b5 * t)", "\u03bc"),  # as a keyword of dict() spells it
        (lambda runs, params: np.exp(-params.µ * runs["t"]), "\u00b5"),
    ],
)
def test_such_names_as_parameters(model, name):
    design = RobustDesign(model, {"t": (0, 3)}, prior={name: 2}, random_state=0).fit()
    assert_allclose(design.design_["t"], 1 / 2, rtol=0.01)  # t exp(-2 t) is largest there
