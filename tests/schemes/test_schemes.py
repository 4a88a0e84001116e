"""Each scheme is tested against reference values, and a NumPy step on the same increments."""

import hashlib

import numpy as np
import pytest
from scipy.optimize import fsolve

import stheta
from stheta import SDE, InputError, LawError, invariant_law, simulate
from stheta.diagnostics.records import Code
from stheta.ensemble.settings import read_method
from stheta.laws.line import exact_law, method_law
from stheta.schemes import consistency
from stheta.schemes.method import Method
from stheta.schemes.reading import fingerprint, read_scheme
from stheta.study.reading import load_study
from tests.support.assertions import assert_mean
from tests.support.models import EXAMPLE_1, OU, scalar
from tests.support.running import (
    cli,
    contents,
    final,
    run_stages,
    study_of,
    study_text,
    summary,
    table,
    write_study,
)

USER_SCHEME = {
    "name": "mine",
    "implicit": ["-2*x"],
    "explicit": ["(1 - 5*x^3)/(1 + h*x^2)"],
    "diffusion": ["x^2/(1 + h*x^2)"],
    "project": ["x"],
}


@pytest.mark.parametrize(
    ("scheme", "mean", "variance", "distance"),
    [
        ("theta", 0.3685267, 2.215468e-3, 3.7751e-3),
        ("split-step", 0.3685267, 2.853109e-3, 1.3797e-2),
        ("tamed", 0.3681281, 2.573756e-3, 6.0588e-3),
        ("fully-tamed", 0.3688203, 2.540910e-3, 6.665e-3),
        ("projected", 0.3680462, 2.537621e-3, 5.4925e-3),
        (USER_SCHEME, 0.3676002, 2.336311e-3, 1.9079e-3),
    ],
)
def test_example_1_has_its_invariant_law_by_quadrature_and_by_simulation(
    scheme, mean, variance, distance
):
    """The values are from each transition kernel on 2,000 nodes, at θ = 1 and h = 1/32."""
    method = read_method(EXAMPLE_1, scheme, 1, 1 / 32)
    law, found = method_law(exact_law(EXAMPLE_1, None), method, [0.5])
    assert law.mass @ law.x == pytest.approx(mean, abs=2e-7)
    assert law.mass @ (law.x - mean) ** 2 == pytest.approx(variance, rel=2e-5)
    assert found.value[0] == pytest.approx(distance, rel=2e-3)
    paths = simulate(
        EXAMPLE_1,
        0.4,
        theta=1,
        h=1 / 32,
        horizon=104,
        paths=16000,
        save_at={"every": 1},
        scheme=scheme,
    )
    late = paths.state.values[:, 5:, 0]
    assert_mean(late.mean(axis=1), mean)  # to 1.5e-4, which tells all but the first two apart
    assert_mean(((late - mean) ** 2).mean(axis=1), variance)


SYSTEM = SDE(
    ["x", "y", "z"],
    ["y - x^3", "z - y - x*y^2", "1 - z - z^3"],
    [["x/2", "x/3"], ["y/4", "-y/2"], ["z^2/5", "z^2/10"]],
)


def drift(v):
    """Return the drift of SYSTEM at the point v."""
    x, y, z = v
    return np.array([y - x**3, z - y - x * y * y, 1 - z - z**3])


def diffusion(v):
    """Return the 3 × 2 diffusion matrix of SYSTEM at the point v."""
    x, y, z = v
    return np.array([[x / 2, x / 3], [y / 4, -y / 2], [z * z / 5, z * z / 10]])


def numpy_step(name, x, dw, h, theta=0.75):
    """Return one step of the named scheme for SYSTEM, computed with NumPy and SciPy alone."""

    def root(target):
        return fsolve(lambda y: y - theta * h * drift(y) - target, x, xtol=1e-13, full_output=1)[0]

    b = drift(x)
    g = diffusion(x)
    if name == "split-step":
        y = root(x)
        return x + h * drift(y) + diffusion(y) @ dw
    if name == "tamed":
        return x + h * b / (1 + h * np.linalg.norm(b)) + g @ dw
    if name == "fully-tamed":
        return x + (h * b + g @ dw) / (1 + h**0.5 * (np.linalg.norm(b) + (g * g).sum()))
    if name == "projected":
        y = x * min(1, h**-0.25 / np.linalg.norm(x))
        return y + h * drift(y) + diffusion(y) @ dw
    # Milstein's (g_j·∇)g comes from complex-step differentiation.
    derivatives = np.array([diffusion(x + 1e-30j * column).imag / 1e-30 for column in g.T])
    correction = np.einsum("jik,jk->i", derivatives, np.outer(dw, dw) - h * np.eye(2)) / 2
    return root(x + (1 - theta) * h * b + g @ dw + correction)


