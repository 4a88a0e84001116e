executor: slurm
jobs: 200
local-cores: 1
retries: 2  # each doubles the memory and the time asked for
latency-wait: 90  # NFS may keep a "no such file" for 60 s
group-components:
  - small_check=24
  - small_simulate=24
  - small_reduce=8
