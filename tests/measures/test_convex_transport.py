"""W_p for p > 1, and between angles, agrees with POT and with closed forms."""

from math import gamma

import numpy as np
import ot
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from stheta import SDE, InputError, wasserstein
from stheta.laws.interface import OneStateLaw, TwoStateLaw
from tests.support.running import method

POWERS = st.sampled_from([1.5, 2, 3])


def by_pot(distances, p, a_weights=(), b_weights=()):
    a, b = (np.array(w) / np.sum(w) if len(w) else [] for w in (a_weights, b_weights))
    return ot.emd2(a, b, distances**p) ** (1 / max(p, 1))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), n=st.integers(1, 3), p=POWERS, is_weighted=st.booleans())
def test_samples_agree_with_pot(seed, n, p, is_weighted):
    random = np.random.default_rng(seed)
    a, b = (random.normal(size=(random.integers(1, 40), n)).round(1) for _ in range(2))
    weights = [random.integers(0, 5, len(x)) + np.eye(len(x))[0] for x in (a, b)] * is_weighted
    found = wasserstein(a, b, p, **dict(zip(("a_weights", "b_weights"), weights, strict=False)))
    assert found == pytest.approx(
        by_pot(ot.dist(a, b, "euclidean"), p, *weights), rel=1e-6, abs=1e-5
    )


@pytest.mark.parametrize("p", [0.5, 1, 2])
def test_angles_are_measured_the_short_way_round(p):
    random = np.random.default_rng(1)
    a, b = (pd.DataFrame(random.normal(0, 4, (30, 2)), columns=["v", "angle"]) for _ in range(2))
    arcs = np.angle(np.exp(1j * np.subtract.outer(a.angle.values, b.angle.values)))
    expected = by_pot(np.hypot(arcs, np.subtract.outer(a.v.values, b.v.values)), p)
    for periods in ({"angle": 2 * np.pi}, [None, "2pi"]):
        assert wasserstein(a, b[["angle", "v"]], p, periods=periods) == pytest.approx(expected)
    assert wasserstein(a.angle, b.angle, p, periods=2 * np.pi) == pytest.approx(
        by_pot(abs(arcs), p)
    )


@pytest.mark.parametrize("shape", [(3,), (3, 2)])
def test_huge_samples_do_not_overflow(shape):
    assert wasserstein(np.zeros(shape), np.full(shape, 1e200), p=4) == pytest.approx(
        1e200 * np.sqrt(len(shape))
    )


@pytest.mark.parametrize("periods", [0, [1], {"z": 1}, "a", [1, -1]])
def test_bad_periods_are_refused(periods):
    with pytest.raises(InputError) as raised:
        wasserstein(np.zeros((2, 2)), np.ones((2, 2)), periods=periods)
    assert raised.value.place[0] == "periods"


@pytest.mark.parametrize(("p", "moment"), [(2, 1), (3, 2 * np.sqrt(2 / np.pi))])
@pytest.mark.parametrize("h", [1 / 4, 1 / 256])
def test_the_laws_of_one_gaussian_state_differ_by_their_deviations(p, moment, h):
    sde = SDE("x", "-x", "sqrt(2)")
    [value], [error] = OneStateLaw.reached_from(sde, (0,)).compare(method(sde, 1, h), [p]).distances
    truth = (1 - (1 + h / 2) ** -0.5) * moment ** (1 / p)
    assert abs(value - truth) < error < 0.01 * truth


def test_a_concentrated_angle_has_the_distance_that_it_would_have_on_the_line():
    def distance(drift, **domain):
        sde = SDE("x", drift, 0.2, domain=domain)
        return OneStateLaw.reached_from(sde, (3,)).compare(method(sde, 1, 0.25), [2]).distances

    [on_circle], [error] = distance("-sin(x - 3)", x={"periodic": ["-pi", "pi"]})
    [on_line], _ = distance("-sin(x - 3)", x={"reflect": [1, 5]})
    assert abs(on_circle - on_line) < 3 * error < 0.05 * on_line


@pytest.mark.parametrize("h", [1 / 4, 1 / 64])
def test_the_laws_of_two_gaussian_states_have_the_bures_distance(h):
    drift, noise = np.array([[-1, 2], [-1, -3]]), np.array([[1, 0], [0.5, 2]])
    sde = SDE([*"xy"], ["2y - x", "-x - 3y"], noise.tolist())
    exact = linalg.solve_continuous_lyapunov(drift, -noise @ noise.T)
    step = np.linalg.inv(np.eye(2) - h * drift)
    own = linalg.solve_discrete_lyapunov(step, h * step @ noise @ noise.T @ step.T)
    root = linalg.sqrtm(exact)
    truth = np.sqrt(np.trace(exact + own - 2 * linalg.sqrtm(root @ own @ root)))
    law = TwoStateLaw.reached_from(sde, (0, 0))
    [value], [error] = law.compare(method(sde, 1, h), [2]).distances
    assert abs(value - truth) < error < 0.1 * truth


@pytest.mark.parametrize("p", [1.5, 3])
def test_other_powers_in_the_plane_agree_with_a_scaled_gaussian(p):
    """The optimal map is the scaling, and |X| has Rayleigh's law."""
    sde = SDE([*"xy"], ["-x", "-y"], ["sqrt(2)", "sqrt(2)"])
    law = TwoStateLaw.reached_from(sde, (0, 0))
    [value], [error] = law.compare(method(sde, 1, 1 / 16), [p]).distances
    truth = (1 - (1 + 1 / 32) ** -0.5) * np.sqrt(2) * gamma(1 + p / 2) ** (1 / p)
    assert abs(value - truth) < error < 0.05 * truth
