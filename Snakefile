# From study files to reports: `snakemake --cores all [--config study=FILE] [TARGET]`.
#
# With no study, the four bundled ones run. A target may be results/NAME/tables/TABLE.csv or .tex,
# a figure, summary.json or report.html. A job's own output is a small flag, written last, whose name
# holds a digest of all that the job depends on. Each `run` hands its job to a warm worker process.

from stheta.pipeline.workflow import Runs

RUNS = Runs(config, workflow)


wildcard_constraints:
    root="(.*/)?",
    job="[^/]+",
    key="[0-9a-f]{16}",


rule all:
    input:
        RUNS.targets,


include: "workflow/rules/jobs.smk"
include: "workflow/rules/results.smk"


onstart:
    RUNS.start()


onsuccess:
    RUNS.finish()
