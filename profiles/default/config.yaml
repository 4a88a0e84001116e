# Snakemake finds this profile only here, beside the Snakefile.
force-use-threads: true  # a thread only waits for one of the package's worker processes
scheduler: greedy
keep-going: true
# The package decides what is done and holds its own lock, which dies with its process.
rerun-triggers: mtime
drop-metadata: true
ignore-incomplete: true
nolock: true
