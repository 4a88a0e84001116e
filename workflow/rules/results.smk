rule result:
    """A result by its name, for other rules to depend on. An earlier job has written it."""
    input:
        RUNS.maker,
    output:
        update("{root}{file}"),
    log:
        "{root}logs/result/{file}.log",
    wildcard_constraints:
        root=RUNS.roots(),
        file=r"tables/\w+\.(csv|tex)|figures/[\w-]+\.(pdf|png)|summary\.json|report\.html",
    localrule: True
    run:
        RUNS.deliver(output[0])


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
