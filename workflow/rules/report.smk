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
        mem_mb=RUNS.memory,
        runtime=RUNS.minutes,
    run:
        RUNS.execute(wildcards, threads)


rule index:
    """Link the reports of a run of several studies."""
    input:
        RUNS.flags,
    output:
        page=f"{RUNS.home}index.html",
    log:
        f"{RUNS.home}logs/index.log",
    localrule: True
    run:
        RUNS.write_index(output.page)


rule publish:
    """Copy the small tables and the PNG figures to the folder that is under version control."""
    input:
        RUNS.flags,
    output:
        listing=update(f"{RUNS.home}published/contents.txt"),
    log:
        f"{RUNS.home}logs/publish.log",
    localrule: True
    run:
        RUNS.publish(output.listing)