@pytest.mark.parametrize("name", ["split-step", "milstein", "tamed", "fully-tamed", "projected"])
def test_a_numpy_step_gives_the_same_paths_in_three_states(name):
    h = 1 / 16
    common = {"h": h, "horizon": 1, "paths": 5, "save_at": {"every": h}}
    motion = simulate(SDE(["u", "v"], [0, 0], [1, 1]), x0=0, theta=0, **common).state.values
    paths = simulate(SYSTEM, x0=[2, 1, -1.5], theta=0.75, scheme=name, **common).state.values
    for path, increments in zip(paths, np.diff(motion, axis=1), strict=True):
        expected = [numpy_step(name, x, dw, h) for x, dw in zip(path, increments, strict=False)]
        np.testing.assert_allclose(path[1:], expected, rtol=1e-9, atol=1e-11)


def test_split_step_handles_a_discontinuous_drift_and_a_reflecting_wall():
    sticky = SDE("x", "-sign(x)", 1)  # Y is the set-valued root: 0 from within h of it
    one_step = {"h": 0.1, "horizon": 0.1, "paths": 8}
    motion = final(SDE("x", 0, 1), x0=0, theta=0, **one_step)
    found = final(sticky, x0=0.05, theta=1, scheme="split-step", **one_step)
    np.testing.assert_allclose(found, motion)
    wall = SDE("x", "-x", 1, domain={"x": {"reflect": [0, "inf"]}})
    found = final(wall, x0=0.05, theta=1, scheme="split-step", **one_step)
    np.testing.assert_allclose(found, np.abs(0.05 / 1.1 + motion))


@pytest.mark.parametrize("scheme", ["split-step", "tamed"])
def test_the_invariant_law_of_two_states_agrees_with_the_simulated_scheme(scheme):
    sde = SDE(["x", "y"], ["y - x - x^3", "-2y"], [1, "1 + x/5"])
    law = invariant_law(sde, 1, 1 / 16, scheme=scheme)
    x = simulate(
        sde, x0=0, theta=1, h=1 / 16, horizon=110, paths=8000, save_at={"every": 1}, scheme=scheme
    ).state.values
    assert_mean((x[:, 10:, 1] ** 2).mean(axis=1), float((law.mass * law.y**2).sum()))


@pytest.mark.parametrize("theta", [0, 0.6, 1])
def test_the_theta_method_written_out_is_the_built_in_one(theta):
    own = {
        "name": "own",
        "implicit": "theta*(1 - 2x - 5x^3)",
        "explicit": "(1 - θ)*(1 - 2x - 5x^3)",
    }
    # The factor 1 - θ is taken out, so the drift is evaluated once, as in the built-in scheme.
    step = read_method(EXAMPLE_1, own, theta, 0.01).step
    assert step.solve.drift == EXAMPLE_1.b
    assert EXAMPLE_1.b[0] in [line.formula for line in step.assignments]
    paths = (final(EXAMPLE_1, 2, theta, 0.01, 1, 50, scheme=each) for each in (own, "theta"))
    np.testing.assert_allclose(*paths, rtol=1e-11)


@pytest.mark.parametrize(
    ("scheme", "released"),
    [
        (
            {
                "name": "a",
                "implicit": "-2*theta*x",
                "explicit": "1 - 5*x^3",
                "project": "x/(1 + h^2)",
            },
            "7a416546fb04a870",
        ),
        ({"name": "projected", "radius": "10*h^(-1/4)"}, "6b50064b4946a15d"),
    ],
)
def test_a_one_stage_scheme_has_the_fingerprint_that_released_stores_are_keyed_by(scheme, released):
    text = fingerprint(read_method(EXAMPLE_1, scheme, 1, 0.1))
    assert hashlib.sha256(text.encode()).hexdigest().startswith(released)


