"""A formula means what the mathematics means, or is refused with a remedy."""

import json

import numpy as np
import pytest
from scipy import integrate

from stheta import SDE, InputError, open_results, simulate, stationary_mean
from tests.support.assertions import assert_mean
from tests.support.models import scalar
from tests.support.running import final, run_stages, summary, table

AMPLE_SECONDS = 3600  # a time limit, in seconds, that no test reaches
LENNARD_JONES = "8(x^-12 - x^-6)"


@pytest.mark.parametrize(
    "energy",
    [
        "x^2/2 + 2heaviside(x)",
        f"if(x < 1.5, {LENNARD_JONES}, 0)",
        "x^2 + (x > 5000)/1000",
        "(x/1e-9)^2 + sign(x/1e-9 - 3)",
        "x^2*(x > 1)",
        "mod(x, 1)",
        "diff(abs(x), x)",
        "if(x^2 + y^2 < 1, x^2 + y^2, 0)",
        "y*(x > y)",
    ],
)
def test_the_derivative_of_a_jump_is_refused_with_a_message(energy):
    with pytest.raises(InputError, match="jumps") as caught:
        SDE([*"xy"], ["-diff(U, x)", "-y"], [1, 1], let={"U": energy})
    assert caught.value.place == ("drift", 0)


@pytest.mark.parametrize(
    "energy",
    [
        "abs(x) + max(0, x - 1)^2",
        "x*heaviside(x)",
        "if(x > 5000, (x - 5000)^2, 0)",
        "sign(x)*x^2",
        f"if(x < 2^(1/6), {LENNARD_JONES} + 2, 0)",
        f"if(x < 1.5, {LENNARD_JONES} - 8(1.5^-12 - 1.5^-6), 0)",
        "(mod(x, 1) - 1/2)^2",
        "if(abs(x) < 1, x^2/2, abs(x) - 1/2)",
        "if(x^2 + y^2 < 1, x^2 + y^2, 1)",
        "x^2*(y > 0)",  # it jumps, but not along x
        "if(x == 0, 1, sin(x)/x)",
    ],
)
def test_the_derivative_of_a_kink_is_allowed(energy):
    sde = SDE([*"xy"], ["diff(U, x)", "U"], [1, 1], let={"U": energy})
    points = np.array([[-0.6, 0.3], [1.1, 0.3], [5000.3, 0.3]])  # none is on a kink
    shift = np.array([1e-6, 0])
    differences = (sde.drift_at(points + shift) - sde.drift_at(points - shift))[:, 1] / 2e-6
    np.testing.assert_allclose(sde.drift_at(points)[:, 0], differences, rtol=1e-5, atol=1e-8)


def test_a_jump_smoothed_by_a_sigmoid_gives_the_right_stationary_probability():
    sde = SDE("x", "-diff(x^2/2 + 2sigmoid(x/0.001), x)", "sqrt(2)")
    found = stationary_mean(sde, "x > 0", 0, 1e-3, AMPLE_SECONDS)
    assert found.value.item() == pytest.approx(1 / (1 + np.e**2), abs=1e-3)


def test_stratonovich_noise_that_jumps_is_refused():
    with pytest.raises(InputError) as caught:
        SDE("x", "-x", "if(x > 0, 2, 1)", calculus="stratonovich")
    assert caught.value.place == ("diffusion",)


def test_stratonovich_noise_may_have_a_kink():
    sde = SDE("x", "-x", "1 + abs(x)", calculus="stratonovich")
    # The Itô drift is -x + sign(x)(1 + |x|)/2.
    assert sde.drift_at(np.array([[-2.0], [3.0]])).tolist() == [[0.5], [-1.0]]


def test_stratonovich_noise_may_jump_in_a_state_that_has_another_brownian_motion():
    sde = SDE([*"xy"], ["-x", "-y"], ["1 + (y > 0)", 1], calculus="stratonovich")
    x, y = sde.symbols
    assert sde.b == (-x, -y)


def test_stored_results_open_even_if_their_drift_differentiates_a_jump(tmp_path):
    out = run_stages(tmp_path, model=scalar("-x", 1), h=0.125, x0=0, paths=20)
    stored = summary(out)
    stored["settings"]["model"]["drift"] = ["-diff(x^2/2 + heaviside(x), x)"]
    (out / "summary.json").write_text(json.dumps(stored))
    assert open_results(out).ensemble().state.shape[0] == 20


def ball(**wall):
    """Return a particle under gravity above a reflecting floor, with any further domain keys."""
    domain = {"q": {"reflect": [0, "inf"], **wall}}
    return SDE([*"qp"], ["p", "-1 - p"], [0, "sqrt(2)"], domain=domain)


def test_a_particle_bounces_off_a_wall_that_names_its_velocity():
    row = stationary_mean(ball(velocity="p"), "q", [1, 0], 0.02, AMPLE_SECONDS).iloc[0]
    assert row.codes == ""
    assert abs(row.value - 1) < row.high - row.low


def test_a_wall_with_no_velocity_gets_a_diagnostic():
    assert (
        "inelastic-wall" in stationary_mean(ball(), "q", [1, 0], 0.05, AMPLE_SECONDS).codes.item()
    )


def test_the_message_of_simulate_names_the_velocity_that_a_wall_lacks():
    with pytest.warns(UserWarning, match="velocity: p"):
        simulate(ball(), [1, 0], 1, 0.1, 1, 1)


