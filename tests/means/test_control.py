"""Control variates in a study's row for h = 0."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from stheta import SDE
from stheta.analyses.analysis import EnsembleReader
from stheta.analyses.observables import ANALYSIS, MEANS
from stheta.ensemble.schema import compute_chunk
from stheta.measures.generator import Coordinate, GeneratorTerms, monomials
from stheta.report.formatting import format_row
from stheta.study.description import describe_study
from stheta.study.reading import load_study, study_from_dict
from tests.support.assertions import assert_covers
from tests.support.known_means import ANGLE, CASES, WALL
from tests.support.models import LORENZ, scalar
from tests.support.running import run_stages, study_of, study_text, table

GRID = {"theta": 0.75, "h": [1 / 16, 1 / 32, 1 / 64], "x0": 0.5, "reference": "none"}
GRID |= {"horizon": 24, "paths": 1024, "save_at": None, "chunk": None}


def means(model, formula, **changes):
    """Return the table of stationary means of a study that is run in memory."""
    study = study_of(
        study_text(**{**GRID, "model": model, "observables": {"f": formula}, **changes})
    )

    @cache
    def chunks(cell):
        return [
            compute_chunk(study.ensemble(cell), k) for k in range(study.ensemble(cell).chunk_count)
        ]

    source = EnsembleReader(lambda cell, name: (chunk[name] for chunk in chunks(cell)))
    return pd.DataFrame(ANALYSIS.run(study, source)[MEANS])


def test_the_generator_matches_symbolic_differentiation():
    sde = SDE(["x", "y"], ["y - x^3", "sin(x)"], [["1 + y^2", "x"], [0, "exp(y)"]])
    x, y = sde.symbols
    coordinates = [Coordinate(0, 0.5, 2), Coordinate(1, 0, 1, 3), Coordinate(1, 0.75, 1, 3)]
    u = [(x - 0.5) / 2, sympy.sin(2 * sympy.pi * y / 3), -sympy.cos(2 * sympy.pi * y / 3)]
    basis = monomials(3, 34)
    points = np.random.default_rng(0).normal(size=(5, 2))
    b, g = sympy.Matrix(sde.b), sympy.Matrix(sde.g)
    for monomial, found in zip(
        basis, GeneratorTerms(sde, coordinates, basis).of_each_monomial(points), strict=True
    ):
        phi = sympy.Mul(*(u[j] for j in monomial))
        expected = (
            b.dot([phi.diff(x), phi.diff(y)]) + (g * g.T * sympy.hessian(phi, (x, y))).trace() / 2
        )
        np.testing.assert_allclose(found, sympy.lambdify((x, y), expected)(*points.T), atol=1e-10)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(-2, 1), st.floats(0.2, 3) | st.just(np.inf), st.floats(0.3, 2))
def test_between_walls_every_monomial_averages_to_zero(low, length, scale):
    sde = SDE("x", "-x", 1)
    high = low + length
    wall = [Coordinate(0, 0.3, scale, walls=(low, high))]
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x = low + (nodes + 1) / 2 * min(length, 10)
    columns = (
        GeneratorTerms(sde, wall, monomials(1, 6)).of_each_monomial(x[:, None])
        * weights
        * np.exp(-x * x)
    )
    assert (abs(columns.sum(axis=1)) < 1e-9 * abs(columns).sum(axis=1)).all()


@pytest.mark.parametrize("name", CASES)
def test_the_interval_is_narrower_and_covers_the_true_mean(name):
    case = CASES[name]
    rows = means(case.model, case.formula, paths=4096)
    limit = rows.query("h == 0")
    assert_covers(limit, case.truth)
    assert limit.gain.item() >= case.least_gain
    assert not limit.codes.item()
    assert (rows.query("h > 0").estimator == "plain").all()
    finest = rows.query("h == 1 / 64")
    ratio = (finest.high - finest.low).item() / (limit.high - limit.low).item()
    assert ratio == pytest.approx(limit.gain.item(), rel=0.2)


def test_the_true_means_of_the_calibration_agree_with_quadrature():
    def mean(f, density, *ends):
        return quad(lambda x: f(x) * density(x), *ends)[0] / quad(density, *ends)[0]

    def density_of_angle(x):
        return quad(lambda s: np.exp(2 * np.cos(x) - 2 * np.cos(x + s) - s), 0, 2 * np.pi)[0]

    for name, truth in {
        "quartic: abs(x)": mean(abs, lambda x: np.exp(-(x**2) - x**4 / 2), 0, 9),
        "t₅ tails: cos x": 7 / 3 / np.e,
        "t₉ tails: cos x": 266 / 105 / np.e,
        "double well: x²": mean(np.square, lambda x: np.exp(x**2 - x**4 / 2), 0, 9),
        "wall: x": mean(abs, lambda x: np.exp(-(x**2) - x), 0, 9),
        "angle: cos x": mean(np.cos, density_of_angle, -np.pi, np.pi),
    }.items():
        assert CASES[name].truth == pytest.approx(truth, abs=1e-11)


@pytest.mark.parametrize("model", [WALL, ANGLE])
def test_the_chunk_size_does_not_change_the_mean(model):
    a, b = (means(model, "cos(x)", chunk=k).iloc[-1] for k in (333, None))
    assert a.gain > 5
    assert (a.value, a.low) == pytest.approx((b.value, b.low), rel=1e-11)


def test_a_large_system_is_controlled_through_the_states_near_the_formula():
    drift = {"x[i]": "x[i-1] - 3x[i] + x[i+1]"}
    ring = {"state": "x[1..40]", "edges": {"x": "periodic"}, "drift": drift}
    rows = means({**ring, "diffusion": {"x[i]": 1}}, "x20^2", horizon=12)
    limit = rows.query("h == 0")
    assert_covers(limit, 1 / (2 * np.sqrt(5)))
    assert limit.gain.item() > 30


CIR = {**scalar("1.5(0.04 - x)", "0.8sqrt(x)"), "domain": {"x": {"within": [0, "inf"]}}}
STICKY = {"state": ["x", "y"], "drift": ["y - sign(x)", "-y"], "diffusion": [0, 0.7]}


@pytest.mark.parametrize(
    ("model", "formula", "changes", "key_word"),
    [
        (scalar("-x/2", "sqrt(1 + x^2)"), "cos(x)", {}, "heavy tails"),
        (CIR, "x", {}, "boundary of x"),
        (scalar("-x", 1), "x", {"paths": 100}, "256"),
    ],
)
def test_the_message_says_why_the_mean_stays_plain(model, formula, changes, key_word):
    row = means(model, formula, **changes).iloc[-1]
    assert (row.estimator, row.gain) == ("plain", 1)
    assert key_word in row.reason


@pytest.mark.parametrize(
    ("model", "changes"),
    [(scalar("-x", 1), {"x0": 9, "horizon": 2}), (scalar("-x^3", "x^2 + 1"), {"theta": 0})],
)
def test_a_mean_with_a_diagnostic_stays_plain(model, changes):
    row = means(model, "x", **changes).iloc[-1]
    assert row.codes
    assert (row.estimator, row.gain) == ("plain", 1)
    assert row.reason


def test_a_state_that_sticks_to_a_jump_is_left_out():
    """Where x rests at 0 its drift is 0, and not y - sign(0). So only y is there to help."""
    rows = means(STICKY, "y^2 + x*y", h=[1 / 8, 1 / 16], horizon=16, paths=512)
    assert rows.estimator.iloc[-1] == "control variates"
    assert abs(rows.value.iloc[-1] - rows.value.iloc[-2]) < (rows.high - rows.low).iloc[-2]


def test_printed_tables_have_the_digits_of_a_narrow_interval():
    row = {"value": 0.3055436531, "low": 0.3055436312, "high": 0.305543675, "exact": 0.305543653}
    assert list(format_row(row).values()) == [
        "0.305543653",
        "0.305543631",
        "0.305543675",
        "0.305543653",
    ]


@pytest.mark.slow
def test_the_gain_on_a_chain_and_on_a_chaotic_attractor(tmp_path):
    chain = study_from_dict(
        {**describe_study(load_study("allen-cahn")), "observables": {"f": "u4^2"}}, "chain"
    )
    limits = table(run_stages(tmp_path / "chain", chain), "observables").query("h == 0")
    assert limits.gain.min() > 10
    keys = {"theta": 0.5, "h": [2**-7, 2**-8, 2**-9], "x0": 1, "horizon": 60, "paths": 2000}
    keys |= {"save_at": {"every": 1}, "reference": "none", "observables": {"f": "z"}}
    out = run_stages(tmp_path / "lorenz", study_from_dict({"model": LORENZ, **keys}, "lorenz"))
    rows = table(out, "observables")
    [row] = rows.query("h == 0").itertuples()
    finest = rows.loc[rows.query("h > 0").h.idxmin()]
    assert row.estimator == "control variates"
    # Without a control variate, extrapolation would make the interval about three times as wide.
    assert row.high - row.low < 2 * (finest.high - finest.low)
    assert abs(row.value - 23.7) < 0.15
