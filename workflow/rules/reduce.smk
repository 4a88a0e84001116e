rule reduce:
    """One analysis: moments, distances, laws, contraction, mixing, observables or densities."""
    input:
        RUNS.inputs,
    output:
        "{root}records/reduce/{job}.{key}.done",
    log:
        "{root}logs/reduce/{job}.{key}.log",
    group:
        RUNS.group
    resources:
        mem_mb=RUNS.memory,
        runtime=RUNS.minutes,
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
        mem_mb=RUNS.memory,
        runtime=RUNS.minutes,
    run:
        RUNS.execute(wildcards, threads)
