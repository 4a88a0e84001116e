# From study files to reports: `snakemake --cores all [--config study=FILE]`.
#
# With no study, the four bundled ones run. A job's output is a small flag, written last, whose name
# holds a digest of all that the job depends on; its store, tables or figures lie beside it. Each `run`
# hands its job to a warm worker process.

from stheta.stages.workflow import Runs

RUNS = Runs(config, workflow)


wildcard_constraints:
    root="(.*/)?",
    job="[^/]+",
    key="[0-9a-f]{16}",


rule all:
    input:
        RUNS.targets,


include: "workflow/rules/check.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/reduce.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/report.smk"


onstart:
    RUNS.start()


onsuccess:
    RUNS.finish()
