"""The exact Wasserstein distance, against independent solvers and known values."""

import tracemalloc

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from stheta import wasserstein
from stheta.errors import InputError

POINTS = st.floats(-10, 10) | st.integers(-3, 3).map(float)
WEIGHTED = st.lists(
    st.tuples(POINTS, st.floats(0.01, 1) | st.just(0.0)), min_size=1, max_size=30
).filter(lambda pairs: any(w for _, w in pairs))
INEXACT_WEIGHTS = {"a_weights": [0.1, 0.2, 0.7], "b_weights": [0.3, 0.7]}  # 0.1 + 0.2 != 0.3


@settings(max_examples=400)
@given(WEIGHTED, WEIGHTED, st.floats(0.05, 1), st.booleans())
def test_transport_on_the_line_agrees_with_pot(first, second, p, weighted):
    a, u = np.array(first).T
    b, v = np.array(second).T
    u, v = (w.copy() if weighted else np.ones(len(w)) for w in (u, v))
    expected = ot.emd2(u / u.sum(), v / v.sum(), np.abs(a[:, None] - b) ** p)
    weights = {"a_weights": u, "b_weights": v} if weighted else {}
    assert wasserstein(a, b, p, **weights) == pytest.approx(expected, abs=1e-10)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.floats(0.05, 0.99), st.floats(0, 6))
def test_long_alternating_chains_agree_with_the_assignment_problem(seed, p, unevenness):
    points = np.cumsum(np.exp(unevenness * np.random.default_rng(seed).normal(size=400) / 2))
    a, b = points[::2] / points[-1], points[1::2] / points[-1]
    cost = np.abs(a[:, None] - b) ** p
    assert wasserstein(a, b, p) == pytest.approx(
        cost[linear_sum_assignment(cost)].mean(), abs=1e-10
    )


def test_known_values():
    assert wasserstein([0, 1], [1, 2]) == pytest.approx(0.7071068, abs=1e-7)
    assert wasserstein([0, 1], [0, 0.5, 1]) == pytest.approx(0.2357023, abs=1e-7)
    assert wasserstein([3, 3], [[3]]) == 0


def test_transport_in_the_plane_agrees_with_the_line_and_has_no_cancellation():
    a, b = np.random.default_rng(0).normal(size=(2, 200))
    on_plane = [np.outer(x, [0.6, 0.8]) for x in (a, b[:150])]
    assert wasserstein(*on_plane, 0.3) == pytest.approx(wasserstein(a, b[:150], 0.3), abs=1e-10)
    assert wasserstein([[1e8, 1e8]], [[1e8, 1e8 + 2**-10]]) == pytest.approx(2**-5, rel=1e-12)
    assert wasserstein([[1e200, 0]], [[0, 0]]) == pytest.approx(1e100)


BAD_INPUTS = [  # the samples, other arguments, the error's place, and a key word of its message
    ([0, np.nan], [0, 1], {}, ("a",), "NaN"),
    ([], [0], {}, ("a",), "(0,)"),
    ([[0, 1]], [0], {}, (), "coordinate"),
    ([0], [1], {"p": 11}, ("p",), "11"),
    ([0], ["one"], {}, ("b",), "number"),
    ([0, 1], [1], {"a_weights": [1, -1]}, ("a_weights",), "-1"),
    ([0, 1], [1], {"a_weights": [0, 0]}, ("a_weights",), "zero"),
    ([0, 1], [1], {"b_weights": [1, 1, 1]}, ("b_weights",), "(3,)"),
    (np.zeros((5001, 2)), np.zeros((5000, 2)), {}, (), "5,001"),
    ([0, 1, 1e16], [2, 1e16], {"p": 1, **INEXACT_WEIGHTS}, (), "rounding"),
]


@pytest.mark.parametrize(("a", "b", "options", "place", "key_word"), BAD_INPUTS)
def test_the_message_for_bad_input_gives_its_place_and_cause(a, b, options, place, key_word):
    with pytest.raises(InputError) as raised:
        wasserstein(a, b, **options)
    assert raised.value.place == place
    assert key_word in raised.value.cause


def test_too_many_pairs_are_refused_before_allocating():
    points = np.zeros((50_000, 2))
    tracemalloc.start()
    with pytest.raises(InputError):
        wasserstein(points, points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


@pytest.mark.parametrize("far", [1e9, 1e16, 1e200])
@pytest.mark.parametrize("offset", [0, 3])
def test_costs_of_very_different_sizes_lose_no_accuracy(far, offset):
    a, b = [[2, 1], [5, 0], [0, far]], [[4, 1], [4, 0], [offset, far]]
    assert wasserstein(a, b, 1) == pytest.approx(1 + offset / 3, rel=1e-12)


def test_weights_whose_rounding_could_matter_are_refused():
    with pytest.raises(InputError):
        wasserstein([0, 1, 1e16], [2, 1e16], 1, **INEXACT_WEIGHTS)
    assert wasserstein([0, 1, 1e3], [2, 1e3], 1, **INEXACT_WEIGHTS) == pytest.approx(0.4)
