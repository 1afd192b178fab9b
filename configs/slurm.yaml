# Workers as Slurm jobs (the extra "hpc"). For PBS, write batch_system: pbs.
input: /scratch/project/curves.zarr
output: /scratch/project/results

cluster:
  batch_system: slurm
  interface: ib0        # where the scheduler and the workers listen
  queue: compute
  account: project
  workers: 16
  max_workers: 128      # leave it out for a fixed size
  workers_per_job: 8
  memory_limit: 4GB
  walltime: 02:00:00
  timeout: 7200         # how long the queue may keep the first job waiting
  log_directory: /scratch/project/logs
