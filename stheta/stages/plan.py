"""The jobs of a study, each with a key: a digest of just what its result depends on.

The key is part of the name of the job's Snakemake output. So whether a job must run follows from
the study and the code alone, and not from time stamps or from Snakemake's own metadata.
"""

import re
from dataclasses import dataclass
from typing import Any

import stheta
from stheta.ensemble.settings import Ensemble
from stheta.files import digest, source_digest
from stheta.model.sde import fingerprint
from stheta.stages import effort
from stheta.study.settings import Study, store_name

STAGES = ("check", "simulate", "reduce", "figures", "report")
_STAGE_OF_RULE = {"reference": "simulate", "verdicts": "reduce"}
_REDUCTION_CODE = ("measures", "stages/reductions", "study/settings.py", "notation.py")


@dataclass(frozen=True, eq=False)
class Job:
    rule: str
    name: str
    key: str
    needs: tuple["Job", ...]
    effort: effort.Effort
    ensemble: Ensemble | None = None

    @property
    def stage(self) -> str:
        return _STAGE_OF_RULE.get(self.rule, self.rule)

    @property
    def store(self) -> str:
        assert self.ensemble is not None
        return store_name(self.ensemble, self.rule == "reference")

    @property
    def flag(self) -> str:
        """The file that says the job is done: its output, to Snakemake."""
        return f"records/{self.rule}/{self.name}.{self.key}.done"

    @property
    def log(self) -> str:
        return f"logs/{self.rule}/{self.name}.{self.key}.log"

    def __str__(self) -> str:
        if self.ensemble:
            return f"simulate {self.store}"
        return self.stage if self.name == self.stage else f"{self.stage} {self.name}"


def plan(study: Study) -> list[Job]:
    """Every job, after those that it needs."""

    def job(rule: str, name: str, settings: Any, code: tuple[str, ...], needs: list[Job]) -> Job:
        key = digest([settings, source_digest(*code), [need.key for need in needs]])
        return Job(rule, name, key, tuple(needs), effort.of_analysis(study, name))

    model = [fingerprint(study.sde), study.sde.to_dict()["constants"]]
    check = job("check", "check", model, ("model", "theory"), [])
    cells = [_simulation("simulate", cell) for cell in study.cells()]
    references = [_simulation("reference", each) for each in study.references()]
    observables = {name: str(study.sde.expression(f)) for name, f in study.observables.items()}
    grid = [study.thetas, study.steps, study.starts]
    analyses = {  # whether it applies, its settings, and the ensembles that it reads
        "moments": (True, None, cells + references),
        "distances": (bool(references), study.powers, cells + references),
        "laws": (study.sde.n == 1, [fingerprint(study.sde), grid, study.powers], []),
        "contraction": (len(study.starts) > 1, None, cells),
        "mixing": (True, [study.powers, source_digest("theory/bounds.py")], cells),
        "observables": (bool(observables), observables, cells + references),
        "densities": (True, [study.density_times, study.compare_at], cells),
    }
    reductions = [
        job("reduce", name, settings, ("model", *_REDUCTION_CODE), needs)
        for name, (applies, settings, needs) in analyses.items()
        if applies
    ]
    description = [study.name, study.sde.to_dict(), study.observables, stheta.__version__]
    verdict_code = ("theory", "stages/verdicts.py", "stages/headline.py", "report/tables.py")
    verdicts = job("verdicts", "verdicts", description, verdict_code, [check, *reductions])
    figure_code = ("report/figures", "report/results.py", "report/wording.py")
    figures = job("figures", "figures", None, figure_code, [verdicts])
    report = job("report", "report", None, ("report",), [verdicts, figures])
    return [check, *cells, *references, *reductions, verdicts, figures, report]


def _simulation(rule: str, ensemble: Ensemble) -> Job:
    # Only characters that pass through a cluster's shells and job names unharmed.
    words = store_name(ensemble).removeprefix("ensembles/").removesuffix(".zarr")
    name = re.sub(r"[^\w.+-]+", "_", words).strip("_")
    name = f"fine_{name}" if rule == "reference" else name  # a reference may equal a cell
    return Job(rule, name, ensemble.key(), (), effort.of_simulation(ensemble), ensemble)


def up_to(jobs: list[Job], stage: str) -> list[Job]:
    return [job for job in jobs if STAGES.index(job.stage) <= STAGES.index(stage)]
