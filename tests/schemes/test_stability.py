"""A method's mean-square growth agrees with closed forms and with simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from stheta import SDE, stationary_mean
from stheta.schemes.method import Method, built_in_schemes
from stheta.schemes.stability import mean_square_instability
from tests.support.assertions import assert_covers, assert_mean
from tests.support.known_means import scalar
from tests.support.running import final, method, run_stages, summary

GEOMETRIC = SDE("x", "-3x", "sqrt(3)*x")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(theta=st.floats(0, 1), h=st.floats(0.01, 8))
def test_the_theta_method_has_its_closed_form_on_the_test_equation(theta, h):
    factor = ((1 - (1 - theta) * 3 * h) ** 2 + 3 * h) / (1 + theta * 3 * h) ** 2
    found = mean_square_instability(method(GEOMETRIC, theta, h), (1.0,))
    if factor < 1:
        assert found is None
    elif factor > 1 + 1e-6:
        assert found.factor == pytest.approx(factor, rel=1e-8)
        assert found.growth_rate == pytest.approx(np.log(factor) / h, rel=1e-6)
        assert found.equation_rate == pytest.approx(-3)


def test_milsteins_extra_term_enters_the_factor():
    milstein = Method(GEOMETRIC, built_in_schemes()["milstein"], theta=0, h=1)
    assert mean_square_instability(milstein, (1.0,)).factor == pytest.approx(4 + 3 + 9 / 2)


def test_a_system_grows_by_the_factor_in_simulation():
    """Both noises keep the law isotropic, so every start grows alike from the first step."""
    sde = SDE([*"xy"], ["4y - x", "-4x - y"], [["x/2", "y/2"], ["y/2", "-x/2"]])
    found = mean_square_instability(method(sde, 0, 0.25), (1.0, 0.0))
    assert_mean((final(sde, [1, 0], 0, 0.25, 1, 20_000) ** 2).sum(axis=1), found.factor**4)


def test_a_stiff_linear_equation_with_additive_noise_is_tested_at_its_mean():
    sde = SDE([*"xy"], ["10(2 - x)", "x - y"], [1, 1])
    found = mean_square_instability(method(sde, 0, 0.25), (0.0, 0.0))
    assert (found.point, found.factor) == (pytest.approx((2, 2)), pytest.approx(1.5**2))
    assert mean_square_instability(method(sde, 0.5, 1000), (0.0, 0.0)) is None


@pytest.mark.parametrize("sde", [SDE("x", "x", "x"), SDE("x", "-x^3", 1), SDE("x", 0, 1)])
def test_nothing_is_said_without_a_stable_equilibrium(sde):
    assert mean_square_instability(method(sde, 0, 4), (1.0,)) is None


@pytest.mark.parametrize("is_stationary", [True, False])
def test_a_study_names_the_instability_with_its_growth_rate(tmp_path, is_stationary):
    keys = {"model": scalar("-3x", "1"), "h": 1, "x0": 1, "save_at": None, "theta": [0, 1]}
    [warning] = summary(run_stages(tmp_path, stationary=is_stationary, horizon=16, **keys))[
        "warnings"
    ]
    assert "unstable in mean square" in warning
    assert "growth rate of 1.39, and the equation's is -6" in warning


def test_stationary_mean_cuts_a_step_at_which_the_scheme_is_unstable():
    """The second moment barely exists, so Euler's loses it at any ordinary step."""
    sde = SDE("x", "1 - x", "1.35x")
    found = stationary_mean(sde, "x > 1", 1, 0.02, 3600, scheme="euler")
    assert found.codes.item() == ""
    assert_covers(found, stats.invgamma.sf(1, 1 + 2 / 1.35**2, scale=2 / 1.35**2))