def test_a_parameter_named_h_shadows_the_step_size_which_is_then_dt():
    sde = SDE("x", "-h*x", 0, {"h": 3})
    own = {"name": "own", "explicit": "-h*x/(1 + dt)"}
    found = final(sde, x0=1, theta=None, h=0.5, horizon=0.5, paths=1, scheme=own).item()
    assert found == pytest.approx(1 - 1.5 / 1.5)


# Each entry is a scheme that does not tend to Example 1, and a key word of its warning.
INCONSISTENT_SCHEMES = [
    ({"implicit": "-2x"}, "drift in x"),
    ({"explicit": "(1 - 2x - 5x^3)/(1.01 + h)"}, "drift in x"),
    ({"explicit": "1 - 2x - 5x^3 + x/sqrt(h)"}, "drift in x"),
    ({"diffusion": "x*abs(x)"}, "diffusion in x"),
    ({"project": "x/(1 + h)"}, "drift in x"),
    ({"radius": 10}, "projection"),
]


@pytest.mark.parametrize("formulas", [formulas for formulas, _ in INCONSISTENT_SCHEMES])
def test_an_inconsistent_scheme_gets_a_diagnostic(formulas):
    scheme = read_scheme({"name": "bad", **formulas}, EXAMPLE_1)
    diagnostic = consistency.inconsistency_diagnostic(Method(EXAMPLE_1, scheme, theta=None, h=0.1))
    assert diagnostic.code == Code.INCONSISTENT_SCHEME
    assert diagnostic.place == {"scheme": "bad"}


@pytest.mark.parametrize(("formulas", "key_word"), INCONSISTENT_SCHEMES)
def test_the_message_on_an_inconsistent_scheme_names_the_cause(formulas, key_word):
    with pytest.warns(UserWarning, match=key_word):
        simulate(EXAMPLE_1, x0=1, h=0.1, horizon=1, paths=1, scheme={"name": "bad", **formulas})


@pytest.mark.parametrize(
    "formulas",
    [
        {"project": "x/(1 + 2h)", "explicit": "1 - 5x^3"},
        {"explicit": "(1 - 2x - 5x^3)/(1 + h^(1/4)*x^2)", "diffusion": "tanh(sqrt(h)*x^2)/sqrt(h)"},
        {"explicit": "x*(exp(-2h) - 1)/h + 1 - 5x^3"},
        {"radius": "log(1/h)"},
    ],
)
def test_a_consistent_scheme_gets_no_diagnostic(formulas):
    assert study_of(study_text(scheme={"name": "good", **formulas})).setup_diagnostics() == []


@pytest.mark.parametrize(
    ("sde", "scheme", "place", "key_word"),
    [
        (SDE(["x", "y"], [0, 0], ["y", "x"]), "milstein", (), "commute"),
        (SDE("x", "-sinh(x)", 1), "projected", (), "radius"),
        (OU, "tammed", (), "'tamed'"),
        (OU, {"explicit": "-x"}, (), "needs a name"),
        (OU, {"name": "tamed", "explicit": "-x"}, ("name",), "built-in"),
        (OU, {"name": "../a", "explicit": "-x"}, ("name",), "folder"),
        (OU, {"name": "a"}, (), "no formulas"),
        (OU, {"name": "a", "radius": "1/h", "explicit": "-x"}, (), "explicit"),
        (OU, {"name": "a", "explicit": "-y"}, ("explicit", 0), "'y'"),
        (OU, {"name": "a", "diffusion": [[1, 1]]}, ("diffusion",), "2 column"),
        (OU, {"name": "projected", "radius": "x/h"}, ("radius",), "x/h"),
    ],
)
def test_a_refused_scheme_has_its_place_and_message(sde, scheme, place, key_word):
    with pytest.raises(InputError) as refusal:
        simulate(sde, x0=1, theta=1, h=0.1, horizon=1, paths=1, scheme=scheme)
    assert refusal.value.place == ("scheme", *place)
    assert key_word in refusal.value.cause


