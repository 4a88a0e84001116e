import re

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from stheta import SDE, InputError, stationary_mean
from stheta.accuracy import refinement, rounds
from stheta.accuracy.plan import Clock
from stheta.laws.plane.guide import may_have_several_wells
from tests.helpers import BROWNIAN, EXAMPLE_1, EXAMPLE_2, MEAN_1, OU, assert_mean, run_stages, table
from tests.test_doubts import LORENZ
from tests.test_observables import assert_covers

AMPLE = 3600  # seconds, so that no result depends on the machine
WEALTH = SDE("x", "(1 - x)/2", "sqrt(2)*x")  # its law is inverse gamma, of shape 3/2 and scale 1/2
CIR = {"state": "x", "drift": "1.5(0.04 - x)", "diffusion": "0.8sqrt(x)"}


@pytest.mark.parametrize(
    ("sde", "formula", "x0", "tolerance", "truth"),
    [
        (EXAMPLE_2, "x1*x2", [[5, 5], [-5, 0]], 1e-7, 0.305543653),
        (EXAMPLE_1, "x", 1000, 1e-6, MEAN_1),
        (SDE("x", "-1e6x^3", 1e3), "x^4", 0, 1e-3, 0.5),
        (SDE("x", "-1e-3(x - 5)", 0.03), "x > 5", 0, 2e-3, 0.5),
        (SDE("x", "-sign(x)", 1), "abs(x)", 3, 3e-3, 0.5),
        (SDE("x", 0, 1, domain={"x": {"reflect": [0, 1]}}), "x^2", 0, 1e-4, 1 / 3),
        (SDE("x", "0.5 - sin(x)", 1), "cos(x)", 0, 1e-5, 0.526238843371),
        (SDE(["x", "v"], ["v", "-x^3 - v"], [0, 1]), "x^4", [0, 0], 1e-3, 0.5),
        (OU, "x > 2.7", 0, 1e-4, 6.71663e-5),
        (WEALTH, "log(x)", 1, 1e-2, np.log(0.5) - special.digamma(1.5)),  # steps overshoot 0
        (SDE(["x", "y"], ["-x", "-y"], [1, 1]), "sigmoid(20(x - 2))", 0, 2e-4, 2.51373e-3),
        (SDE(["x", "y"], ["0.3 - x", "-y"], [0, 1]), "x", 0, 1e-3, 0.3),
        pytest.param(SDE(**LORENZ), "z", [1, 1, 1], 0.05, 23.7, marks=pytest.mark.slow),
    ],
)
def test_it_meets_the_tolerance_with_nothing_chosen_by_hand(sde, formula, x0, tolerance, truth):
    found = stationary_mean(sde, {"f": formula}, x0, tolerance, AMPLE)
    assert found.warning.item() == ""
    assert (found.high - found.value).item() <= tolerance
    assert abs(found.value.item() - truth) < tolerance * 1.5
    if sde.n < 3:  # Lorenz's mean is known to three digits only
        assert_covers(found.assign(high=found.high + 1e-9), truth)


def test_the_step_resolves_multiplicative_noise_under_heavy_tails():
    runs = [stationary_mean(WEALTH, "x > 10", 1, 2e-3, AMPLE, seed) for seed in range(16)]
    assert max(each.attrs["settings"]["h"][0] for each in runs) <= 0.25
    assert_mean(np.array([each.value.item() for each in runs]), stats.invgamma.sf(10, 1.5, 0, 0.5))


@pytest.mark.parametrize("formula", ["x > 4", "sigmoid(20(x - 3.5))"])
def test_a_rare_event_is_called_that(formula):
    found = stationary_mean(OU, formula, 0, 1e-3, AMPLE)
    assert found.value.item() < 1e-3
    assert re.fullmatch(r"[^;]*rare events[^;]*", found.warning.item())


@pytest.mark.slow
def test_a_well_that_no_grid_can_weigh_is_named():
    sde = SDE(["x", "y"], ["x - x^3 + 0.01", "-y"], [0.1, 1])
    found = stationary_mean(sde, ["x", "y^2"], [-1, 0], 1e-2, AMPLE)
    assert "miss a well near x = 1," in found.warning["x"]
    assert not found.warning["y^2"]


@pytest.mark.parametrize(
    ("drift", "noise", "expected"),
    [
        (["x - x^3", "-y"], [1, 1], True),
        (["x*(1 - x/2.5) - x*y/(1 + x)", "y*(x/(1 + x) - 0.4)"], ["x/10", "y/10"], False),
    ],
)
def test_the_law_of_two_states_is_consulted_only_about_wells(drift, noise, expected):
    assert may_have_several_wells(SDE(["x", "y"], drift, noise), (1, 1)) == expected


