rule check:
    """Decide the assumptions. It takes seconds, so it never waits in a queue."""
    input:
        RUNS.inputs,
    output:
        "{root}records/check/{job}.{key}.done",
    log:
        "{root}logs/check/{job}.{key}.log",
    localrule: True
    run:
        RUNS.execute(wildcards, threads)
