"""Orchestration: the plan of jobs, the output folder, Snakemake and its workers."""