def test_a_seed_gives_one_answer_and_its_settings_make_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arguments = (SDE("x", "-x - x^3", 1), {"size": "x^2", "mean": "x"}, [3, -3], 1e-4)
    found = stationary_mean(*arguments, AMPLE)
    with dask.config.set(scheduler="synchronous"):
        pd.testing.assert_frame_equal(
            stationary_mean(*arguments, 2 * AMPLE), found, check_exact=True
        )
    assert (stationary_mean(*arguments, AMPLE, seed=1).value != found.value).all()
    assert not list(tmp_path.iterdir())
    keys = {**found.attrs["settings"], "paths": 1000, "reference": "none"}
    out = run_stages(tmp_path, model=arguments[0].to_dict(), observables={"size": "x^2"}, **keys)
    assert_covers(table(out, "observables").query("h == 0"), found.value["size"])


def test_no_seed_is_left_with_a_weak_control_variate(monkeypatch):
    """With the first pilot's, seeds 1 and 3 took over 1e9 path-steps."""
    run_out_of_time_at(monkeypatch, 1e8)
    for seed in range(4):
        assert stationary_mean(EXAMPLE_1, "x", 1, 1e-6, AMPLE, seed).warning.item() == ""


def run_out_of_time_at(monkeypatch, most):
    """A clock that counts a round's work, so that no test depends on the machine."""
    run_round = refinement.run_round
    monkeypatch.setattr(Clock, "allows", lambda _, work, share=1: work < most)
    monkeypatch.setattr(
        refinement,
        "run_round",
        lambda plan, *rest: run_round(plan, *rest) if plan.work < most else None,
    )


def test_a_round_that_is_cut_short_gives_the_paths_it_has(monkeypatch):
    in_order = rounds._in_order
    monkeypatch.setattr(
        rounds, "_in_order", lambda task, count, clock: in_order(task, min(count, 12), clock)
    )
    found = stationary_mean(OU, {"f": "abs(x)"}, 0, 1e-8, AMPLE)
    assert "time ran out" in found.warning.item()
    assert_covers(found, 1 / np.sqrt(np.pi))


def test_when_time_runs_out_the_interval_is_wider_and_the_cost_is_told(monkeypatch):
    run_out_of_time_at(monkeypatch, 1e8)
    found = stationary_mean(OU, {"f": "abs(x)"}, 0, 1e-8, AMPLE)
    assert "time ran out" in found.warning.item()
    assert "would take about" in found.warning.item()
    assert_covers(found, 1 / np.sqrt(np.pi))
    assert 1e-6 < (found.high - found.low).item() < 1e-2


@pytest.mark.parametrize(
    ("sde", "formula", "x0", "reason"),
    [
        (BROWNIAN, "x^2", 0, "nothing confines x"),
        (SDE("x", "x", 1), "x^2", 0, "grow without bound"),
        (SDE("x", "x - x^3", 0.1), "x", [1, -1], "the starts disagree: x0 = 1 gives 0.99"),
        (SDE("x", "x*(0.1 - x)", "x"), "x", 1, "collapses"),
        (SDE("x", "-2x/(1 + x^2)", "sqrt(2)"), "x^2", 0, "does not converge"),
        (OU, "tan(x)", 1, "does not converge"),
        (OU, "log(x)", 1, "no finite value on some paths"),
        (OU, "1e200x^2", 0, "beyond double precision"),
        (SDE("x", "1 - x", "0.8sqrt(x)"), "x^2", 1, "fail even at"),  # at first only the coarsest
        (SDE(**CIR), "x", 0.04, r"domain: \{x: \{within: \[0, inf\]"),
    ],
)
def test_it_says_when_there_is_no_mean(monkeypatch, sde, formula, x0, reason):
    run_out_of_time_at(monkeypatch, 1e8)
    found = stationary_mean(sde, {"f": formula}, x0, 1e-2, AMPLE)
    assert found.warning.str.contains(reason).item(), found.warning.item()
    assert found[["value", "low", "high"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sde": "x"}, "sde: "),
        ({"observables": {}}, "observables: there are none"),
        ({"observables": {"f": "y"}}, r"observables\.f: "),
        ({"x0": [[1, 2]]}, "x0"),
        ({"tolerance": 0}, "tolerance: "),
        ({"seconds": -1}, "seconds: "),
        ({"seed": 0.5}, "seed: "),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        stationary_mean(**{"sde": OU, "observables": "x", "x0": 0, "tolerance": 1, **changes})