@pytest.mark.parametrize("theta", [0, 0.5])
def test_a_free_particle_between_walls_follows_a_triangle_wave(theta):
    """At the higher speed, one step meets both walls."""
    domain = {"q[i]": {"reflect": [0, 1], "velocity": "p[i]"}}
    keys = {"drift": {"q[i]": "p[i]", "p[i]": 0}, "diffusion": {"q[i]": 0, "p[i]": 0}}
    sde = SDE(["q[1..2]", "p[1..2]"], **keys, domain=domain)
    speeds = np.array([0.73, -19.37])
    paths = simulate(SDE(**sde.to_dict()), [0.5, 0.5, *speeds], theta, 0.125, 3, 1)
    unfolded = (0.5 + np.outer(paths.time, speeds)) % 2
    expected = np.hstack([1 - abs(unfolded - 1), np.where(unfolded > 1, -speeds, speeds)])
    np.testing.assert_allclose(paths.state[0], expected, atol=1e-11)


@pytest.mark.parametrize(
    ("entry", "key_word"),
    [
        ({"within": [0, 1], "velocity": "p"}, "`within`"),
        ({"reflect": [0, 1], "velocity": "2p"}, "'2p'"),
        ({"reflect": [0, 1], "velocity": "q"}, "of its own"),
    ],
)
def test_a_bad_velocity_is_refused_with_a_message(entry, key_word):
    with pytest.raises(InputError, match=key_word) as caught:
        SDE([*"qp"], ["p", "-p"], [0, 1], domain={"q": entry})
    assert caught.value.place == ("domain", "q", "velocity")


@pytest.mark.parametrize("domain", [{"t": {"periodic": [0, 1]}}, None])
def test_a_state_that_is_time_has_no_stationary_mean_but_a_cycle_average(domain):
    sde = SDE([*"xt"], ["-x + 10cos(2pi*t)", 1], [1, 0], domain=domain)
    found = stationary_mean(sde, ["x", "x^2"], 0, 1e-2, AMPLE_SECONDS)
    assert list(found.codes) == ["clock", "clock"]
    assert found.value.isna().all()
    cycle = 11 + np.arange(16) / 16
    x = simulate(sde, 0, 0.5, 1 / 256, 12, 4000, save_at=cycle).state.sel(time=cycle).values[..., 0]
    assert_mean(x.mean(axis=1), 0)
    assert_mean((x**2).mean(axis=1), 1.73523)


@pytest.mark.parametrize(
    ("sde", "options"),
    [
        (SDE("x", "x^3 - x", 0.7), {}),
        (SDE("x", "x^3 - x", 0.7), {"scheme": "split-step"}),
        (SDE([*"xy"], ["x^3 - x + y/10", "x/10 - y"], [0.7, 1]), {}),
    ],
)
def test_a_step_fails_if_the_implicit_equation_has_only_a_distant_root(sde, options):
    status = simulate(sde, 0, 1, 1 / 16, 50, 500, **options).status
    assert (status != 0).mean() > 0.9  # the mean time to escape is about 11


def test_a_linear_step_keeps_its_one_root_beyond_the_pole():
    assert final(SDE("x", "3x", 0), 1, 1, 1, 2, 1).item() == pytest.approx(1 / 4)


@pytest.mark.parametrize(
    "drift",
    [["-diff(U, x)", "-diff(U, y)"], ["-10max(0, r - 1)*x/r", "-10y*(r > 1)*(1 - 1/r)"]],
)
def test_a_radial_force_is_0_at_the_origin(drift):
    let = {"r": "sqrt(x^2 + y^2)", "U": "5max(0, r - 1)^2"}
    sde = SDE([*"xy"], drift, ["sqrt(2)"] * 2, let=let)

    def moment(k):
        return integrate.quad(lambda r: r**k * np.exp(-5 * max(0, r - 1) ** 2), 0, 9, points=[1])[0]

    squared_radii = (final(sde, 0, 0.5, 1 / 256, 4, 4000) ** 2).sum(axis=1)
    assert_mean(squared_radii, moment(3) / moment(1))


def test_a_true_pole_at_the_origin_stays_undefined():
    sde = SDE([*"xy"], ["x/(x^2 + y^2)^(3/2)", "-y"], [1, 1])
    assert np.isnan(sde.drift_at(np.zeros(2))[0])


def test_an_unstable_method_is_not_called_a_collapse(tmp_path):
    keys = {"model": scalar("-3x", "sqrt(3)*x"), "h": 1, "x0": 1, "horizon": 16, "save_at": None}
    out = run_stages(tmp_path, theta=[0, 1], **keys)
    assert list(table(out, "stationarity").finding) == ["unstable", "collapsing"]
    [record] = [each for each in summary(out)["diagnostics"] if each["code"] == "unstable-method"]
    assert record["statistic"] == pytest.approx(7)


def test_the_message_gives_the_size_limit_of_high_derivatives():
    with pytest.raises(InputError, match="5,000"):
        SDE("x", "diff(" * 18 + "tanh(x*sin(x))" + ", x)" * 18, 1)


def test_a_high_derivative_of_a_small_formula_is_allowed():
    assert SDE("x", "diff(" * 8 + "-x^9" + ", x)" * 8, 1).drift_at(np.ones(1)) == -362880


def test_a_refused_sum_does_not_count_against_the_next_formulas_term_limit():
    sde = SDE("x", "-x", 1)
    with pytest.raises(InputError):
        sde.expression("sum(x*j, j=1..200000)")
    assert sde.expression("sum(x*j, j=1..4)") == 10 * sde.symbols[0]
