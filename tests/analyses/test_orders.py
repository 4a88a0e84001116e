"""Strong and weak errors and their orders agree with closed forms, for any reference."""

import math
import re

import numpy as np
import pandas as pd
import pytest

from stheta import InputError, open_results
from stheta.measures.estimate import Estimate
from stheta.measures.orders import Order, exact_order, sampled_order
from stheta.study.reading import load_study, study_from_dict
from tests.support.assertions import assert_covers
from tests.support.known_means import scalar
from tests.support.models import MEAN_1
from tests.support.running import ROOT, contents, run_stages, study_of, study_text, summary, table

GEOMETRIC = {
    "model": scalar("2x", "x"),
    "stationary": False,
    "scheme": ["euler", "milstein"],
    "theta": 0,
    "h": [2**-4, 2**-5, 2**-6, 2**-7],
    "x0": 1,
    "horizon": 1,
    "save_at": {"every": 0.25},
    "paths": 16000,
    "chunk": 6000,
    "observables": {"mean": "x"},
    "reference": {"exact": {"x": "x0[1]*exp(1.5*t + W[1])"}},
}


def euler_error(h):
    return (1 + 2 * h) ** (1 / h) - math.e**2


def euler_strong_error(h):
    cross = math.e**2 * (1 + 3 * h) ** (1 / h)
    return np.sqrt(((1 + 2 * h) ** 2 + h) ** (1 / h) - 2 * cross + math.e**5)


def orders_of(out, kind):
    return table(out, "orders").query("kind == @kind").set_index("scheme")


@pytest.fixture(scope="module")
def geometric(tmp_path_factory):
    return run_stages(tmp_path_factory.mktemp("geometric"), until="report", **GEOMETRIC)


def test_geometric_brownian_motion_has_its_classic_orders(geometric):
    strong, weak = orders_of(geometric, "strong"), orders_of(geometric, "weak")
    assert 0.3 < strong.low["euler"] < 0.5 < strong.high["euler"] < 0.75
    assert 0.85 < strong.low["milstein"] < 1 < strong.high["milstein"] < 1.15
    assert ((weak.low > 0.7) & (weak.low < 1) & (weak.high > 1) & (weak.high < 1.3)).all()


def test_the_weak_error_is_the_closed_form_and_far_narrower_than_a_mean(geometric):
    rows = table(geometric, "weak_error")
    assert rows.resolved.all()
    assert_covers(rows, euler_error(rows.h))
    mean = table(geometric, "transients").query("time == 1").iloc[-1]
    assert (rows.high - rows.low).iloc[-1] < (mean.high - mean.low) / 10


def test_eulers_strong_error_is_the_closed_form(geometric):
    rows = table(geometric, "strong_error").query("scheme == 'euler' and time == 1")
    assert_covers(rows.rename(columns={"rms": "value"}), euler_strong_error(rows.h))


def test_a_finite_time_study_gives_means_over_time_and_says_nothing_of_the_long_run(geometric):
    rows = table(geometric, "transients").query("time > 0")
    assert_covers(rows, (1 + 2 * rows.h) ** (rows.time / rows.h))
    found = summary(geometric)
    assert [found[key] for key in ("checks", "warnings", "notes", "errors", "averages")] == [[]] * 5
    results = open_results(geometric)
    assert not {"stationarity", "mixing", "observables", "verdicts", "ks"} & set(results.tables)
    assert {"strong-order", "weak-order", "work-precision", "transients"} <= set(results.figures)
    page = re.sub(r'src="[^"]*"', "", (geometric / "report.html").read_text())
    assert not re.search("invariant|long-time|Assumptions", page)
    assert "Orders for scheme = euler: strong 0." in repr(results)
    assert results.ensemble(scheme="euler", h=2**-4).sizes["path"] == 16000


def test_timings_enter_no_table_and_the_chunks_change_none(geometric, tmp_path):
    again = run_stages(tmp_path, **GEOMETRIC)
    assert contents(again, "tables/*.csv") == contents(geometric, "tables/*.csv")


@pytest.mark.parametrize(
    "reference",
    [
        {"h": 2**-9},  # its own error is a quarter of the finest cell's
        {"scheme": "heun"},
        {"scheme": {"name": "mine", "lines": ["state = state*(1 + 2h + dW)"]}, "h": 2**-10},
    ],
)
def test_the_error_of_any_reference_is_taken_out_of_the_weak_error(tmp_path, reference):
    keys = {**GEOMETRIC, "scheme": "milstein", "reference": reference}
    out = run_stages(tmp_path, **keys)
    rows = table(out, "weak_error")
    assert rows.resolved.all()
    assert_covers(rows, euler_error(rows.h))
    assert (rows.high - rows.low < 0.3 * rows.value.abs()).all()
    described = study_from_dict(summary(out)["settings"], "")
    assert described.reference_scheme == study_of(study_text(**keys)).reference_scheme


