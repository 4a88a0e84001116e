# Snakemake finds this profile only here, beside the Snakefile.
force-use-threads: true  # a process for each job would spend seconds on imports
scheduler: greedy
keep-going: true
# The package decides what is done and holds its own lock, which dies with its process.
rerun-triggers: mtime
drop-metadata: true
ignore-incomplete: true
nolock: true
