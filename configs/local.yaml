# One machine. Only input and output are needed; relative paths start at this file.
input: ../data/sst/*.nc
output: ../results/local

preparation:
  anomalies: true

method:
  quantile_levels: [0.5, 0.95]

cluster:
  workers: 2
  memory_limit: 4GB
