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
        mem_mb=RUNS.memory,
        runtime=RUNS.minutes,
    run:
        RUNS.execute(wildcards, threads)
