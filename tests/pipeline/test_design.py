"""One module adds a scheme or an analysis, and a job's key holds all that its result depends on."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import stheta
from stheta import sources
from stheta.analyses.analysis import Analysis, Table
from stheta.files import PACKAGE
from stheta.pipeline.execute import execute
from stheta.pipeline.folder import OutputFolder
from stheta.pipeline.plan import jobs_up_to_stage
from tests.support.models import MODEL_1, scalar
from tests.support.running import (
    ROOT,
    cli,
    contents,
    copy_of_package,
    run_stages,
    study_of,
    study_text,
    table,
    write_study,
)

SMALL = {"paths": 60, "horizon": 2, "save_at": 1, "observables": {"mean": "x"}, "chunk": None}


@pytest.mark.slow
def test_the_manuals_toy_scheme_and_analysis_appear_in_the_tables(tmp_path):
    package, environment = copy_of_package(tmp_path)
    manual = (ROOT / "docs/architecture.md").read_text()
    modules = re.findall(r"```py\n# stheta/(\S+)\n(.*?)```", manual, re.DOTALL)
    assert len(modules) == 2
    for name, code in modules:
        (package / name).write_text(code)
    settings = {"model": scalar("-x", 1), "paths": 20_000, "horizon": 8, "chunk": None, "x0": 0}
    study = write_study(tmp_path, scheme=["theta", "damped"], theta=[0.75, 1], **settings)
    cli("run", study, "--out", tmp_path / "out", env=environment, cwd=tmp_path)
    row = table(tmp_path / "out", "moments").query("scheme == 'damped' and h == 0.125").iloc[-1]
    variance = 0.125 / (1 - (1 - 0.125 / 1.125) ** 2)
    assert abs(row.variance - variance) < row.variance_high - row.variance_low
    law = table(tmp_path / "out", "distances").query("scheme == 'damped' and estimator == 'law'")
    x = np.linspace(-8, 8, 4001)
    weights = {"a_weights": np.exp(-x * x / 2 / variance), "b_weights": np.exp(-x * x)}
    assert law.value.iloc[0] == pytest.approx(stheta.wasserstein(x, x, **weights), rel=1e-3)
    peaks = table(tmp_path / "out", "peaks")
    assert list(peaks.scheme) == ["theta"] * 6 + ["damped"] * 3
    assert peaks.peak.between(3, 6).all()
    verdicts = table(tmp_path / "out", "verdicts").query("scheme == 'damped'")
    assert set(verdicts.verdict) == {"outside-theory"}
    assert "peaks" in (tmp_path / "out/report.html").read_text()


def test_an_analysis_is_held_to_its_declared_tables_columns_and_settings():
    declared = Table("a", "A", "value")
    study = study_of(study_text())
    with pytest.raises(LookupError):
        Analysis(lambda *_: [Table("b", "B", "value").rows({}, 1)], [declared]).run(study, None)
    with pytest.raises(ValueError):  # two values for one column
        Analysis(lambda *_: [declared.rows({}, 1, 2)], [declared]).run(study, None)
    seen = Analysis(lambda s, _: [declared.rows({}, s.wasserstein_exponents)], [declared]).run(
        study, None
    )
    assert seen == {declared: {"value": [None]}}


# This code only moves data: it reads the study and the stores, and keeps the records.
INPUT_OUTPUT_CODE = ("pipeline/", "study/", "ensemble/store.py", "ensemble/receipts.py", "files.py")


@pytest.mark.slow
def test_all_the_code_that_a_job_runs_is_in_its_key(tmp_path):
    folder = OutputFolder(tmp_path, study_of(study_text(**SMALL)))
    for job in folder.jobs:
        ran = set()
        sys.settrace(lambda frame, *_, ran=ran: ran.add(frame.f_code))
        try:
            execute(folder, job)
        finally:
            sys.settrace(None)
        paths = {Path(code.co_filename) for code in ran if code.co_name != "<module>"}
        known = sources.dependency_files(*(job.modules or ("solver", "schemes")))
        unkeyed = {str(p.relative_to(PACKAGE)) for p in paths - known if p.is_relative_to(PACKAGE)}
        allowed = INPUT_OUTPUT_CODE + (("ensemble/", "notation.py") if job.ensemble else ())
        assert {name for name in unkeyed if not name.startswith(allowed)} == set(), job
    assert folder.recorded_errors(folder.jobs) == []


CHANGES = {
    "model": [{**MODEL_1, "drift": "1 - x"}, {**MODEL_1, "constants": {"beta": 1}}],
    "theta": [0.75],
    "h": [[0.25, 0.125, 0.0625]],
    "x0": [[-5, 5]],
    "horizon": [3],
    "paths": [50],
    "seed": [1],
    "save_at": [0.5],
    "p": [0.25],
    "reference": [{"h": 2**-8}, {"theta": 0.5}],
    "observables": [{"mean": "2x"}],
    "chunk": [25],
    "figures": [{"times": 2}, {"compare_at": 1}],
    "scheme": [["theta", "tamed"], {"name": "mine", "explicit": "-x"}],
    "sweep": [{}],
    "law": ["none"],
    "stationary": [False],
}


@pytest.mark.slow
def test_no_setting_changes_a_result_without_changing_its_key(tmp_path):
    from stheta.study.reading import _OPTIONAL_KEYS, _REQUIRED_KEYS

    assert set(CHANGES) == {*_REQUIRED_KEYS, *_OPTIONAL_KEYS}
    base = OutputFolder(run_stages(tmp_path / "base", **SMALL), study_of(study_text(**SMALL)))
    keys = {job.key for job in base.jobs}
    results = contents(base.path, "reduced/*")
    changes = [(key, value) for key, values in CHANGES.items() for value in values]
    for key, value in changes:
        changed = OutputFolder(base.path, study_of(study_text(**{**SMALL, key: value})))
        for job in jobs_up_to_stage(changed.jobs, "reduce"):
            if job.key in keys and not job.ensemble and job.name != "timings":
                execute(changed, job)
        assert contents(base.path, "reduced/*") == results, key


@pytest.mark.slow
def test_results_are_targets_that_other_rules_can_depend_on(tmp_path):
    write_study(tmp_path, **SMALL)
    (tmp_path / "Snakefile").write_text(
        f"include: {str(ROOT / 'Snakefile')!r}\n"
        "rule mine:\n    input: 'results/study/tables/rates.csv'\n    output: 'mine.csv'\n"
        "    shell: 'cp {input} {output}'\n"
    )
    command = [sys.executable, "-m", "snakemake", "-c2", "--config", "study=study.yaml"]

    def snakemake(*arguments):
        done = subprocess.run([*command, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    graph = snakemake("--rulegraph", "dot", "--", "results/study/report.html")
    assert {"moments", "distances", "laws", "observables"} < set(re.findall(r'"(\w+)"', graph))
    snakemake("--workflow-profile", ROOT / "profiles/default", "--", "mine.csv")
    assert (tmp_path / "mine.csv").read_text().startswith("theta,x0,p,estimator,slope")
    assert not (tmp_path / "results/study/report.html").exists()
    cli("run", "study.yaml", "--until", "reduce", cwd=tmp_path)
    assert list(tmp_path.glob("results/*/logs/snakemake.log")) == []  # no job was left to run


@pytest.mark.slow
def test_a_study_runs_from_python(tmp_path, capsys):
    keys = {
        "model": stheta.SDE("x", "-k*x", 1, {"k": 1}),
        "theta": 1,
        "h": 0.5 ** np.arange(3, 5),
        "x0": np.float64(0),
        "horizon": 16,
        "paths": 2000,
        "observables": {"NA": "x^2", "=<b>": "x"},
    }
    results = stheta.run(keys, out=tmp_path / "out", cores=2)
    assert capsys.readouterr().out  # the progress is printed
    row = results.tables["observables"].set_index(["name", "h"]).loc["NA", 0]
    assert abs(row.value - 0.5) < row.high - row.low
    assert set(results.tables["observables"].name) == {"NA", "=<b>"}
    assert results.summary == stheta.open_results(tmp_path / "out").summary
    assert "=&lt;b&gt;" in results._repr_html_()
    assert "=<b>" not in results._repr_html_()
    assert results.ensemble(h=0.125).h == 0.125
    with pytest.raises(stheta.InputError) as ambiguous:
        results.ensemble()
    assert ambiguous.value.place == ()
    with pytest.raises(stheta.InputError) as absent:
        results.ensemble(h=0.5)
    assert absent.value.place == ("h",)
    with pytest.raises(stheta.InputError, match="horizn"):
        stheta.run({**keys, "horizn": 1})
    with pytest.raises(stheta.StoreError):
        stheta.open_results(tmp_path)