def test_a_reference_of_lower_strong_order_does_not_flatten_the_order(tmp_path):
    """Euler's error at the reference's step is as large as Milstein's at the finest."""
    keys = {"model": scalar("x/10", "x"), "scheme": "milstein", "observables": None}
    keys["reference"] = {"scheme": "euler", "h": 2**-10}
    [row] = table(run_stages(tmp_path, **GEOMETRIC | keys), "orders").itertuples()
    assert math.isnan(row.slope) or row.low < 1 < row.high


def test_an_unresolved_error_is_left_out_and_the_suggested_paths_resolve_it(tmp_path):
    keys = {**GEOMETRIC, "scheme": "euler", "h": [2**-1, 2**-2, 2**-3, 2**-10], "paths": 1000}
    keys["save_at"] = [1]
    out = run_stages(tmp_path / "few", **keys)
    rows = table(out, "weak_error")
    assert list(rows.resolved) == [True, True, True, False]
    assert orders_of(out, "weak").h_min.item() == 2**-3
    paths = int(rows.paths_needed.iloc[-1])
    assert 2000 < paths < 100_000
    assert table(
        run_stages(tmp_path / "more", **keys | {"paths": paths}), "weak_error"
    ).resolved.all()


def test_a_difference_that_no_path_shows_still_has_an_interval(tmp_path):
    observables = {"rare": "x > 30", "undefined": "log(x - 2)"}
    keys = {**GEOMETRIC, "h": [2**-9, 2**-10], "paths": 300, "observables": observables}
    rows = table(run_stages(tmp_path, **keys), "weak_error").set_index("name")
    assert not rows.resolved.any()
    assert (rows.high - rows.low)["rare"].min() > 3 / 300
    assert rows.value["undefined"].isna().all()


def test_example_1_has_the_tabulated_weak_errors_by_law_and_by_sampling(tmp_path):
    known = pd.read_csv(ROOT / "tests/data/example-1-laws.csv").query("theta == 1").set_index("h")
    out = run_stages(tmp_path, x0=0.5, paths=8000, chunk=None, observables={"mean": "x"})
    rows = table(out, "weak_error").set_index("h")
    law, coupled = (rows.query("estimator == @each") for each in ("law", "coupled"))
    np.testing.assert_allclose(law.value, known["mean"][law.index] - MEAN_1, atol=1e-7)
    assert_covers(coupled, law.value)
    assert (coupled.averaged_from == 3).all()
    [order] = table(out, "orders").query("estimator == 'law'").itertuples()
    assert 0.8 < order.low < 1 < order.high < 1.2


def test_two_states_have_their_weak_errors_and_w2_from_the_laws(tmp_path):
    """Backward Euler has the variance 1/(1 + a h/2) of dX = -a X dt + √(2a) dW."""
    model = {"state": ["x", "y"], "drift": ["-x", "-2y"], "diffusion": ["sqrt(2)", 2]}
    keys = {"x0": [0, 0], "h": [0.25], "save_at": None, "p": [0.5, 2], "reference": "none"}
    out = run_stages(tmp_path, model=model, observables={"a": "y^2", "b": "x > 1"}, **keys)
    deviations = np.sqrt([8 / 9, 4 / 5])
    rows = table(out, "weak_error")
    truths = np.array([-1 / 5, (math.erfc(1 / deviations[0] / 2**0.5) - math.erfc(2**-0.5)) / 2])
    assert (abs(rows.value - truths) < rows.high - rows.value).all()
    assert rows.resolved.all()
    [row] = table(out, "distances").query("p == 2").itertuples()
    assert row.low < np.linalg.norm(1 - deviations) < row.high < 1.05 * row.low


def test_w2_of_a_study_is_bracketed_and_gets_no_verdict(tmp_path):
    keys = {"model": scalar("-x", "sqrt(2)"), "h": [1 / 4, 1 / 8, 1 / 16], "x0": 0, "p": [1, 2]}
    out = run_stages(tmp_path, horizon=12, save_at=None, paths=4000, **keys)
    rows = table(out, "distances").query("p == 2 and h == 0.25").set_index("estimator")
    assert rows.value["law"] == pytest.approx(0.0571910, rel=3e-4)
    assert rows.low["dual"] < 0.0571910 < rows.value["coupling"]
    final = table(out, "strong_error").query("h == 0.25 and time == 12")
    assert rows.value["coupling"] == pytest.approx(final.rms.item())
    assert {check["p"] for check in summary(out)["checks"] if "p" in check} == {1}


