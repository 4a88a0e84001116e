rule check:
    """Decide the assumptions. One equation takes seconds, so it never waits in a queue."""
    input:
        RUNS.inputs,
    output:
        "{root}records/check/{job}.{key}.done",
    log:
        "{root}logs/check/{job}.{key}.log",
    group:
        RUNS.group if RUNS.has_sweep else None
    localrule: not RUNS.has_sweep
    resources:
        **RUNS.resources,
    run:
        RUNS.execute(wildcards, threads)


rule simulate:
    """One cell of the grid."""
    input:
        RUNS.inputs,
    output:
        "{root}records/simulate/{job}.{key}.done",
    log:
        "{root}logs/simulate/{job}.{key}.log",
    group:
        RUNS.group
    threads: RUNS.threads(lambda: workflow.cores)
    resources:
        **RUNS.resources,
    run:
        RUNS.execute(wildcards, threads)


rule reference:
    """The fine-step run from one x0. It is the longest, so it starts first."""
    input:
        RUNS.inputs,
    output:
        "{root}records/reference/{job}.{key}.done",
    log:
        "{root}logs/reference/{job}.{key}.log",
    priority: 1
    group:
        RUNS.group
    threads: RUNS.threads(lambda: workflow.cores)
    resources:
        **RUNS.resources,
    run:
        RUNS.execute(wildcards, threads)


for analysis in RUNS.analyses():

    rule:
        name:
            analysis
        input:
            RUNS.inputs,
        output:
            "{root}records/reduce/{job}.{key}.done",
        log:
            "{root}logs/reduce/{job}.{key}.log",
        wildcard_constraints:
            job=analysis + r"(\.param_[^/]+)?",
        priority: 2  # one that needs no paths may be long, and should not come last
        group:
            RUNS.group
        resources:
            **RUNS.resources,
        run:
            RUNS.execute(wildcards, threads)


rule verdicts:
    """Set the bounds beside the measurements, and write the tables and summary.json."""
    input:
        RUNS.inputs,
    output:
        "{root}records/verdicts/{job}.{key}.done",
    log:
        "{root}logs/verdicts/{job}.{key}.log",
    group:
        "finish"
    resources:
        **RUNS.resources,
    run:
        RUNS.execute(wildcards, threads)


rule figures:
    """Draw the figures that apply to the study."""
    input:
        RUNS.inputs,
    output:
        "{root}records/figures/{job}.{key}.done",
    log:
        "{root}logs/figures/{job}.{key}.log",
    group:
        "finish"
    resources:
        **RUNS.resources,
    run:
        RUNS.execute(wildcards, threads)


rule report:
    """Write report.html."""
    input:
        RUNS.inputs,
    output:
        "{root}records/report/{job}.{key}.done",
    log:
        "{root}logs/report/{job}.{key}.log",
    group:
        "finish"
    resources:
        **RUNS.resources,
    run:
        RUNS.execute(wildcards, threads)
