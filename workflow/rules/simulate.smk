rule simulate:
    """One (theta, h, x0) cell."""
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
        mem_mb=RUNS.memory,
        runtime=RUNS.minutes,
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
        mem_mb=RUNS.memory,
        runtime=RUNS.minutes,
    run:
        RUNS.execute(wildcards, threads)