def test_milstein_has_a_computed_invariant_law_only_under_additive_noise():
    with pytest.raises(LawError):
        invariant_law(EXAMPLE_1, 1, 0.1, scheme="milstein")
    assert invariant_law(OU, 1, 0.1, scheme="milstein").equals(invariant_law(OU, 1, 0.1))


@pytest.mark.slow
def test_adding_schemes_to_a_study_runs_each_once_and_keeps_the_existing_stores(tmp_path):
    keys = {"theta": [0.75, 1], "x0": 1, "observables": {"mean": "x"}, "paths": 400}
    out = run_stages(tmp_path, **keys)
    stores = contents(out, "ensembles/**/*", "references/**/*")
    before = table(out, "moments")
    flawed = {"name": "flawed", "explicit": "1 - 3x"}
    run_stages(out, scheme=["theta", "tamed", flawed], **keys)
    assert stores.items() <= contents(out, "ensembles/**/*", "references/**/*").items()
    after = table(out, "moments")
    assert after.query("scheme == 'theta'").drop(columns="scheme").equals(before)
    assert list(table(out, "schemes").scheme) == ["theta"] * 6 + ["tamed"] * 3 + ["flawed"] * 3
    assert set(table(out, "verdicts").query("scheme != 'theta'").verdict) == {"outside-theory"}
    means = table(out, "observables").query("h == 0").set_index("scheme")
    assert Code.INCONSISTENT_SCHEME in means.codes["flawed"].split()
    assert means.warning.notna()["flawed"]
    assert means.warning["theta"].isna().all()
    records = summary(out)["diagnostics"]
    inconsistent = [record for record in records if record["code"] == Code.INCONSISTENT_SCHEME]
    assert {record["place"]["scheme"] for record in inconsistent} == {"flawed"}
    assert any("flawed" in warning for warning in summary(out)["warnings"])
    assert stheta.open_results(out).ensemble(scheme="flawed", h=1 / 8).scheme == "flawed"


def test_a_scheme_with_fractional_powers_of_h_gets_its_diagnostic_and_theta_gets_none(tmp_path):
    keys = {"model": scalar("x - x^3", 1), "theta": 0.5, "x0": 0, "horizon": 30, "law": "none"}
    keys |= {"h": [1 / 16, 1 / 32, 1 / 64], "reference": "none", "observables": {"size": "x^2"}}
    out = run_stages(tmp_path, scheme=["theta", "fully-tamed"], **keys)
    rows = table(out, "observables").query("h == 0").set_index("scheme")
    assert "fractional-powers" in rows.codes["fully-tamed"]
    assert rows.warning.isna()["theta"]


def test_the_message_on_an_inconsistent_scheme_comes_before_any_work(tmp_path):
    keys = {"model": scalar("-x", 1), "theta": None, "scheme": {"name": "bad", "explicit": "-2x"}}
    output = cli("run", write_study(tmp_path, **keys), "--dry-run", cwd=tmp_path)
    first_line = output.splitlines()[0]
    assert first_line.startswith("Warning")
    assert "bad" in first_line


@pytest.mark.slow
def test_the_gallery_comparison_of_schemes_has_its_orders_and_failures(tmp_path):
    out = run_stages(tmp_path, load_study("example-1-schemes"))
    weak = table(out, "orders").query("x0 == 0.5 and estimator == 'law'").set_index("scheme").slope
    np.testing.assert_allclose(weak[["theta", "split-step", "tamed", "projected"]], 1, atol=0.15)
    rows = table(out, "schemes")
    near = rows.query("x0 == 0.5 and h == 0.01").set_index("scheme")
    assert near.coupling_order["milstein"] == pytest.approx(0.5, abs=0.05)  # p, where theta has p/2
    assert near.coupling_order["theta"] == pytest.approx(0.25, abs=0.05)
    orders = near.law_order[["theta", "split-step", "tamed", "projected"]]
    np.testing.assert_allclose(orders, 1, atol=0.05)
    far = rows.query("x0 == 15 and h == 0.01").set_index("scheme").share_failed
    assert far["euler"] == 1
    assert not far[["theta", "split-step", "milstein", "fully-tamed", "projected"]].any()