@pytest.mark.parametrize("order", [0.5, 1, 2])
@pytest.mark.parametrize("curvature", [-1, 0, 3])
def test_the_interval_of_an_order_covers_its_limit_although_the_slope_does_not(order, curvature):
    steps = 2.0 ** -np.arange(3, 7)
    errors = -(steps**order) * (1 + curvature * steps)
    fit = exact_order(steps, errors, 1e-9 * abs(errors), np.ones(4, bool))
    assert fit.low < order < fit.high < fit.low + 0.3
    assert (abs(fit.slope - order) > 0.04) == bool(curvature)


def test_steps_that_are_too_coarse_for_the_limit_give_the_orders_on_either_side():
    """Euler's exact strong error has slopes of 0.60 to 0.66 here, and no trend towards 1/2."""
    h = 2.0 ** -np.arange(3, 7)
    fit = exact_order(h, euler_strong_error(h), 0 * h, np.ones(4, bool))
    assert fit.low > 0.6
    assert fit.widened_to_half_integers()[:3] == (fit.slope, 0.5, 1)
    h /= 16
    fit = exact_order(h, euler_strong_error(h), 0 * h, np.ones(4, bool))
    assert fit.widened_to_half_integers() == fit
    assert fit.low < 0.5 < fit.high < 0.56
    assert Order(0.998, 0.997, 0.999).widened_to_half_integers()[:3] == (0.998, 0.997, 1)


def test_an_order_is_not_fitted_across_a_change_of_sign():
    steps = 2.0 ** -np.arange(5)
    noise = np.random.default_rng(0).normal(1, 1e-3, (128, 1))
    fit = sampled_order(
        steps,
        Estimate.of_repeats(noise * steps * [1, 1, -1, -1, -1]),
        np.zeros(5),
        np.ones(5, bool),
    )
    assert (fit.slope, fit.h_max) == (pytest.approx(1), 1 / 4)


@pytest.mark.parametrize(
    ("reference", "place", "words"),
    [
        ({"exact": {"x": "exp(2t + W)"}}, "exact.x", "Itô's formula"),
        ({"exact": {"x": "exp(2W)"}}, "exact.x", "derivative in W"),
        ({"exact": {"x": "2exp(1.5t + W)"}}, "exact.x", "at t = 0"),
        ({"exact": {"x": "x*exp(1.5t + W)"}}, "exact", "depends on the state"),
        ({"exact": {"x": "exp(1.5t + W[2])"}}, "exact.x", "from 1 to 1"),
        ({"exact": {"x": "exp(1.5t + W)"}, "h": 0.001}, "reference", "has no h"),
        ({"scheme": "heun", "theta": 1}, "theta", "has no theta"),
        ({"scheme": "baoab"}, "scheme", "Langevin"),
    ],
)
def test_a_wrong_reference_is_refused_with_its_place_and_cause(reference, place, words):
    with pytest.raises(InputError, match=f"{place}.*{words}"):
        study_of(study_text(**GEOMETRIC | {"reference": reference}))


def test_an_exact_solution_of_a_family_follows_a_sweep_and_steps_with_odd_ratios(tmp_path):
    """Euler's method is exact for a constant drift and noise."""
    model = {"state": "x[1..2]", "parameters": {"a": 1}, "drift": {"x[i]": "a*i"}}
    keys = {"model": model | {"diffusion": [[1, 2], [1, 0]]}, "sweep": {"a": [1, 3]}, "x0": [1, 2]}
    keys["reference"] = {"exact": {"x[i]": "x0[i] + a*i*t + W[1] + 2(2 - i)*W[2]"}}
    keys |= {"scheme": "euler", "h": [0.25, 0.05], "paths": 50, "observables": {"f": "x1*x2"}}
    out = run_stages(tmp_path, **GEOMETRIC | keys)
    assert table(out, "strong_error").rms.max() < 1e-13
    assert table(out, "weak_error").reason.str.contains("rounding").all()


@pytest.mark.slow
def test_the_gallery_reproduces_the_classic_experiments(tmp_path):
    out = run_stages(tmp_path, load_study("geometric-brownian"))
    strong, weak = orders_of(out, "strong"), orders_of(out, "weak")
    assert dict(strong.slope) == pytest.approx({"euler": 0.5, "milstein": 1}, abs=0.06)
    assert dict(weak.slope) == pytest.approx({"euler": 1, "milstein": 1}, abs=0.1)
